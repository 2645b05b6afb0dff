use std::io;
use std::time::{Duration, UNIX_EPOCH};

use anchor_daemon::replica::{self, EtcdOptions, Status};
use anchor_operator::hints::start_command;

use super::{Command, Etcd};
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output;

impl Command {
    pub(crate) fn run(self) -> Outcome {
        crate::settings::interface::follow("serve")?;
        match self {
            Self::Migrate { state, address, step_key_every, etcd, prefix } => {
                let etcd = etcd.into();
                let prefix = prefix.etcd_prefix;
                let address =
                    replica::migrate(&state.dir, &etcd, &prefix, address, step_key_every)?;
                output::remark(format_args!(
                    "The state is in etcd, and {address} is its first replica. Run `{}`, \
                     then `anchor replica add` for each of the others.",
                    start_command(&state.dir)
                ));
            }
            Self::Add { address, state } => {
                let token = replica::add(&state.dir, address.clone())?;
                output::token(token).map_err(Failure::ReplicaTokenLost)?;
                output::remark(format_args!(
                    "Within an hour, run `anchor replica join` with this token on {}. Guard it as \
                     you would the anchor's keys.",
                    address.host()
                ));
            }
            Self::Join { token, state, etcd, prefix } => {
                let address = replica::join(&state.dir, &token, &etcd.into(), &prefix.etcd_prefix)?;
                output::remark(format_args!(
                    "This is the replica at {address}. Run `{}`.",
                    start_command(&state.dir)
                ));
            }
            Self::Set { state, address, step_key_every, etcd } => {
                let etcd = (!etcd.endpoints.is_empty()).then(|| etcd.into());
                replica::set(&state.dir, etcd.as_ref(), address, step_key_every)?;
            }
            Self::Format { format, state } => {
                replica::set_format(&state.dir, format)?;
                output::remark(format_args!("The replicas' state has format {format}."));
            }
            Self::Status { state, json } if json.wanted => {
                output::json(&replica::status(&state.dir)?)?
            }
            Self::Status { state, .. } => print(&replica::status(&state.dir)?)?,
        }
        Ok(())
    }
}

impl From<Etcd> for EtcdOptions {
    fn from(etcd: Etcd) -> Self {
        Self {
            endpoints: etcd.endpoints,
            authority: etcd.etcd_ca,
            identity: etcd.etcd_cert.zip(etcd.etcd_key),
            login: etcd.etcd_user.zip(etcd.etcd_password_file),
        }
    }
}

fn print(status: &Status) -> io::Result<()> {
    let stepped = UNIX_EPOCH + Duration::from_millis(status.key_stepped_unix_ms);
    let every = humantime::format_duration(Duration::from_secs(status.step_key_every_seconds));
    let key = format!(
        "epoch {} since {}, stepping every {every}; this replica is at epoch {}",
        status.key_epoch,
        humantime::format_rfc3339_seconds(stepped),
        status.own_key_epoch
    );
    let rows = [
        ("This replica", status.address.to_string()),
        ("Serving", output::or_dash(status.serving.as_ref())),
        ("Standing by", output::listed(&status.standing_by, usize::MAX)),
        ("Cluster key", key),
        ("Stored", format!("{} bytes under {}", status.stored_bytes, status.prefix)),
    ];
    let members = status.etcd.iter().map(|member| {
        ("etcd", format!("{}: {}", member.endpoint, member.problem.as_deref().unwrap_or("answers")))
    });
    output::table(rows.into_iter().chain(members).map(|(name, value)| [name.into(), value]))
}
