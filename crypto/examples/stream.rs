//! Writes one generator's output until the reader has had enough, for `scripts/randomness`.

use std::error::Error;
use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};

use anchor_crypto::{Entropy, Feed, Generator, Idvv, Key, NoSystemRandomness, Prg};

const USAGE: &str = "name a generator: system, entropy, prg, idvv-salsa20 or idvv-sha512";

fn main() -> Result<(), Box<dyn Error>> {
    let mut entropy = Entropy::setup(b"stream")?;
    let mut prg = Prg::setup(&mut entropy)?;
    let mut idvv = |generator| {
        let mut chain = Idvv::setup(generator, &prg.key(), &prg.key());
        write_keys(|| Ok(chain.next_key()))
    };
    let ended = match std::env::args().nth(1).as_deref() {
        Some("system") => io::copy(&mut File::open("/dev/urandom")?, &mut io::stdout()).map(drop),
        Some("entropy") => write_keys(|| {
            // The poorest feed there can be, which still makes the pools turn over.
            entropy.add(Feed::SwitchStatistics, &[]);
            entropy.get()
        }),
        Some("prg") => write_keys(|| Ok(prg.key())),
        Some("idvv-salsa20") => idvv(Generator::Salsa20),
        Some("idvv-sha512") => idvv(Generator::Sha512),
        _ => return Err(USAGE.into()),
    };
    match ended {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn write_keys(mut next: impl FnMut() -> Result<Key, NoSystemRandomness>) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(64 * 1024, io::stdout().lock());
    loop {
        out.write_all(next().map_err(io::Error::other)?.expose())?;
    }
}
