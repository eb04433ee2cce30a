//! The scalar operators: one row each for name and type, and their exact meaning.

use std::sync::LazyLock;

use super::{Const, Math, Scalar, Type};

/// The operand types that an operator takes. All its operands have one type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Domain {
    Any,
    Number,
    Int,
    /// Integers and `bool`.
    Bits,
    Float,
}

/// A pointer to the C library's function `$name`, whose operands and result are of type `$ty`.
macro_rules! system {
    ($name:ident ($($arg:ident),*) $ty:ty) => {{
        type Pointer = extern "C" fn($($arg: $ty),*) -> $ty;
        // SAFETY: `prims!` declares the function of this name with this type.
        static FOUND: LazyLock<Pointer> =
            LazyLock::new(|| unsafe { super::libm::function::<Pointer>(stringify!($name), $name) });
        *FOUND
    }};
}

macro_rules! prims {
    (
        basic { $($(#[$doc:meta])* $basic:ident $name:literal $arity:literal $domain:ident,)* }
        libm { $($libm:ident $double:ident $single:ident ($($arg:ident),*),)* }
    ) => {
        /// An operator on scalars.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) enum Prim {
            $($(#[$doc])* $basic,)*
            $($libm,)*
        }

        // The interpreter, the constant folder and native code all call the C library, so they agree in every bit.
        #[link(name = "m")]
        unsafe extern "C" {
            $(safe fn $double($($arg: f64),*) -> f64; safe fn $single($($arg: f32),*) -> f32;)*
        }

        impl Prim {
            pub const ALL: &[Prim] = &[$(Prim::$basic,)* $(Prim::$libm,)*];

            fn row(self) -> (&'static str, usize, Domain) {
                match self {
                    $(Prim::$basic => ($name, $arity, Domain::$domain),)*
                    $(Prim::$libm => (stringify!($double), [$(stringify!($arg)),*].len(), Domain::Float),)*
                }
            }

            pub fn is_libm(self) -> bool {
                matches!(self, $(Prim::$libm)|*)
            }

            /// The symbol and the address of the C function behind this operator, if it is one of libm's.
            pub fn libm(self, ty: Scalar) -> Option<(&'static str, usize)> {
                match (self, ty) {
                    $((Prim::$libm, Scalar::F64) => Some((stringify!($double), system!($double($($arg),*) f64) as usize)),
                      (Prim::$libm, Scalar::F32) => Some((stringify!($single), system!($single($($arg),*) f32) as usize)),)*
                    _ => None,
                }
            }

            fn call_libm(self, args: &[Const]) -> Const {
                let mut rest = args.iter().map(|arg| arg.as_f64());
                match self {
                    $(Prim::$libm => {
                        $(let $arg: f64 = rest.next().unwrap_or_default();)*
                        match args[0].ty {
                            Scalar::F32 => Const::f32(system!($single($($arg),*) f32)($($arg as f32),*)),
                            _ => Const::f64(system!($double($($arg),*) f64)($($arg),*)),
                        }
                    })*
                    _ => unreachable!("{self:?} is no libm function"),
                }
            }
        }
    };
}

prims! {
    basic {
        Add "+" 2 Number,
        Sub "-" 2 Number,
        Mul "*" 2 Number,
        /// The upper half of the product at twice the width.
        MulHigh "mulhi" 2 Int,
        /// Integers: toward zero; `MIN / -1` is `MIN`; fails on zero.
        Div "/" 2 Number,
        /// Takes the dividend's sign; fails on zero.
        Rem "%" 2 Int,
        Neg "neg" 1 Number,
        Abs "abs" 1 Number,
        /// Ignores a NaN and puts -0 below +0, so it is commutative and associative.
        Min "min" 2 Number,
        Max "max" 2 Number,
        /// `a < b ? a : b`
        Lesser "lesser" 2 Float,
        /// `a > b ? a : b`
        Greater "greater" 2 Float,
        /// The count is taken modulo the width.
        Shl "<<" 2 Int,
        /// Arithmetic on signed types.
        Shr ">>" 2 Int,
        And "and" 2 Bits,
        Or "or" 2 Bits,
        Xor "xor" 2 Bits,
        Not "not" 1 Bits,
        Lt "<" 2 Number,
        Le "<=" 2 Number,
        Gt ">" 2 Number,
        Ge ">=" 2 Number,
        Eq "==" 2 Any,
        Ne "!=" 2 Any,
        /// `a * b + c`, rounded once.
        Fma "fma" 3 Float,
        /// `a * b - c`, rounded once.
        Fms "fms" 3 Float,
        /// `c - a * b`, rounded once.
        Fnma "fnma" 3 Float,
        Sqrt "sqrt" 1 Float,
        Floor "floor" 1 Float,
        Ceil "ceil" 1 Float,
        Trunc "trunc" 1 Float,
        /// To the nearest whole number, ties to even. Machine code follows its caller's rounding mode.
        Nearbyint "nearbyint" 1 Float,
        Copysign "copysign" 2 Float,
    }
    libm {
        Exp exp expf (x),
        Exp2 exp2 exp2f (x),
        Expm1 expm1 expm1f (x),
        Log log logf (x),
        Log2 log2 log2f (x),
        Log10 log10 log10f (x),
        Log1p log1p log1pf (x),
        Pow pow powf (x, y),
        Cbrt cbrt cbrtf (x),
        Hypot hypot hypotf (x, y),
        Sin sin sinf (x),
        Cos cos cosf (x),
        Tan tan tanf (x),
        Asin asin asinf (x),
        Acos acos acosf (x),
        Atan atan atanf (x),
        Atan2 atan2 atan2f (x, y),
        Sinh sinh sinhf (x),
        Cosh cosh coshf (x),
        Tanh tanh tanhf (x),
        Asinh asinh asinhf (x),
        Acosh acosh acoshf (x),
        Atanh atanh atanhf (x),
        Erf erf erff (x),
        Erfc erfc erfcf (x),
        Tgamma tgamma tgammaf (x),
        Lgamma lgamma lgammaf (x),
        Fmod fmod fmodf (x, y),
        Remainder remainder remainderf (x, y),
        Fdim fdim fdimf (x, y),
        Round round roundf (x),
    }
}

impl Prim {
    pub fn name(self) -> &'static str {
        self.row().0
    }

    pub fn named(name: &str) -> Option<Prim> {
        Prim::ALL.iter().copied().find(|prim| prim.name() == name)
    }

    pub fn arity(self) -> usize {
        self.row().1
    }

    /// The result's type for operands of type `ty`, if the operator takes those.
    pub fn result(self, ty: Scalar) -> Option<Scalar> {
        let takes: bool = match self.row().2 {
            Domain::Any => true,
            Domain::Number => ty != Scalar::Bool,
            Domain::Int => ty.is_int(),
            Domain::Bits => !ty.is_float(),
            Domain::Float => ty.is_float(),
        };
        takes.then_some(if self.compares() { Scalar::Bool } else { ty })
    }

    pub fn compares(self) -> bool {
        matches!(self, Prim::Lt | Prim::Le | Prim::Gt | Prim::Ge | Prim::Eq | Prim::Ne)
    }

    /// Whether its code for `--math exact` can raise a floating-point exception on operands that are no signaling NaNs.
    pub fn raises(self, ty: Scalar) -> bool {
        use Prim::{Abs, Ceil, Copysign, Floor, Greater, Lesser, Max, Min, Nearbyint, Neg, Trunc};
        let picks: bool = matches!(self, Min | Max | Lesser | Greater) || self.compares();
        ty.is_float() && !picks && !matches!(self, Neg | Abs | Copysign | Floor | Ceil | Trunc | Nearbyint)
    }

    pub fn commutes(self) -> bool {
        use Prim::{Add, And, Eq, Max, Min, Mul, Ne, Or, Xor};
        matches!(self, Add | Mul | Min | Max | And | Or | Xor | Eq | Ne)
    }

    /// Whether a `reduce` by this operator may take its values in any order.
    pub fn reorders(self, ty: Type, math: Math) -> bool {
        math > Math::Exact || matches!(self, Prim::Min | Prim::Max) || !ty.elem().is_some_and(Scalar::is_float)
    }

    /// The value of an empty `reduce`, for the operators that can reduce.
    pub fn identity(self, ty: Scalar) -> Option<Const> {
        self.result(ty)?;
        Some(match self {
            Prim::Add | Prim::Or | Prim::Xor => Const::int(ty, 0),
            Prim::Mul => Const::int(ty, 1),
            Prim::And => Const::int(ty, -1),
            Prim::Min if ty.is_float() => Const::float(ty, f64::INFINITY),
            Prim::Max if ty.is_float() => Const::float(ty, f64::NEG_INFINITY),
            Prim::Min => Const::int(ty, ty.limits().1),
            Prim::Max => Const::int(ty, ty.limits().0),
            _ => return None,
        })
    }

    /// Applies the operator to well-typed operands. `None` is an integer division by zero.
    pub fn apply(self, args: &[Const]) -> Option<Const> {
        if args[0].ty.is_float() { Some(self.on_floats(args)) } else { self.on_ints(args) }
    }

    fn on_ints(self, args: &[Const]) -> Option<Const> {
        let ty: Scalar = args[0].ty;
        let (a, b): (i128, i128) = (args[0].as_int(), args[args.len() - 1].as_int());
        let count: u32 = b as u32 % ty.bits();
        let value: i128 = match self {
            Prim::Add => a + b,
            Prim::Sub => a - b,
            Prim::Mul => a.wrapping_mul(b),
            Prim::MulHigh => a.wrapping_mul(b) >> ty.bits(),
            Prim::Div => a.checked_div(b)?,
            Prim::Rem => a.checked_rem(b)?,
            Prim::Neg => -a,
            Prim::Abs => a.abs(),
            Prim::Min => a.min(b),
            Prim::Max => a.max(b),
            Prim::Shl => a << count,
            Prim::Shr => a >> count,
            Prim::And => a & b,
            Prim::Or => a | b,
            Prim::Xor => a ^ b,
            Prim::Not if ty == Scalar::Bool => 1 - a,
            Prim::Not => !a,
            _ => return Some(self.compare(&a, &b)),
        };
        Some(Const::int(ty, value))
    }

    /// Binary64 has more than twice binary32's digits, so `+ - * /` and `sqrt` may round through it.
    fn on_floats(self, args: &[Const]) -> Const {
        let ty: Scalar = args[0].ty;
        let at = |k: usize| args.get(k).map_or(0.0, |arg| arg.as_f64());
        let (a, b, c): (f64, f64, f64) = (at(0), at(1), at(2));
        let fused = |a: f64, c: f64| match ty {
            Scalar::F32 => f64::from((a as f32).mul_add(b as f32, c as f32)),
            _ => a.mul_add(b, c),
        };
        let value: f64 = match self {
            Prim::Add => a + b,
            Prim::Sub => a - b,
            Prim::Mul => a * b,
            Prim::Div => a / b,
            Prim::Neg => -a,
            Prim::Abs => a.abs(),
            Prim::Min if a.is_nan() || b < a || (a == b && b.is_sign_negative()) => b,
            Prim::Max if a.is_nan() || b > a || (a == b && b.is_sign_positive()) => b,
            Prim::Min | Prim::Max => a,
            Prim::Lesser if a < b => a,
            Prim::Greater if a > b => a,
            Prim::Lesser | Prim::Greater => b,
            Prim::Fma => fused(a, c),
            Prim::Fms => fused(a, -c),
            Prim::Fnma => fused(-a, c),
            Prim::Sqrt => a.sqrt(),
            Prim::Floor => a.floor(),
            Prim::Ceil => a.ceil(),
            Prim::Trunc => a.trunc(),
            Prim::Nearbyint => a.round_ties_even(),
            Prim::Copysign => a.copysign(b),
            _ if self.compares() => return self.compare(&a, &b),
            _ => return self.call_libm(args),
        };
        Const::float(ty, value)
    }

    fn compare<T: PartialOrd>(self, a: &T, b: &T) -> Const {
        Const::bool(match self {
            Prim::Lt => a < b,
            Prim::Le => a <= b,
            Prim::Gt => a > b,
            Prim::Ge => a >= b,
            Prim::Eq => a == b,
            Prim::Ne => a != b,
            _ => unreachable!("{self:?} is no comparison"),
        })
    }
}

/// A conversion, as C's casts behave on x86-64. It never fails.
///
/// A float is truncated to `i32` for the types that fit in one, and to `i64` for the rest; NaN and what does not fit
/// there become that type's least value; the result then wraps. `u64` also takes the floats from 2^63 up to 2^64.
pub(crate) fn convert(value: Const, to: Scalar) -> Const {
    if !value.ty.is_float() {
        return Const::int(to, value.as_int());
    }
    let real: f64 = value.as_f64();
    let truncate = |real: f64, through: Scalar| {
        let (least, greatest) = through.limits();
        if !real.is_nan() && (least..=greatest).contains(&(real as i128)) { real as i128 } else { least }
    };
    match to {
        Scalar::F32 | Scalar::F64 => Const::float(to, real),
        Scalar::Bool => Const::bool(real != 0.0),
        Scalar::U64 if real >= 2f64.powi(63) => Const::int(to, truncate(real - 2f64.powi(63), Scalar::I64) ^ (1 << 63)),
        Scalar::I64 | Scalar::U64 | Scalar::U32 => Const::int(to, truncate(real, Scalar::I64)),
        _ => Const::int(to, truncate(real, Scalar::I32)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integer_corners() {
        let int = |value: i128| Const::int(Scalar::I32, value);
        assert_eq!(Prim::Div.apply(&[int(-1 << 31), int(-1)]), Some(int(-1 << 31)));
        assert_eq!(Prim::Rem.apply(&[int(-7), int(4)]), Some(int(-3)));
        assert_eq!(Prim::Div.apply(&[int(1), int(0)]), None);
        assert_eq!(Prim::Shl.apply(&[int(1), int(33)]), Some(int(2)));
        assert_eq!(convert(Const::f64(3e9), Scalar::I32), int(-1 << 31));
        assert_eq!(convert(Const::f64(1e19), Scalar::U64).as_int(), 10i128.pow(19));
    }

    #[test]
    fn min_and_max_order_zeros_and_ignore_nan() {
        for (a, b, least, greatest) in [(0.0, -0.0, -0.0, 0.0), (f64::NAN, 2.0, 2.0, 2.0), (1.0, 2.0, 1.0, 2.0)] {
            for args in [[Const::f64(a), Const::f64(b)], [Const::f64(b), Const::f64(a)]] {
                assert_eq!(Prim::Min.apply(&args), Some(Const::f64(least)));
                assert_eq!(Prim::Max.apply(&args), Some(Const::f64(greatest)));
            }
        }
    }
}
