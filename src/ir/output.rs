//! What a program prints.
//!
//! A `print` takes a token and gives the next one. A token is the number of prints before it, and a print whose token
//! is not that number has been made already and is skipped. So the terms stay pure: no rule or schedule that computes
//! one twice can change the text.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ffi::{CString, c_char, c_int};
use std::io::Write;
use std::sync::{Mutex, PoisonError};

use super::{Const, Scalar};

/// The type of a token.
pub(crate) const TOKEN: Scalar = Scalar::U64;
/// The name of the output that holds a function's last token. It is no result.
pub(crate) const TOKEN_OUTPUT: &str = "<printed>";
/// The C function that generated code calls: [`print_bytes`].
pub(crate) const PRINT_SYMBOL: &str = "saturate_print";
/// The most digits in a width or a precision.
const DIGIT_LIMIT: usize = 3;
/// The most bytes that are kept of one run's text, unless it is streamed.
const KEPT_LIMIT: usize = 1 << 28;

/// A stretch of a `printf` format.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Piece<'a> {
    /// `%%` in it stands for one sign.
    Text(&'a str),
    Int(&'a str),
    Real(&'a str),
    String(&'a str),
}

/// Takes a format apart, or gives the conversion that it cannot have.
pub(crate) fn pieces(mut format: &str) -> Result<Vec<Piece<'_>>, &str> {
    let mut pieces: Vec<Piece> = Vec::new();
    while !format.is_empty() {
        let length: usize = match format.strip_prefix('%') {
            None => format.find('%').unwrap_or(format.len()),
            Some(rest) => {
                let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).take(DIGIT_LIMIT).count();
                let rest: &str = rest.trim_start_matches(['-', '+', ' ', '#', '0']);
                let rest: &str = &rest[digits(rest)..];
                let rest: &str = rest.strip_prefix('.').map_or(rest, |rest| &rest[digits(rest)..]);
                let rest: &str =
                    ["ll", "l", "hh", "h", "z"].iter().find_map(|size| rest.strip_prefix(size)).unwrap_or(rest);
                format.len() - rest.len() + rest.chars().next().map_or(0, char::len_utf8)
            }
        };
        let (piece, rest) = format.split_at(length);
        pieces.push(match piece.chars().next_back() {
            _ if !piece.starts_with('%') || piece == "%%" => Piece::Text(piece),
            Some('d' | 'i' | 'u' | 'x' | 'X' | 'o') => Piece::Int(piece),
            Some('c') if !piece.contains(['l', 'h', 'z']) => Piece::Int(piece),
            Some('f' | 'F' | 'e' | 'E' | 'g' | 'G' | 'a' | 'A')
                if !piece.contains(['h', 'z']) && !piece.contains("ll") =>
            {
                Piece::Real(piece)
            }
            Some('s') if !piece.contains(['l', 'h', 'z']) => Piece::String(piece),
            _ => return Err(piece),
        });
        format = rest;
    }
    Ok(pieces)
}

/// Whether `format` prints exactly this value, or none.
pub(crate) fn takes(format: &str, value: Option<Scalar>) -> bool {
    let Ok(mut pieces) = pieces(format) else { return false };
    pieces.retain(|piece| !matches!(piece, Piece::Text(_)));
    match (&pieces[..], value) {
        ([], None) => true,
        ([Piece::Int(_)], Some(ty)) => !ty.is_float(),
        ([Piece::Real(_)], Some(ty)) => ty.is_float(),
        _ => false,
    }
}

/// Formats are interned, so that an operator stays `Copy`.
pub(crate) fn intern(format: &str) -> &'static str {
    static FORMATS: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut formats = FORMATS.lock().unwrap_or_else(PoisonError::into_inner);
    formats.get(format).copied().unwrap_or_else(|| {
        let kept: &'static str = String::leak(format.to_owned());
        formats.insert(kept);
        kept
    })
}

#[derive(Default)]
struct Sink {
    prints: u64,
    text: Vec<u8>,
    /// While text is streamed: what is done if it cannot be written.
    streams: Option<fn(&std::io::Error) -> !>,
}

thread_local! {
    static SINK: RefCell<Sink> = RefCell::default();
}

/// Starts a run on this thread.
pub(crate) fn begin() {
    SINK.with_borrow_mut(|sink| {
        sink.prints = 0;
        sink.text.clear();
    });
}

/// What this thread's last run printed.
pub(crate) fn text() -> String {
    SINK.with_borrow(|sink| String::from_utf8_lossy(&sink.text).into_owned())
}

/// Does `work` while what this thread prints goes straight to standard output.
pub(crate) fn streaming<T>(on_failure: fn(&std::io::Error) -> !, work: impl FnOnce() -> T) -> T {
    SINK.with_borrow_mut(|sink| sink.streams = Some(on_failure));
    let outcome: T = work();
    SINK.with_borrow_mut(|sink| sink.streams = None);
    std::io::stdout().flush().unwrap_or_else(|cause| on_failure(&cause));
    outcome
}

/// The meaning of `print`.
pub(crate) fn print(token: u64, format: &str, value: Option<Const>) -> u64 {
    emit(token, format, value.map_or(0, Const::as_i64), value.map_or(0.0, Const::as_f64))
}

/// [`print`] for generated code, which passes the value as the one of `int` and `real` that suits it.
///
/// # Safety
/// `format` must point to `length` bytes.
pub(crate) unsafe extern "C" fn print_bytes(token: u64, format: *const u8, length: usize, int: i64, real: f64) -> u64 {
    // SAFETY: the caller vouches for the bytes.
    let format: &[u8] = unsafe { std::slice::from_raw_parts(format, length) };
    emit(token, &String::from_utf8_lossy(format), int, real)
}

fn emit(token: u64, format: &str, int: i64, real: f64) -> u64 {
    SINK.with_borrow_mut(|sink| {
        if token != sink.prints {
            return;
        }
        sink.prints += 1;
        for piece in pieces(format).unwrap_or_default().into_iter().filter(|_| token != u64::MAX) {
            let bytes: Vec<u8> = formatted(piece, int, real);
            if let Some(on_failure) = sink.streams {
                std::io::stdout().write_all(&bytes).unwrap_or_else(|cause| on_failure(&cause));
            } else if sink.text.len() < KEPT_LIMIT {
                sink.text.extend(bytes);
            }
        }
    });
    token.wrapping_add(1)
}

fn formatted(piece: Piece, int: i64, real: f64) -> Vec<u8> {
    let conversion: &str = match piece {
        Piece::Text(text) | Piece::String(text) => return text.replace("%%", "%").into_bytes(),
        Piece::Int(conversion) | Piece::Real(conversion) => conversion,
    };
    // Room for the widest field, the greatest precision and the largest number.
    let mut bytes: Vec<u8> = vec![0; 2400];
    let (format, room) = (CString::new(conversion).unwrap_or_default(), bytes.as_mut_ptr().cast::<c_char>());
    // The sign of a NaN is no part of a program's meaning.
    let real: f64 = if real.is_nan() { f64::NAN } else { real };
    // SAFETY: `pieces` lets through one conversion, which takes an argument of this type.
    let length: c_int = unsafe {
        match piece {
            Piece::Real(_) => libc::snprintf(room, bytes.len(), format.as_ptr(), real),
            _ if conversion.contains(['l', 'z']) => libc::snprintf(room, bytes.len(), format.as_ptr(), int),
            _ => libc::snprintf(room, bytes.len(), format.as_ptr(), int as c_int),
        }
    };
    bytes.truncate((length.max(0) as usize).min(bytes.len() - 1));
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_print_that_is_made_twice_shows_once() {
        begin();
        let first = print(0, "%5.2f%%", Some(Const::f64(1.0)));
        assert_eq!(print(0, "%5.2f%%", Some(Const::f64(1.0))), first);
        print(first, "|%-3lx|", Some(Const::index(255)));
        assert_eq!(text(), " 1.00%|ff |");
    }

    #[test]
    fn only_plain_conversions_are_taken() {
        for format in ["%n", "%*d", "%1000d", "%Lf", "%", "%5%", "%1$d", "%é"] {
            assert!(pieces(format).is_err(), "{format}");
        }
        assert!(takes("%d", Some(Scalar::Bool)) && !takes("%d", Some(Scalar::F64)) && !takes("%d%d", Some(Scalar::I8)));
    }
}
