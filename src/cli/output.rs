//! Results go to standard output, as a table or as JSON. Remarks go to standard error.

use std::fmt::Display;
use std::fs::{File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;

use anchor_crypto::SecretBytes;
pub(crate) use anchor_operator::words::listed;
pub(crate) use anchor_sidecar::terminal::{printable, remark};
use serde::Serialize;

pub(crate) fn line(text: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{}", printable(&text.to_string()))
}

pub(crate) fn token(mut text: SecretBytes) -> io::Result<()> {
    text.extend(b"\n");
    secret(&text)
}

/// Writes a secret, unbuffered. A file that the shell made for it is closed to other users first.
pub(crate) fn secret(bytes: &[u8]) -> io::Result<()> {
    let mut out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    if !out.metadata()?.is_file() {
        return out.write_all(bytes);
    }
    if let Err(error) = out.set_permissions(Permissions::from_mode(0o600)) {
        tracing::warn!("other users may be able to read the output, which is secret: {error}");
    }
    out.write_all(bytes)?;
    out.sync_all()
}

pub(crate) fn json(value: &impl Serialize) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer_pretty(&mut out, value)?;
    writeln!(out)?;
    out.flush()
}

pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> io::Result<()> {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let mut out = BufWriter::new(io::stdout().lock());
    for row in rows {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    out.flush()
}

pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}
