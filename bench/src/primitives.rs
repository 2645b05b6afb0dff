//! The cost of one key and of one box, away from any socket.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anchor_crypto::batch::{Batch, KeySource, Protection};
use anchor_crypto::secretbox::{NONCE_LEN, TAG_LEN};
use anchor_crypto::{Generator, Idvv, KEY_LEN, Key, Prg};
use crypto_secretbox::{AeadInPlace, KeyInit, XSalsa20Poly1305};
use serde_json::{Value, json};

const ROUNDS: usize = 21;
const SAMPLE: Duration = Duration::from_millis(10);

/// A name, and work that returns how many keys or boxes it dealt with.
type Case = (String, Box<dyn FnMut() -> usize>);

fn seed() -> Key {
    Key::from_bytes(&[1; KEY_LEN])
}

fn idvv(generator: Generator) -> Idvv {
    Idvv::setup(generator, &seed(), &seed())
}

fn keys(name: &str, mut next: impl FnMut() -> Key + 'static) -> Case {
    (format!("A key from {name}"), Box::new(move || black_box([next()]).len()))
}

fn boxes(name: &str, protection: Protection, count: usize, len: usize) -> Case {
    let [mut sender, mut receiver] = [Generator::Salsa20; 2].map(idvv);
    let mut buffer = vec![0; count * (TAG_LEN + len)];
    let mut pass = move |chain: &mut Idvv, finish: fn(&mut Batch, &mut [u8])| {
        let mut batch = Batch::new(protection);
        for index in 0..count {
            batch.push(KeySource::Next(chain), [0; NONCE_LEN], index * (TAG_LEN + len), len);
            if batch.is_full() || index + 1 == count {
                finish(&mut batch, &mut buffer);
            }
        }
        count
    };
    let work = move || {
        pass(&mut sender, Batch::seal)
            + pass(&mut receiver, |batch, buffer| assert_eq!(batch.len(), batch.open(buffer)))
    };
    let company = if count == 1 { "alone".into() } else { format!("one of {count}") };
    (format!("`{name}`, {len} bytes, {company}"), Box::new(work))
}

fn reference_box() -> Case {
    let mut body = [0; 106];
    let nonce = [0; NONCE_LEN].into();
    let work = move || {
        let cipher = XSalsa20Poly1305::new(black_box(&[1; KEY_LEN]).into());
        let tag = cipher.encrypt_in_place_detached(&nonce, &[], &mut body).expect("sealed");
        cipher.decrypt_in_place_detached(&nonce, &[], &mut body, &tag).expect("opened");
        2
    };
    ("crypto_secretbox, 106 bytes".into(), Box::new(work))
}

fn nanoseconds_each(work: &mut dyn FnMut() -> usize) -> f64 {
    let started = Instant::now();
    let mut done = 0;
    while started.elapsed() < SAMPLE {
        done += (0..32).map(|_| work()).sum::<usize>();
    }
    started.elapsed().as_secs_f64() * 1e9 / done as f64
}

/// Each case's name and samples. The cases take turns.
pub(crate) fn measure() -> Value {
    let mut salsa20 = idvv(Generator::Salsa20);
    let mut sha512 = idvv(Generator::Sha512);
    let mut prg = Prg::from_seed(&seed());
    let mut cases = vec![
        keys("the `salsa20` iDVV", move || salsa20.next_key()),
        keys("the `sha512` iDVV", move || sha512.next_key()),
        keys("the PRG", move || prg.key()),
        reference_box(),
    ];
    for (count, len) in [(1, 106), (16, 106), (256, 106), (16, 1542), (1, 16_384)] {
        cases.push(boxes("encrypt", Protection::Encrypt, count, len));
        cases.push(boxes("authenticate", Protection::Authenticate, count, len));
    }
    let mut samples = vec![Vec::new(); cases.len()];
    for _ in 0..ROUNDS {
        for ((_, work), samples) in cases.iter_mut().zip(&mut samples) {
            samples.push(nanoseconds_each(work));
        }
    }
    cases.iter().zip(samples).map(|((name, _), samples)| json!([name, samples])).collect()
}
