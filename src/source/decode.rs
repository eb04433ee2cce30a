//! The one way in for text, however it was saved.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{Error, Result, Source, Span};

/// How some files that are no text start, what they are, and what to do about it.
const SIGNATURES: [(&[u8], &str, &str); 6] = [
    (b"PK\x03\x04", "a zip archive, as spreadsheets and documents are", "save it as CSV or as plain text"),
    (b"\xd0\xcf\x11\xe0", "an Office file", "save it as CSV or as plain text"),
    (b"{\\rtf", "rich text", "save it as plain text"),
    (b"\x1f\x8b", "compressed with gzip", "unpack it first"),
    (b"\x93NUMPY", "a NumPy array", "give it as the value of `--arg`"),
    (b"\x7fELF", "compiled code", "give its source instead"),
];

pub(super) fn decode(name: String, bytes: &[u8]) -> Result<Source> {
    if let Some((_, what, advice)) = SIGNATURES.iter().find(|(start, ..)| bytes.starts_with(start)) {
        return Err(Error::input(format!("{name} is not a text file: it is {what}")).help(*advice));
    }
    let (text, encoding): (Cow<str>, &Encoding) = match bytes {
        [0xff, 0xfe, 0, 0, rest @ ..] => (utf32(rest, u32::from_le_bytes), UTF_8),
        [0, 0, 0xfe, 0xff, rest @ ..] => (utf32(rest, u32::from_be_bytes), UTF_8),
        // A byte-order mark overrides the guess.
        _ => match guess(bytes).decode(bytes) {
            (_, encoding, true) if encoding != UTF_8 => {
                return Err(Error::input(format!("{name} is not a text file, or is cut short or damaged")));
            }
            (text, encoding, _) => (text, encoding),
        },
    };
    if text.contains('\0') {
        return Err(Error::input(format!("{name} is not a text file")));
    }
    // DOS ends a file with Ctrl-Z, and joining files leaves their byte-order marks inside.
    let source: Source = Source::new(name, text.trim_end_matches('\x1a').replace('\u{feff}', ""));
    match doubtful_backslash(source.text()).filter(|_| encoding == WINDOWS_1252) {
        Some(at) => Err(source
            .error(Span::new(at, at + 1), "this file is not UTF-8, so this may be a `\\` or half of a character")
            .help("save the file as UTF-8")),
        None => Ok(source),
    }
}

/// The encoding of a text without a byte-order mark. In UTF-16, every other byte of ASCII is zero.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let start: &[u8] = &bytes[..bytes.len().min(4_096)];
    let is_mostly_zero =
        |first: usize| start.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count() > start.len() / 4;
    match (is_mostly_zero(0), is_mostly_zero(1)) {
        (true, false) => UTF_16BE,
        (false, true) => UTF_16LE,
        _ if std::str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}

/// What is no character becomes zero, which no text has.
fn utf32(bytes: &[u8], number: fn([u8; 4]) -> u32) -> Cow<'static, str> {
    bytes.chunks(4).map(|unit| unit.try_into().ok().map(number).and_then(char::from_u32).unwrap_or('\0')).collect()
}

/// Code pages differ only in comments and names, with one exception: in Shift JIS, Big5 and GBK a character can end in
/// the byte of `\`, which at the end of a line would draw the next line into a comment.
fn doubtful_backslash(text: &str) -> Option<usize> {
    text.match_indices("\\\n").map(|(at, _)| at).find(|&at| text[..at].ends_with(|c: char| !c.is_ascii()))
}

/// Advice on a character that is hard to see or to tell from another, as word processors and web pages leave them.
pub(super) fn lookalike(c: char) -> Option<String> {
    let meant: Option<char> = match c {
        '\u{2010}'..='\u{2015}' | '\u{2212}' => Some('-'),
        '\u{2018}' | '\u{2019}' => Some('\''),
        '\u{201c}'..='\u{201e}' => Some('"'),
        '\u{d7}' | '\u{2217}' => Some('*'),
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(c) - 0xfee0),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' => None,
        _ => return None,
    };
    Some(match meant {
        Some(meant) => format!("`{c}` (U+{:04X}) only looks like `{meant}`", u32::from(c)),
        None => format!("there is an invisible character here (U+{:04X})", u32::from(c)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "; Größe\r\n(a b)\r\n";
        let marked = format!("\u{feff}{text}");
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        let utf32 = |bytes: fn(u32) -> [u8; 4]| marked.chars().map(u32::from).flat_map(bytes).collect::<Vec<u8>>();
        for bytes in [
            marked.clone().into_bytes(),
            format!("\u{feff}{}\x1a", marked.replace("(", "\u{feff}(").replace("\r\n", "\r")).into_bytes(),
            WINDOWS_1252.encode(text).0.into_owned(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            utf16(text, u16::to_be_bytes),
            utf32(u32::to_le_bytes),
            utf32(u32::to_be_bytes),
        ] {
            assert_eq!(decode("t".into(), &bytes).unwrap().text(), "; Größe\n(a b)\n", "{bytes:?}");
        }
    }

    #[test]
    fn what_is_no_text_or_is_in_doubt_is_named() {
        for (bytes, cause) in [
            (&b"PK\x03\x04"[..], "zip archive"),
            (b"\xff\xfe1\x002", "cut short"),
            (b"1 + 2 + 3\0", "not a text file"),
            (&encoding_rs::SHIFT_JIS.encode("// 表\r\nx = 1;").0, "t:1:5: this file is not UTF-8"),
        ] {
            let message = decode("t".into(), bytes).unwrap_err().brief();
            assert!(message.contains(cause), "{message}");
        }
    }
}
