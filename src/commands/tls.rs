//! `tls`: what a server needs to learn its callers' names from this host's sidecar.

use std::path::PathBuf;

use anchor_protocol::Kind;
use anchor_sidecar::settings;
use anchor_sidecar::tls;
use clap::Subcommand;

use super::Outcome;
use crate::cli::output;

/// The subcommands of `anchor tls`.
#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Write the files that the server behind --identify SERVICE=tls needs. They never expire
    Export {
        /// Where to write them. They will belong to the owner of this folder
        #[arg(value_name = "FOLDER")]
        folder: PathBuf,
        /// The sidecar's state directory [default: /var/lib/anchor/controller]
        #[arg(long, value_name = "DIR", env = "ANCHOR_STATE")]
        state: Option<PathBuf>,
    },
}

impl Command {
    pub(crate) fn run(self) -> Outcome {
        let Self::Export { folder, state } = self;
        let state = state.unwrap_or_else(|| settings::sidecar_state(Kind::Controller));
        let files = tls::export(&state, &folder)?;
        if files.replaces {
            output::remark(
                "This replaces an earlier authority. Put it in that one's place in every file that the server trusts, such as both.pem. Then have the server drop its clients, as `ovn-appctl -t /run/ovn/ovnsb_db.ctl ovsdb-server/reconnect` does.",
            );
        }
        Ok(output::table([
            [files.authority.display().to_string(), "the authority for the server to trust".into()],
            [files.server.display().to_string(), "its key and certificate, if it has none".into()],
        ])?)
    }
}
