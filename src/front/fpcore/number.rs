//! Literals: exact rationals, rounded once.

use std::cmp::Ordering;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{Pow, Signed, ToPrimitive, Zero};

use crate::ir::{Const, Scalar};

/// The most characters in a literal. Exact arithmetic takes time that is quadratic in them.
pub(super) const LENGTH_LIMIT: usize = 10_000;
/// Every precision takes a power of two past this as infinite, and its reciprocal as zero.
const SATURATED: i32 = 1_200;

/// Whether `word` is meant as a number, well formed or not.
pub(super) fn is_number(word: &str) -> bool {
    let bare: &str = word.strip_prefix(['-', '+']).unwrap_or(word);
    bare.strip_prefix('.').unwrap_or(bare).starts_with(|c: char| c.is_ascii_digit())
}

/// A decimal, a fraction or a hexadecimal number.
pub(super) fn parse(word: &str) -> Option<BigRational> {
    let bare: String = word.strip_prefix(['-', '+']).unwrap_or(word).to_ascii_lowercase();
    let size: BigRational = if let Some((above, below)) = bare.split_once('/') {
        BigRational::new(natural(above, 10)?, natural(below, 10).filter(|below| !below.is_zero())?)
    } else if let Some(hexadecimal) = bare.strip_prefix("0x") {
        let (mantissa, places, exponent) = positional(hexadecimal, 16, &['p'])?;
        scaled(mantissa, exponent - 4 * places, 2.into())
    } else {
        // Racket, in which Herbie's files were written, also starts an exponent with `f` or `d`.
        let (mantissa, places, exponent) = positional(&bare, 10, &['e', 'f', 'd'])?;
        scaled(mantissa, exponent - places, 10.into())
    };
    Some(if word.starts_with('-') { -size } else { size })
}

/// `(digits mantissa exponent base)`.
pub(super) fn digits([mantissa, exponent, base]: [&str; 3]) -> Option<BigRational> {
    Some(scaled(integer(mantissa)?, integer(exponent)?, integer(base).filter(|base| *base >= BigInt::from(2))?))
}

fn natural(digits: &str, radix: u32) -> Option<BigInt> {
    digits.chars().all(|c| c.is_digit(radix)).then(|| BigInt::parse_bytes(digits.as_bytes(), radix))?
}

fn integer(word: &str) -> Option<BigInt> {
    let size: BigInt = natural(word.strip_prefix(['-', '+']).unwrap_or(word), 10)?;
    Some(if word.starts_with('-') { -size } else { size })
}

/// All the digits as one integer, how many of them follow the point, and the exponent.
fn positional(text: &str, radix: u32, markers: &[char]) -> Option<(BigInt, usize, BigInt)> {
    let (digits, exponent) = text.split_once(markers).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    Some((natural(&format!("{whole}{fraction}"), radix)?, fraction.len(), integer(exponent)?))
}

/// `mantissa * base^exponent`, or a stand-in that rounds the same if that is far out of range.
fn scaled(mantissa: BigInt, exponent: BigInt, base: BigInt) -> BigRational {
    if mantissa.is_zero() {
        return BigRational::zero();
    }
    let base_bits: f64 = base.to_f64().filter(|base| base.is_finite()).map_or(base.bits() as f64, f64::log2);
    let bits: f64 = mantissa.bits() as f64 + exponent.to_f64().unwrap_or_default() * base_bits;
    let (mantissa, exponent, base): (BigInt, i32, BigInt) = match exponent.to_i32() {
        Some(exponent) if bits.abs() < f64::from(SATURATED) => (mantissa, exponent, base),
        _ => (mantissa.signum(), if bits > 0.0 { SATURATED } else { -SATURATED }, 2.into()),
    };
    Pow::pow(BigRational::from(base), exponent) * mantissa
}

/// The nearest value of a precision, ties to even. `None` is an integer that does not fit.
pub(super) fn round(exact: &BigRational, precision: Scalar) -> Option<Const> {
    if precision == Scalar::I64 {
        let (floor, half) = (exact.floor().to_integer(), BigRational::new(1.into(), 2.into()));
        let up: bool = match (exact - &floor).cmp(&half) {
            Ordering::Equal => floor.bit(0),
            order => order == Ordering::Greater,
        };
        return (floor + u8::from(up)).to_i64().map(Const::index);
    }
    let nearest: f64 = exact.abs().to_f64()?;
    // Rounding to odd on the way to binary32 keeps a value that is near a tie from becoming one.
    let size: f64 = match BigRational::from_float(nearest).map(|nearest| exact.abs().cmp(&nearest)) {
        _ if precision == Scalar::F64 || nearest.to_bits() & 1 == 1 => nearest,
        Some(Ordering::Greater) => nearest.next_up(),
        Some(Ordering::Less) => nearest.next_down(),
        _ => nearest,
    };
    Some(Const::float(precision, if exact.is_negative() { -size } else { size }))
}

/// A named real constant. Each of them rounds to binary32 through binary64 without harm.
pub(super) const CONSTANTS: [(&str, f64); 15] = {
    use std::f64::consts;
    [
        ("E", consts::E),
        ("LOG2E", consts::LOG2_E),
        ("LOG10E", consts::LOG10_E),
        ("LN2", consts::LN_2),
        ("LN10", consts::LN_10),
        ("PI", consts::PI),
        ("PI_2", consts::FRAC_PI_2),
        ("PI_4", consts::FRAC_PI_4),
        ("M_1_PI", consts::FRAC_1_PI),
        ("M_2_PI", consts::FRAC_2_PI),
        ("M_2_SQRTPI", consts::FRAC_2_SQRT_PI),
        ("SQRT2", consts::SQRT_2),
        ("SQRT1_2", consts::FRAC_1_SQRT_2),
        ("INFINITY", f64::INFINITY),
        ("NAN", f64::NAN),
    ]
};
