//! `man` and `completions`: what a package installs beside the binary.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anchor_sidecar::settings;
use anchor_system::files::FileError;
use clap::{Args, Command};
use clap_complete::Shell;
use clap_mangen::roff::{Roff, roman};

use super::Outcome;

/// The arguments of `anchor completions`.
#[derive(Args, Debug)]
pub(crate) struct Completions {
    shell: Shell,
}

impl Completions {
    pub(crate) fn run(self) -> Outcome {
        // Into memory first, since the generator panics on a failed write.
        let mut script = Vec::new();
        clap_complete::generate(
            self.shell,
            &mut settings::definition::<super::Cli>(),
            "anchor",
            &mut script,
        );
        Ok(io::stdout().write_all(&script)?)
    }
}

/// The arguments of `anchor man`.
#[derive(Args, Debug)]
pub(crate) struct Man {
    /// The folder for the pages, which is made if it is new
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

impl Man {
    pub(crate) fn run(self) -> Outcome {
        let mut root = settings::definition::<super::Cli>().disable_help_subcommand(true);
        root.build();
        let written = std::fs::create_dir_all(&self.folder);
        let written = written.and_then(|()| write_pages(&root, &self.folder));
        Ok(written.map_err(FileError::io("write the pages in", &self.folder))?)
    }
}

fn write_pages(command: &Command, folder: &Path) -> io::Result<()> {
    let source = concat!("anchor ", env!("CARGO_PKG_VERSION"));
    let man = clap_mangen::Man::new(command.clone().after_help(None::<&str>)).source(source);
    let mut page = Vec::new();
    man.render(&mut page)?;
    // The library would run the examples together, under the heading EXTRA.
    let mut rest = Roff::new();
    let text = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    for (heading, body) in text.split("\n\n").filter_map(|part| part.split_once(":\n")) {
        rest.control("SH", [heading.to_uppercase().as_str()]).control("nf", []);
        for line in body.lines() {
            rest.text([roman(line.trim_start())]);
        }
        rest.control("fi", []);
    }
    rest.to_writer(&mut page)?;
    std::fs::write(folder.join(man.get_filename()), page)?;
    let mut shown = command.get_subcommands().filter(|inner| !inner.is_hide_set());
    shown.try_for_each(|inner| write_pages(inner, folder))
}
