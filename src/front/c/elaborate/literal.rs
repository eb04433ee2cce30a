//! Integer, floating-point and character constants.

use lang_c::ast::{Constant, Expression, Float, FloatBase, FloatFormat, Integer, IntegerBase, IntegerSize};

use num_bigint::BigUint;
use num_integer::Integer as _;

use crate::ir::{Const, Scalar};

/// The value, or what to call a constant that is not supported.
pub(super) fn constant(constant: &Constant) -> Result<Const, &'static str> {
    match constant {
        Constant::Integer(Integer { suffix, .. }) if suffix.imaginary => Err("an imaginary constant"),
        Constant::Float(Float { suffix, .. }) if suffix.imaginary => Err("an imaginary constant"),
        Constant::Integer(number) => integer(number).ok_or("an integer of more than 64 bits"),
        Constant::Float(number) => match number.suffix.format {
            FloatFormat::Float => float(number, Scalar::F32),
            FloatFormat::Double => float(number, Scalar::F64),
            _ => Err("a `long double` or `_FloatN` constant"),
        },
        Constant::Character(text) => character(text).ok_or("a wide or multi-character constant"),
    }
}

/// The value of a decimal constant without `u` that `long` cannot hold.
pub(super) fn wide(expression: &Expression) -> Option<i128> {
    let Expression::Constant(constant) = expression else { return None };
    let Constant::Integer(number) = &constant.node else { return None };
    let is_signed: bool = number.base == IntegerBase::Decimal && !number.suffix.unsigned;
    integer(number).filter(|value| is_signed && value.ty == Scalar::U64).map(Const::as_int)
}

fn integer(number: &Integer) -> Option<Const> {
    let radix: u32 = match number.base {
        IntegerBase::Decimal => 10,
        IntegerBase::Octal => 8,
        IntegerBase::Hexadecimal => 16,
        IntegerBase::Binary => 2,
    };
    let digits: &str = if number.number.is_empty() { "0" } else { &number.number };
    let value: i128 = i128::from(u64::from_str_radix(digits, radix).ok()?);
    let suits = |ty: &Scalar| {
        (ty.bytes() == 8 || number.suffix.size == IntegerSize::Int)
            && if ty.is_signed() {
                !number.suffix.unsigned
            } else {
                number.suffix.unsigned || radix != 10 || ty.bytes() == 8
            }
            && value <= ty.limits().1
    };
    [Scalar::I32, Scalar::U32, Scalar::I64, Scalar::U64].into_iter().find(suits).map(|ty| Const::int(ty, value))
}

const OTHER_FORM: &str = "a constant of this form";

fn decimal(number: &Float) -> Option<String> {
    match number.base {
        FloatBase::Decimal => Some(number.number.to_string()),
        FloatBase::Hexadecimal => hexadecimal(&number.number),
    }
}

fn float(number: &Float, ty: Scalar) -> Result<Const, &'static str> {
    decimal(number).and_then(|text| Const::parse(&text, ty)).ok_or(OTHER_FORM)
}

/// A `long double` constant as a `double`. It is rounded twice, the first time to 64 bits.
pub(super) fn long_double(number: &Float) -> Result<Const, &'static str> {
    decimal(number).and_then(|text| Const::parse(&extended(&text)?, Scalar::F64)).ok_or(OTHER_FORM)
}

/// A decimal number, rounded to a significand of 64 bits.
fn extended(text: &str) -> Option<String> {
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let mantissa: BigUint = BigUint::parse_bytes(format!("{whole}{fraction}").as_bytes(), 10)?;
    let exponent: i64 = (i64::from(exponent.parse::<i32>().ok()?) - fraction.len() as i64).clamp(-20_000, 20_000);
    let power = |exponent: i64| BigUint::from(10u8).pow(exponent.max(0) as u32);
    let (above, below): (BigUint, BigUint) = (mantissa * power(exponent), power(-exponent));
    let scaled = |shift: i64| (&above << shift.max(0), &below << (-shift).max(0));
    let guess: i64 = 64 + below.bits() as i64 - above.bits() as i64;
    let shift: i64 = guess - i64::from((scaled(guess).0 / scaled(guess).1).bits() > 64);
    let (above, below) = scaled(shift);
    let (kept, rest) = above.div_rem(&below);
    let rounds_up: bool = (rest << 1u8) + u8::from(kept.is_odd()) > below;
    hexadecimal(&format!("{:x}p{}", kept + u8::from(rounds_up), -shift))
}

/// The exact decimal spelling of `1.8p-3`, which then rounds as any other does.
fn hexadecimal(text: &str) -> Option<String> {
    let (digits, exponent) = text.split_once(['p', 'P'])?;
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let mantissa: BigUint = BigUint::parse_bytes(format!("{whole}{fraction}").as_bytes(), 16)?;
    let exponent: i64 = (exponent.parse::<i32>().ok()? as i64 - 4 * fraction.len() as i64).clamp(-20_000, 20_000);
    Some(match u32::try_from(exponent) {
        Ok(up) => (mantissa << up).to_string(),
        Err(_) => format!("{}e{exponent}", mantissa * BigUint::from(5u8).pow(exponent.unsigned_abs() as u32)),
    })
}

fn character(text: &str) -> Option<Const> {
    let inside: &str = text.strip_prefix('\'')?.strip_suffix('\'')?;
    let byte: u8 = match inside.as_bytes() {
        [only] => *only,
        [b'\\', b'x', ..] => u8::from_str_radix(&inside[2..], 16).ok()?,
        [b'\\', b'0'..=b'7', ..] => u8::from_str_radix(&inside[1..], 8).ok()?,
        [b'\\', letter] => {
            b"abefnrtv".iter().position(|known| known == letter).map_or(*letter, |at| b"\x07\x08\x1b\x0c\n\r\t\x0b"[at])
        }
        _ => return None,
    };
    Some(Const::int(Scalar::I32, i128::from(byte as i8)))
}
