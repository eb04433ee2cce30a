//! Changing an array's element type where no value changes.

use bytemuck::Pod;

use crate::ir::{Scalar, Tensor};
use crate::source::Result;

/// A value of any element type.
#[derive(Clone, Copy)]
enum Wide {
    Signed(i64),
    Unsigned(u64),
    Real(f64),
}

trait Exact: Pod {
    fn widen(self) -> Wide;

    /// The same value, if this type has it. Every NaN is the same value, and so are both zeros to an integer.
    fn narrow(wide: Wide) -> Option<Self>;
}

macro_rules! integers {
    ($variant:ident: $($rust:ty),*) => {$(
        impl Exact for $rust {
            fn widen(self) -> Wide {
                Wide::$variant(self.into())
            }

            fn narrow(wide: Wide) -> Option<Self> {
                match wide {
                    Wide::Signed(value) => value.try_into().ok(),
                    Wide::Unsigned(value) => value.try_into().ok(),
                    // The cast saturates, and a 64-bit maximum rounds up on the way back.
                    Wide::Real(value) => {
                        (value as Self as f64 == value && value < Self::MAX as f64 + 1.0).then_some(value as Self)
                    }
                }
            }
        }
    )*};
}

integers!(Signed: i8, i16, i32, i64);
integers!(Unsigned: u8, u16, u32, u64);

macro_rules! reals {
    ($($rust:ty),*) => {$(
        impl Exact for $rust {
            fn widen(self) -> Wide {
                Wide::Real(self.into())
            }

            fn narrow(wide: Wide) -> Option<Self> {
                let fits = |size: u64| size.leading_zeros() + size.trailing_zeros() + Self::MANTISSA_DIGITS >= 64;
                match wide {
                    Wide::Signed(value) => fits(value.unsigned_abs()).then_some(value as Self),
                    Wide::Unsigned(value) => fits(value).then_some(value as Self),
                    Wide::Real(value) => (f64::from(value as Self) == value || value.is_nan()).then_some(value as Self),
                }
            }
        }
    )*};
}

reals!(f32, f64);

/// Evaluates `$body` with `$name` as the Rust type that stores elements of type `$elem`.
macro_rules! with_storage {
    ($elem:expr, $name:ident => $body:expr) => {
        with_storage!($elem, $name, $body; Bool u8, I8 i8, I16 i16, I32 i32, I64 i64, U8 u8, U16 u16, U32 u32, U64 u64,
            F32 f32, F64 f64)
    };
    ($elem:expr, $name:ident, $body:expr; $($scalar:ident $rust:ty),*) => {
        match $elem {
            $(Scalar::$scalar => {
                type $name = $rust;
                $body
            })*
        }
    };
}

/// `from` with elements of type `elem`, or the position of an element that this type does not have.
pub(crate) fn cast(from: &Tensor, elem: Scalar) -> Result<std::result::Result<Tensor, usize>> {
    let mut to: Tensor = Tensor::zeros(elem, from.shape())?;
    let (source, target) = (from.bytes(), to.bytes_mut());
    let lost: Option<usize> = with_storage!(from.elem(), A => with_storage!(elem, B => copy::<A, B>(source, target)));
    let not_bool = || if elem == Scalar::Bool { to.bytes().iter().position(|&byte| byte > 1) } else { None };
    Ok(lost.or_else(not_bool).map_or(Ok(to), Err))
}

/// Stops at the first value that would change, and gives its position.
fn copy<A: Exact, B: Exact>(from: &[u8], to: &mut [u8]) -> Option<usize> {
    let mut pairs = bytemuck::cast_slice::<u8, A>(from).iter().zip(bytemuck::cast_slice_mut::<u8, B>(to));
    pairs.position(|(from, to)| B::narrow(from.widen()).map(|value| *to = value).is_none())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ir::Const;

    #[test]
    fn a_value_converts_exactly_where_the_other_type_has_it() {
        let has = |ty: Scalar, value: i128| match ty.is_float() {
            true => Const::int(ty, value).as_f64() as i128 == value,
            false => (ty.limits().0..=ty.limits().1).contains(&value),
        };
        let near_powers =
            [0, 1, 7, 8, 15, 16, 24, 31, 32, 53, 63, 64].map(|bits| [-1, 0, 1].map(|by| (1 << bits) + by));
        for value in near_powers.into_iter().flatten().flat_map(|value: i128| [value, -value]) {
            for (from, to) in Scalar::ALL.into_iter().flat_map(|from| Scalar::ALL.map(|to| (from, to))) {
                if has(from, value) {
                    let tensor = |ty: Scalar| Tensor::from_const(Const::int(ty, value));
                    let expected = if has(to, value) { Ok(tensor(to)) } else { Err(0) };
                    assert_eq!(cast(&tensor(from), to).unwrap(), expected, "{value} from {from} to {to}");
                }
            }
        }
    }

    #[test]
    fn fractions_and_special_values() {
        let values = Tensor::new(&[5], &[-0.0, f64::INFINITY, f64::NAN, 0.5, 0.1]).unwrap();
        assert_eq!(cast(&values, Scalar::F32).unwrap(), Err(4));
        assert_eq!(cast(&values, Scalar::I64).unwrap(), Err(1));
        assert_eq!(cast(&Tensor::scalar(f32::NAN), Scalar::U8).unwrap(), Err(0));
    }
}
