//! `device import`.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anchor_manager::import::{self, Progress, Summary};
use anchor_manager::inventory::{
    self, Condition, Disk, DpidFormat, Inventory, Mapping, Options, Remarks,
};
use anchor_protocol::{Kind, Name};
use anchor_system::files::Owner;
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::Outcome;
use crate::cli::arguments::{AsManager, Json, TokenLifetime};
use crate::cli::failure::Failure;
use crate::cli::output::{self, listed};

const NAMES_SHOWN: usize = 5;

/// The arguments of `anchor device import`.
#[derive(Args, Debug)]
pub(crate) struct Import {
    /// A CSV file with the columns name, kind, dpid, address, group and priority; NetBox's export
    /// of devices; Faucet's faucet.yaml; or - for standard input
    #[arg(value_name = "FILE")]
    inventory: PathBuf,
    /// The folder that gets a NAME.token for each device; made if it is new
    #[arg(long, value_name = "DIR")]
    tokens: PathBuf,
    /// Check everything and say what would happen, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// Give new tokens to the listed devices that have not joined, and void their old ones
    #[arg(long)]
    reissue: bool,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    lifetime: TokenLifetime,
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    manager: AsManager,
}

/// How to read an inventory that another program wrote.
#[derive(Args, Debug)]
struct Reading {
    /// How to read a datapath ID of bare digits, such as 10
    #[arg(long, value_name = "FORMAT", value_parser = dpid_format())]
    dpid_format: Option<DpidFormat>,
    /// The kind of each device, unless a column titled kind gives it
    #[arg(long, value_parser = kind())]
    kind: Option<Kind>,
    /// The group of each device that the file gives none
    #[arg(long, value_name = "NAME")]
    group: Option<Name>,
    /// The port of each controller's sidecar that the file gives none
    #[arg(long)]
    port: Option<u16>,
    /// Read one of our columns from the file's column of this title, as in group=Site; repeatable
    #[arg(long = "column", value_name = "COLUMN=TITLE")]
    columns: Vec<Mapping>,
    /// Take only rows with this value, as in Role=Leaf. Repeat it to allow another value, or to
    /// ask for another column too
    #[arg(long = "where", value_name = "TITLE=VALUE")]
    conditions: Vec<Condition>,
    /// Put a hyphen in place of spaces and punctuation in names: "Core 1/a" becomes Core-1-a
    #[arg(long)]
    fix_names: bool,
}

impl Reading {
    fn options(&self) -> Options {
        Options {
            dpid_format: self.dpid_format,
            kind: self.kind,
            group: self.group.clone(),
            port: self.port,
            columns: self.columns.clone(),
            conditions: self.conditions.clone(),
            fix_names: self.fix_names,
        }
    }
}

fn kind() -> impl TypedValueParser<Value = Kind> {
    PossibleValuesParser::new(["switch", "controller"])
        .map(|text| if text == "switch" { Kind::Switch } else { Kind::Controller })
}

fn dpid_format() -> impl TypedValueParser<Value = DpidFormat> {
    PossibleValuesParser::new(["hex", "decimal"])
        .map(|text| if text == "hex" { DpidFormat::Hex } else { DpidFormat::Decimal })
}

impl Import {
    pub(crate) fn run(self) -> Outcome {
        let path = || self.inventory.clone();
        let bytes = read(&self.inventory).map_err(|error| Failure::Input(path(), error))?;
        let inventory = Inventory::parse(&self.inventory, &bytes, &Disk, &self.reading.options());
        let inventory = inventory.map_err(|error| Failure::Inventory(path(), error))?;
        remark(&inventory.remarks);
        let location = self.manager.location();
        let owner = Owner::of(&location.state_path());
        // Tokens come from the recovery key, and nothing that comes from root's is given away.
        let owns_key = owner == Owner::of(&location.recovery_key_path());
        let import = import::Import {
            tokens: self.tokens.clone(),
            owner: if owns_key { owner } else { Owner::SELF },
            valid_for: self.lifetime.valid_for,
            reissue: self.reissue,
            dry_run: self.dry_run,
        };
        let summary = import.run(&mut self.manager.open()?, &inventory.rows, show);
        status_line("");
        let summary = summary?;
        self.warn(&summary);
        Ok(if self.json.wanted { output::json(&summary) } else { self.describe(&summary) }?)
    }

    fn describe(&self, summary: &Summary) -> io::Result<()> {
        let verb = |done, would| if self.dry_run { would } else { done };
        for (what, names) in [
            (verb("Enrolled", "Would enrol"), &summary.enrolled),
            (verb("Reissued", "Would reissue"), &summary.reissued),
            ("Already enrolled", &summary.unchanged),
        ] {
            if !names.is_empty() {
                let count = names.len();
                let names = listed(names, NAMES_SHOWN);
                output::line(format_args!("{what} {count}: {names}."))?;
            }
        }
        if !self.dry_run && summary.enrolled.len() + summary.reissued.len() > 0 {
            output::line(format_args!(
                "The tokens are in {}. Each works once, within {}.",
                self.tokens.display(),
                humantime::format_duration(self.lifetime.valid_for)
            ))?;
        }
        Ok(())
    }

    fn warn(&self, summary: &Summary) {
        if !summary.revoked.is_empty() {
            output::remark(format_args!(
                "Revoked, and left so; `anchor device add` brings one back: {}.",
                listed(&summary.revoked, NAMES_SHOWN)
            ));
        }
        if !summary.without_token.is_empty() {
            output::remark(format_args!(
                "Not joined, and with no token in {}; --reissue makes new ones: {}.",
                self.tokens.display(),
                listed(&summary.without_token, NAMES_SHOWN)
            ));
        }
    }
}

pub(super) fn read(path: &Path) -> io::Result<Vec<u8>> {
    match path.to_str() {
        Some("-") => inventory::read_bounded(io::stdin()),
        _ => inventory::read_bounded(std::fs::File::open(path)?),
    }
}

fn remark(remarks: &Remarks) {
    fn list(what: &str, items: &[impl std::fmt::Display]) {
        if !items.is_empty() {
            output::remark(format_args!("{what}: {}.", listed(items, 20)));
        }
    }
    list("Ignoring these columns", &remarks.ignored_columns);
    list("Leaving out, as their status says that they are not in service", &remarks.retired);
    list("Leaving out these optional files, which do not exist", &remarks.absent_files);
    for discarded in &remarks.discarded_files {
        output::remark(format_args!("warning: {discarded}"));
    }
    list("Renaming", &remarks.renamed);
    if remarks.unwanted > 0 {
        output::remark(format_args!("Rows left out by --where: {}.", remarks.unwanted));
    }
}

fn show(progress: Progress) {
    match progress {
        Progress::Writing { done, total } if done % 100 == 0 || done == total => {
            status_line(&format!("Writing tokens: {done} of {total}"));
        }
        Progress::Writing { .. } => {}
        Progress::Committing => status_line("Storing the devices at the anchor"),
    }
}

/// Leaves the cursor at the start of the line, so that a log line simply overwrites it.
fn status_line(text: &str) {
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "\x1b[K{text}\r");
    }
}
