//! Numbers that are still text. They are rounded once, when the type that they are for is known.

use std::borrow::Cow;

use crate::ir::{Const, Scalar, Tensor};
use crate::source::{Result, Source, Span};

/// An array of numerals in a text.
#[derive(Clone, Debug)]
pub(crate) struct Numerals {
    pub source: Source,
    /// In row-major order. Each is a numeral once a comma in it is read as a point.
    pub cells: Vec<Span>,
    pub shape: Vec<usize>,
}

impl Numerals {
    pub fn text(&self, at: usize) -> &str {
        &self.source.text()[self.cells[at].start..self.cells[at].end]
    }

    fn numerals(&self) -> impl Iterator<Item = Cow<'_, str>> {
        (0..self.cells.len()).map(|at| with_point(self.text(at)))
    }

    /// Whether some value is not a whole number, or is `-0.0`.
    pub fn has_fractions(&self) -> bool {
        let negative_zero = |text: &str| text.starts_with('-') && !is_integer(text);
        self.numerals().any(|text| whole(&text).is_none_or(|value| value == 0 && negative_zero(&text)))
    }

    /// The values as `elem` in this shape, or the position of one that this type does not have.
    pub fn parse(&self, elem: Scalar, shape: &[usize]) -> Result<std::result::Result<Tensor, usize>> {
        let mut tensor: Tensor = Tensor::zeros(elem, shape)?;
        for (at, text) in self.numerals().enumerate() {
            match value(&text, elem) {
                Some(value) => tensor.set(at, value),
                None => return Ok(Err(at)),
            }
        }
        Ok(Ok(tensor))
    }
}

/// The minus sign of typography, which spreadsheets in some languages write.
pub(super) const MINUS: char = '\u{2212}';

/// `text` with a decimal comma as a point, and with plain minus signs.
pub(super) fn with_point(text: &str) -> Cow<'_, str> {
    let is_plain: bool = text.bytes().all(|byte| byte != b',' && byte.is_ascii());
    if is_plain { text.into() } else { text.replace(',', ".").replace(MINUS, "-").into() }
}

/// Whether `text` is a decimal number, `inf`, `nan`, `true` or `false`, in any letter case.
pub(crate) fn is_numeral(text: &str) -> bool {
    text.parse::<f64>().is_ok() || truth(text).is_some()
}

fn truth(text: &str) -> Option<bool> {
    ["false", "true"].iter().position(|word| word.eq_ignore_ascii_case(text)).map(|at| at == 1)
}

/// Whether a numeral has no point and no exponent.
fn is_integer(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-' || byte == b'+')
}

/// A numeral as `elem`. Only a decimal may be rounded, and never to infinity.
fn value(text: &str, elem: Scalar) -> Option<Const> {
    if !elem.is_float() || truth(text).is_some() {
        let value: i128 = whole(text)?;
        let fits: bool = elem.is_float() || (elem.limits().0..=elem.limits().1).contains(&value);
        return fits.then(|| Const::int(elem, value));
    }
    let value: Const = Const::parse(text, elem)?;
    let real: f64 = value.as_f64();
    let faithful: bool = if real.abs() < f64::from(1 << f32::MANTISSA_DIGITS) {
        true
    } else if !real.is_finite() {
        !text.bytes().any(|byte| byte.is_ascii_digit())
    } else {
        !is_integer(text) || format!("{:.0}", real.abs()) == text.trim_start_matches(['+', '-', '0'])
    };
    faithful.then_some(value)
}

/// The exact value of a numeral that is a whole number. It saturates, far beyond the range of any element type.
fn whole(text: &str) -> Option<i128> {
    if let Some(value) = text.parse::<i64>().ok().or_else(|| truth(text).map(i64::from)) {
        return Some(value.into());
    }
    let (digits, exponent) = text.trim_start_matches(['+', '-']).split_once(['e', 'E']).unwrap_or((text, "0"));
    let digits: &str = digits.trim_start_matches(['+', '-']);
    let (before, after) = digits.split_once('.').unwrap_or((digits, ""));
    // The exponent may have any number of digits; the cast saturates.
    let point: i64 = (exponent.parse::<f64>().ok()? as i64).saturating_add(before.len() as i64);
    let mut size: i128 = 0;
    for (digit, place) in before.chars().chain(after.chars()).zip(0..) {
        let digit: i128 = digit.to_digit(10)?.into();
        if place < point {
            size = size.saturating_mul(10).saturating_add(digit);
        } else if digit != 0 {
            return None;
        }
    }
    let zeros: i64 = point.saturating_sub((before.len() + after.len()) as i64).clamp(0, 40);
    size = size.saturating_mul(10i128.saturating_pow(zeros as u32));
    Some(if text.starts_with('-') { -size } else { size })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_are_exact_however_they_are_written() {
        let int = |text: &str| value(text, Scalar::I64).map(Const::as_int);
        for (text, expected) in [("+7", 7), ("-2.50e1", -25), ("1200e-2", 12), ("3.", 3), ("0e99999999999999999999", 0)]
        {
            assert_eq!(int(text), Some(expected), "{text}");
        }
        assert_eq!(int("9007199254740993.0"), Some(9007199254740993));
        for text in ["1.5", "1.00000000000000000001", "1e-400", "9223372036854775808", "1e400", "inf", "-nan"] {
            assert_eq!(int(text), None, "{text}");
        }
        assert_eq!(value("18446744073709551615", Scalar::U64).map(Const::as_int), Some(u64::MAX.into()));
        assert_eq!(
            ["True", "0", "2"].map(|text| value(text, Scalar::Bool).map(Const::as_int)),
            [Some(1), Some(0), None]
        );
    }

    #[test]
    fn decimals_round_once_and_nothing_else_does() {
        // Rounded to f64 first, this lands on a tie and then goes down.
        assert_eq!(value("1.00000005960464477540", Scalar::F32), Some(Const::f32(1.0 + f32::EPSILON)));
        assert_eq!(value("-0.0", Scalar::F64), Some(Const::f64(-0.0)));
        assert_eq!(value("-inf", Scalar::F32), Some(Const::f32(f32::NEG_INFINITY)));
        assert_eq!(value("16777217.0", Scalar::F32), Some(Const::f32(16777216.0)));
        assert_eq!(value("-016777218", Scalar::F32), Some(Const::f32(-16777218.0)));
        assert_eq!(["16777217", "1e39"].map(|text| value(text, Scalar::F32)), [None, None]);
    }
}
