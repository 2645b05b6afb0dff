//! What is read from a disk.

use anchor_authority::Order;
use anchor_crypto::{Key, Label, digest};
use anchor_device::stored::StoredAssociations;
use anchor_manager::admin::{MASTER_FILE, Master, ORDER_FILE};
use anchor_manager::{
    AMENDED_STATE_FILE, AmendedState, BACKUP_FILE, Backup, RECOVERY_KEY_FILE, RecoveryKey,
    STATE_FILE, State,
};
use anchor_protocol::codec::Value;
use anchor_protocol::identity::DeviceState;
use anchor_sidecar::state::{ASSOCIATIONS_FILE, STATE_FILE as SIDECAR_FILE};
use anchor_sidecar::tls::ISSUER_FILE;
use anchor_system::files::Format;
use anchor_system::text::{decode, is_deceptive};

use super::input::{part, parts};
use super::network::site::{NOW, Site, prg, stored};
use super::samples::Samples;
use super::sidecars::saved_associations;

pub const CHECKSUM_LEN: usize = 32;

pub fn read<T: Value>(format: &Format, file: &[u8]) -> Option<T> {
    let value: T = format.parse(file).ok()?;
    let written = format.to_bytes(&value);
    assert_eq!(*format.to_bytes(&format.parse::<T>(&written).expect("our own file")), *written);
    Some(value)
}

/// The input is a file without its checksum, which no fuzzer could find.
pub fn key_files(input: &[u8]) {
    for file in [input, &[input, &digest(Label::FileChecksum, &[input])].concat()] {
        read::<State>(&STATE_FILE, file);
        read::<AmendedState>(&AMENDED_STATE_FILE, file);
        read::<Order>(&ORDER_FILE, file);
        read::<DeviceState>(&SIDECAR_FILE, file);
        read::<StoredAssociations>(&ASSOCIATIONS_FILE, file);
        read::<Backup>(&BACKUP_FILE, file);
        read::<Key>(&ISSUER_FILE, file);
        if let Some(RecoveryKey(mut key)) = read(&RECOVERY_KEY_FILE, file) {
            key.advance_to(u32::MAX);
        }
        if let Some(mut master) = read::<Master>(&MASTER_FILE, file) {
            drop(master.recover(Vec::new(), 0, Vec::new(), NOW, &mut prg()));
        }
    }
}

pub fn key_file_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let manager = &stored().manager;
    let identity = Some(stored().identities[0].clone());
    // Only a manager's directory makes a backup, so this one is put together from its two fields.
    let backup = BACKUP_FILE.to_bytes(&(manager.state.clone(), Some(manager.recovery.clone())));
    assert!(read::<Backup>(&BACKUP_FILE, &backup).is_some_and(|it| it.has_recovery_key()));
    let files = [
        backup,
        ISSUER_FILE.to_bytes(&prg().key()),
        ASSOCIATIONS_FILE.to_bytes(&saved_associations()[0]),
        STATE_FILE.to_bytes(&manager.state),
        ORDER_FILE.to_bytes(&manager.order),
        SIDECAR_FILE.to_bytes(&DeviceState { identity, claim: None }),
        RECOVERY_KEY_FILE.to_bytes(&RecoveryKey(manager.recovery.clone())),
        MASTER_FILE.to_bytes(&stored().master),
    ];
    files.iter().map(|file| file[..file.len() - CHECKSUM_LEN].to_vec()).collect()
}

/// Replaces or removes some of the anchor's records. If it starts, it must go on working.
pub fn records(input: &[u8]) {
    let mut records = stored().records.clone();
    let names = Vec::from_iter(stored().records.keys());
    for (selector, body) in parts(input) {
        let name = names[selector % names.len()];
        match body {
            [] => records.remove(name),
            _ => records.insert(name.clone(), body.into()),
        };
    }
    Site::load(records).into_iter().for_each(Site::check);
}

pub fn record_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    stored().records.values().enumerate().map(|(at, record)| part(at, record)).collect()
}

/// An error may quote its input, but nothing that a terminal would act on or hide.
pub fn assert_harmless(error: &impl ToString) {
    let message = error.to_string();
    assert!(!message.chars().any(|c| c != '\n' && is_deceptive(c)), "{message:?}");
}

/// The configuration file. No message may repeat a token that was put there by mistake.
pub fn settings(input: &[u8]) {
    if let Err(message) = check_settings(input) {
        let token = String::from_utf8_lossy(&stored().tokens[0].to_text()).into_owned();
        assert!(!message.contains(&token), "{message}");
    }
}

pub fn settings_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let shipped = include_str!("../../packaging/anchor.toml").replace("\n#l", "\nl");
    let switch = "[sidecar.switch]\nlisten = [\"127.0.0.1:1=c0\", 'unix:/run/b']\ndscp = 0x10\n\
        rejoin = true\noffer = \"db=unix:/run/db\"\nreach = \"db@c0=127.0.0.1:2\"\n";
    for sound in [&shipped, switch] {
        assert_eq!(check_settings(sound.as_bytes()), Ok(()));
    }
    let token = [b"sidecar.switch.join = '", &stored().tokens[0].to_text()[..], b"'"].concat();
    vec![shipped.into(), switch.into(), token]
}

pub fn text(input: &[u8]) {
    let Ok(text) = decode(input) else { return };
    assert!(!text.contains(['\0', '\u{feff}']));
    if let Some(plain) = std::str::from_utf8(input).ok().filter(|plain| !plain.contains('\0')) {
        assert_eq!(text, plain.replace('\u{feff}', ""));
    }
    let marked = format!("\u{feff}{text}");
    let utf16: Vec<_> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(decode(&utf16), Ok(text));
}

pub fn text_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let text = "\u{feff}name,caf\u{e9},\u{1f50c}\r\n";
    vec![
        text.into(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().skip(1).flat_map(u16::to_be_bytes).collect(),
        text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
    ]
}

fn check_settings(bytes: &[u8]) -> Result<(), String> {
    let file = anchor_sidecar::settings::File::parse("anchor.toml".as_ref(), bytes);
    file.map(drop).map_err(|error| error.to_string())
}
