//! Types and scalar constants.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Mutex, PoisonError};

/// The type of a scalar, or of an array's elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Scalar {
    Bool,
    I8,
    I16,
    I32,
    I64,
    U8,
    U16,
    U32,
    U64,
    F32,
    F64,
}

use Scalar::{Bool, F32, F64, I8, I16, I32, I64, U8, U16, U32, U64};

impl Scalar {
    pub(crate) const ALL: [Scalar; 11] = [Bool, I8, I16, I32, I64, U8, U16, U32, U64, F32, F64];

    pub(crate) fn name(self) -> &'static str {
        ["bool", "i8", "i16", "i32", "i64", "u8", "u16", "u32", "u64", "f32", "f64"][self as usize]
    }

    pub(crate) fn named(name: &str) -> Option<Scalar> {
        Scalar::ALL.into_iter().find(|ty| ty.name() == name)
    }

    /// The size in memory.
    pub(crate) fn bytes(self) -> usize {
        match self {
            Bool | I8 | U8 => 1,
            I16 | U16 => 2,
            I32 | U32 | F32 => 4,
            I64 | U64 | F64 => 8,
        }
    }

    pub(crate) fn bits(self) -> u32 {
        8 * self.bytes() as u32
    }

    pub(crate) fn is_float(self) -> bool {
        matches!(self, F32 | F64)
    }

    pub(crate) fn is_int(self) -> bool {
        !self.is_float() && self != Bool
    }

    pub(crate) fn is_signed(self) -> bool {
        matches!(self, I8 | I16 | I32 | I64)
    }

    /// The least and the greatest value of an integer type or of `bool`.
    pub(crate) fn limits(self) -> (i128, i128) {
        match self {
            Bool => (0, 1),
            _ if self.is_signed() => (-(1 << (self.bits() - 1)), (1 << (self.bits() - 1)) - 1),
            _ => (0, (1 << self.bits()) - 1),
        }
    }
}

impl fmt::Display for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The type of a term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Type {
    Scalar(Scalar),
    /// Elements and a rank of at least 1.
    Array(Scalar, u8),
    Tuple(&'static [Type]),
    /// A sequence of writes to an array with these elements and this rank.
    Writes(Scalar, u8),
}

impl Type {
    pub const BOOL: Type = Type::Scalar(Bool);
    pub const INDEX: Type = Type::Scalar(I64);

    /// An array, or a scalar at rank 0.
    pub fn of_rank(elem: Scalar, rank: u8) -> Type {
        if rank == 0 { Type::Scalar(elem) } else { Type::Array(elem, rank) }
    }

    /// Tuple types are interned, so that every type is `Copy`.
    pub fn tuple(fields: &[Type]) -> Type {
        static INTERNED: Mutex<BTreeSet<&'static [Type]>> = Mutex::new(BTreeSet::new());
        let mut interned = INTERNED.lock().unwrap_or_else(PoisonError::into_inner);
        let shared: &'static [Type] = interned.get(fields).copied().unwrap_or_else(|| fields.to_vec().leak());
        interned.insert(shared);
        Type::Tuple(shared)
    }

    pub fn scalar(self) -> Option<Scalar> {
        match self {
            Type::Scalar(ty) => Some(ty),
            _ => None,
        }
    }

    /// The elements and the rank of a scalar or an array.
    pub fn tensor(self) -> Option<(Scalar, u8)> {
        match self {
            Type::Scalar(elem) => Some((elem, 0)),
            Type::Array(elem, rank) => Some((elem, rank)),
            _ => None,
        }
    }

    /// The type of the scalars in anything but a tuple.
    pub fn elem(self) -> Option<Scalar> {
        match self {
            Type::Scalar(elem) | Type::Array(elem, _) | Type::Writes(elem, _) => Some(elem),
            Type::Tuple(_) => None,
        }
    }

    pub fn rank(self) -> usize {
        self.tensor().map_or(0, |(_, rank)| usize::from(rank))
    }

    pub fn holds_array(self) -> bool {
        match self {
            Type::Array(..) => true,
            Type::Tuple(fields) => fields.iter().any(|field| field.holds_array()),
            _ => false,
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Type::Scalar(ty) => ty.fmt(f),
            Type::Array(elem, rank) => write!(f, "(array {elem}{})", " _".repeat(usize::from(*rank))),
            Type::Writes(elem, rank) => write!(f, "(writes {elem}{})", " _".repeat(usize::from(*rank))),
            Type::Tuple(fields) => write!(f, "(tuple{})", fields.iter().map(|ty| format!(" {ty}")).collect::<String>()),
        }
    }
}

/// A scalar value. Equality is that of the bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Const {
    pub ty: Scalar,
    /// Signed integers are sign-extended; everything else is zero-extended.
    pub bits: u64,
}

impl Const {
    /// The value whose representation is the low bytes of `raw`.
    pub fn from_bits(ty: Scalar, raw: u64) -> Const {
        let unused: u32 = 64 - ty.bits();
        let bits: u64 = match ty {
            Bool => u64::from(raw as u8 != 0),
            _ if ty.is_signed() => ((raw << unused) as i64 >> unused) as u64,
            _ => raw << unused >> unused,
        };
        Const { ty, bits }
    }

    pub fn bool(value: bool) -> Const {
        Const { ty: Bool, bits: u64::from(value) }
    }

    pub fn index(value: i64) -> Const {
        Const { ty: I64, bits: value as u64 }
    }

    pub fn f64(value: f64) -> Const {
        Const { ty: F64, bits: value.to_bits() }
    }

    pub fn f32(value: f32) -> Const {
        Const { ty: F32, bits: u64::from(value.to_bits()) }
    }

    /// `value` rounded to a floating-point type.
    pub fn float(ty: Scalar, value: f64) -> Const {
        if ty == F32 { Const::f32(value as f32) } else { Const::f64(value) }
    }

    /// `value` wrapped into an integer type, or rounded to a floating-point one.
    pub fn int(ty: Scalar, value: i128) -> Const {
        match ty {
            Bool => Const::bool(value != 0),
            F32 => Const::f32(value as f32),
            F64 => Const::f64(value as f64),
            _ => Const::from_bits(ty, value as u64),
        }
    }

    pub fn is_true(self) -> bool {
        self.bits != 0
    }

    /// The value of an integer or a `bool`.
    pub fn as_int(self) -> i128 {
        if self.ty.is_signed() { i128::from(self.bits as i64) } else { i128::from(self.bits) }
    }

    pub fn as_i64(self) -> i64 {
        self.bits as i64
    }

    /// The value, rounded if it is a large integer.
    pub fn as_f64(self) -> f64 {
        match self.ty {
            F32 => f64::from(f32::from_bits(self.bits as u32)),
            F64 => f64::from_bits(self.bits),
            _ => self.as_int() as f64,
        }
    }

    /// Equal bits, or both NaN.
    pub fn same(self, other: Const) -> bool {
        self == other || (self.ty == other.ty && self.as_f64().is_nan() && other.as_f64().is_nan())
    }

    /// The number that `text` spells, in `ty`. Decimals round to a floating-point type; integers must fit exactly.
    pub fn parse(text: &str, ty: Scalar) -> Option<Const> {
        match ty {
            Bool => text.parse::<bool>().ok().map(Const::bool),
            F32 => text.parse::<f32>().ok().map(Const::f32),
            F64 => text.parse::<f64>().ok().map(Const::f64),
            _ => {
                let whole = |value: &f64| value.fract() == 0.0 && value.abs() <= 2f64.powi(53);
                let value: i128 =
                    text.parse().ok().or_else(|| text.parse().ok().filter(whole).map(|v: f64| v as i128))?;
                (ty.limits().0..=ty.limits().1).contains(&value).then(|| Const::int(ty, value))
            }
        }
    }
}

/// The shortest text that reads back as the same value of the same type.
impl fmt::Display for Const {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ty {
            Bool => self.is_true().fmt(f),
            F32 | F64 if self.as_f64().is_nan() => f.write_str("nan"),
            F32 => write!(f, "{:?}", self.as_f64() as f32),
            F64 => write!(f, "{:?}", self.as_f64()),
            _ => self.as_int().fmt(f),
        }
    }
}
