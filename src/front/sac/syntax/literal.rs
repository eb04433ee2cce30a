//! The values of numbers and strings, and of constant integer expressions.

use super::ast::{Expr, Kind};
use crate::ir::{Const, Prim, Scalar};

/// Longer suffixes come before those that they end in.
const SUFFIXES: [(&str, Scalar); 13] = [
    ("ull", Scalar::U64),
    ("ul", Scalar::U64),
    ("ll", Scalar::I64),
    ("ui", Scalar::U32),
    ("us", Scalar::U16),
    ("ub", Scalar::U8),
    ("l", Scalar::I64),
    ("u", Scalar::U32),
    ("i", Scalar::I32),
    ("s", Scalar::I16),
    ("b", Scalar::I8),
    ("d", Scalar::F64),
    ("f", Scalar::F32),
];

/// The number that `text` spells, with a minus before it if `negative`, unless it is malformed or out of range.
pub(super) fn number(text: &str, negative: bool) -> Option<Const> {
    let text: String = text.to_ascii_lowercase();
    let hex: Option<&str> = text.strip_prefix("0x");
    let body: &str = hex.unwrap_or(&text);
    let is_real: bool = body.contains(['.', if hex.is_some() { 'p' } else { 'e' }]);
    let is_digit = |suffix: &str| hex.is_some() && !is_real && matches!(suffix, "b" | "d" | "f");
    let suffixed =
        |&(suffix, ty): &(&str, Scalar)| Some((body.strip_suffix(suffix).filter(|_| !is_digit(suffix))?, ty));
    let (digits, ty) =
        SUFFIXES.iter().find_map(suffixed).unwrap_or((body, if is_real { Scalar::F64 } else { Scalar::I32 }));
    if ty.is_float() {
        let value: Const = match hex {
            Some(_) => Const::float(ty, hexadecimal_real(digits)?),
            None => Const::parse(digits, ty)?,
        };
        return if negative { Prim::Neg.apply(&[value]) } else { Some(value) };
    }
    let radix: u32 = match hex {
        Some(_) => 16,
        None if digits.starts_with('0') => 8,
        None => 10,
    };
    let size: i128 = i128::from(u64::from_str_radix(digits, radix).ok()?);
    let value: i128 = if negative { -size } else { size };
    // Octal and hexadecimal digits spell bits, so they may fill the sign.
    let fits: bool = (ty.limits().0..=ty.limits().1).contains(&value) || (radix != 10 && size >> ty.bits() == 0);
    fits.then(|| Const::int(ty, value))
}

fn hexadecimal_real(text: &str) -> Option<f64> {
    let (mantissa, exponent) = text.split_once('p')?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits: u128 = u128::from_str_radix(&format!("{whole}{fraction}"), 16).ok()?;
    let exponent: i32 = i32::from(exponent.parse::<i16>().ok()?) - 4 * i32::try_from(fraction.len()).ok()?;
    // In two halves, so that neither power overflows where the product does not.
    let half = |exponent: i32| 2f64.powi(exponent.clamp(-1000, 1000));
    Some(digits as f64 * half(exponent / 2) * half(exponent - exponent / 2))
}

/// The characters between the quotes of a string.
pub(super) fn unescape(quoted: &str) -> String {
    let mut text: String = String::new();
    let mut characters = quoted[1..quoted.len() - 1].chars();
    while let Some(character) = characters.next() {
        text.extend(match character {
            '\\' => characters.next().filter(|&escaped| escaped != '\n').map(|escaped| match escaped {
                'n' => '\n',
                't' => '\t',
                'r' => '\r',
                '0' => '\0',
                other => other,
            }),
            plain => Some(plain),
        });
    }
    text
}

/// The value of an expression over integer literals, by C's rules.
pub(super) fn integer(expr: &Expr) -> Option<i64> {
    match &expr.kind {
        Kind::Const(value) if !value.ty.is_float() => Some(value.as_i64()),
        Kind::Choice(operands) => integer(&operands[if integer(&operands[0])? != 0 { 1 } else { 2 }]),
        Kind::Call(operator, operands) => match (operator.name.as_str(), &operands[..]) {
            ("-", [operand]) => integer(operand)?.checked_neg(),
            ("~", [operand]) => Some(!integer(operand)?),
            ("!", [operand]) => Some(i64::from(integer(operand)? == 0)),
            _ => None,
        },
        Kind::Chain(first, links) => links.iter().try_fold(integer(first)?, |left, (operator, right)| {
            let prim: Prim = match operator.name.as_str() {
                "&&" => return Some(i64::from(left != 0 && integer(right)? != 0)),
                "||" => return Some(i64::from(left != 0 || integer(right)? != 0)),
                "&" => Prim::And,
                "|" => Prim::Or,
                "^" => Prim::Xor,
                name => Prim::named(name)?,
            };
            Some(prim.apply(&[Const::index(left), Const::index(integer(right)?)])?.as_i64())
        }),
        _ => None,
    }
}
