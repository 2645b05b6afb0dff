//! The one place where users' files become text.

use std::char::REPLACEMENT_CHARACTER;

/// Why a file cannot be read as text. Each message follows the file's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("it is a workbook or an archive, not text; save it as plain text or CSV, in UTF-8")]
    Workbook,
    #[error("it holds binary data, not text; check the path, or save it as UTF-8")]
    Binary,
    #[error("it is UTF-16 or UTF-32 text that is cut short or damaged; save it again as UTF-8")]
    Damaged,
}

/// Decodes UTF-8, UTF-16 (each with or without a byte-order mark) or marked UTF-32.
///
/// A legacy code page cannot be told from its bytes, so none is guessed. They all agree on ASCII,
/// which is kept; anything else becomes U+FFFD. That is harmless in a comment or an unused column,
/// and callers refuse it in a value (see [`is_undecoded`]).
///
/// The result is allocated once and never copied, so that wiping it leaves nothing behind.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    match bytes {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => Err(TextError::Workbook),
        [0xff, 0xfe, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(bytes, u16::from_be_bytes),
        _ if !bytes.contains(&0) => utf8(bytes),
        _ if mostly_zero(bytes, 1) => utf16(bytes, u16::from_le_bytes),
        _ if mostly_zero(bytes, 0) => utf16(bytes, u16::from_be_bytes),
        _ => Err(TextError::Binary),
    }
}

/// Whether `value` holds a character that [`decode`] could not read.
pub fn is_undecoded(value: &str) -> bool {
    value.contains(REPLACEMENT_CHARACTER)
}

/// Whether a character is invisible, or changes how a terminal shows the text around it.
pub fn is_deceptive(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{ad}'
                | '\u{61c}'
                | '\u{200b}'..='\u{200f}'
                | '\u{2028}'..='\u{202e}'
                | '\u{2060}'..='\u{206f}'
                | '\u{feff}'
                | '\u{e0000}'..='\u{e007f}'
        )
}

/// Our files are mainly ASCII, whose high byte in UTF-16 is zero.
fn mostly_zero(bytes: &[u8], offset: usize) -> bool {
    bytes.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count() * 4 > bytes.len()
}

fn utf8(bytes: &[u8]) -> Result<String, TextError> {
    collect(|| {
        bytes.utf8_chunks().flat_map(|chunk| {
            let unread = (!chunk.invalid().is_empty()).then_some(REPLACEMENT_CHARACTER);
            chunk.valid().chars().chain(unread).map(Some)
        })
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (units, []) = bytes.as_chunks() else { return Err(TextError::Damaged) };
    collect(|| char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, TextError> {
    let (units, []) = bytes.as_chunks() else { return Err(TextError::Damaged) };
    collect(|| units.iter().copied().map(unit).map(char::from_u32))
}

/// Checks and measures in a first pass, so that the second neither fails nor reallocates.
fn collect<I: Iterator<Item = Option<char>>>(decoded: impl Fn() -> I) -> Result<String, TextError> {
    // Marks also turn up in the middle, where files were joined.
    let characters = || decoded().filter(|&character| character != Some('\u{feff}'));
    let mut length = 0;
    for character in characters() {
        match character {
            None => return Err(TextError::Damaged),
            Some('\0') => return Err(TextError::Binary),
            Some(character) => length += character.len_utf8(),
        }
    }
    let mut text = String::with_capacity(length);
    characters().flatten().for_each(|character| text.push(character));
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "name,site\r\ns1,Zürich 🏔\r\n";

    #[test]
    fn every_unicode_form_gives_the_same_text_in_one_allocation() {
        let marked = format!("\u{feff}{TEXT}");
        let wide = || marked.chars().map(u32::from);
        let mut forms: Vec<Vec<u8>> = vec![
            wide().flat_map(u32::to_le_bytes).collect(),
            wide().flat_map(u32::to_be_bytes).collect(),
        ];
        for text in [TEXT, &marked] {
            forms.push(text.into());
            forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        }
        for form in forms {
            let text = decode(&form).unwrap();
            assert_eq!((text.as_str(), text.capacity()), (TEXT, TEXT.len()), "{form:?}");
        }
    }

    #[test]
    fn a_code_page_keeps_its_ascii_and_is_not_guessed() {
        let text = decode(b"s1,Z\xfcrich,caf\xe9,0x1").unwrap();
        assert_eq!(text, "s1,Z\u{fffd}rich,caf\u{fffd},0x1");
        assert!(is_undecoded(&text) && !is_undecoded(TEXT));
    }

    #[test]
    fn what_is_not_text_is_named() {
        assert_eq!(decode(b"PK\x03\x04\x14\0"), Err(TextError::Workbook));
        assert_eq!(decode(b"\x7fELF\x02\x01\x01\0"), Err(TextError::Binary));
        assert_eq!(decode(&[0; 64]), Err(TextError::Binary));
        assert_eq!(decode(b"\xff\xfea\0b"), Err(TextError::Damaged));
        assert_eq!(decode(b"\xff\xfea\0\x00\xd8"), Err(TextError::Damaged));
        assert_eq!(decode(b"").as_deref(), Ok(""));
    }
}
