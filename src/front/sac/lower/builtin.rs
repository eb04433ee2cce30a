//! The functions that the compiler itself knows: operators on scalars, `dim`, `shape`, `sel`, `modarray` and `zero`.
//!
//! Those that start with `_` are for the library alone.

use smallvec::SmallVec;

use super::Lowering;
use super::select::{Places, Written};
use super::value::{Ids, Value, Values};
use crate::front::sac::syntax::ast::{Expr, Kind};
use crate::front::sac::terms::Num;
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Prim, Scalar, Site};
use crate::source::Result;

/// The built-in names for which the library has no further definition.
pub(super) const NAMES: [&str; 7] = ["dim", "shape", "sel", "psi", "modarray", "zero", "fma"];

/// Functions of SaC's standard library that cannot be called.
const UNSUPPORTED: &str = "argc argv argsv getenv exit error abort show printarray puts putc putchar getc getchar gets scanf sscanf sprintf \
    fopen fclose fflush fprint fprintf fputc fputs fgetc fgets fscanf feof atoi atof strtoi strtod strtof strcmp \
    strlen strcat random srandom rand srand FibrePrint FibreScanIntArray FibreScanDoubleArray FibreScanFloatArray \
    getInterval start end returnResultUnit createRTimer startRTimer stopRTimer getRTimerDbl";

/// sac2c's primitives, such as `_add_SxS_`, by the word between their first two underscores.
const PRIMITIVES: [(&str, &str); 15] = [
    ("add", "+"),
    ("sub", "-"),
    ("mul", "*"),
    ("div", "/"),
    ("mod", "%"),
    ("neg", "-"),
    ("eq", "=="),
    ("neq", "!="),
    ("lt", "<"),
    ("le", "<="),
    ("gt", ">"),
    ("ge", ">="),
    ("and", "&"),
    ("or", "|"),
    ("not", "!"),
];

/// The library's name for what `name` means, unless the user has defined it.
pub(super) fn canonical(name: &str, is_defined: bool) -> &str {
    let primitive = || name.strip_prefix('_')?.strip_suffix('_')?.split_once('_');
    match (name, primitive()) {
        _ if is_defined => name,
        ("&&", _) => "&",
        ("||", _) => "|",
        (_, Some(("cat", _))) => "++",
        (_, Some((word, _))) => PRIMITIVES.iter().find(|(other, _)| *other == word).map_or(word, |(_, name)| name),
        _ => name,
    }
}

fn conversion(name: &str) -> Option<Scalar> {
    Some(match name.strip_prefix("to")? {
        "d" => Scalar::F64,
        "f" => Scalar::F32,
        "i" => Scalar::I32,
        "l" | "ll" => Scalar::I64,
        "bool" => Scalar::Bool,
        "b" => Scalar::I8,
        "s" => Scalar::I16,
        "ub" => Scalar::U8,
        "us" => Scalar::U16,
        "ui" => Scalar::U32,
        "ul" | "ull" => Scalar::U64,
        _ => return None,
    })
}

/// The operator that `name` stands for on so many scalars of this type.
fn operator(name: &str, count: usize, ty: Scalar) -> Option<Prim> {
    let prim: Prim = match name {
        "-" if count == 1 => Prim::Neg,
        "%" if ty.is_float() => Prim::Fmod,
        "&" => Prim::And,
        "|" => Prim::Or,
        "^" => Prim::Xor,
        "!" if ty == Scalar::Bool => Prim::Not,
        "~" if ty.is_int() => Prim::Not,
        "min" if ty.is_float() => Prim::Lesser,
        "max" if ty.is_float() => Prim::Greater,
        "fmin" => Prim::Min,
        "fmax" => Prim::Max,
        "fabs" => Prim::Abs,
        "rint" => Prim::Nearbyint,
        "neg" | "and" | "or" | "xor" | "not" | "lesser" | "greater" | "fms" | "fnma" => return None,
        _ => Prim::named(name)?,
    };
    Some(prim).filter(|prim| prim.arity() == count && prim.result(ty).is_some())
}

/// The least or the greatest finite value of a type.
fn extreme(ty: Scalar, greatest: bool) -> Const {
    let size: f64 = if ty == Scalar::F32 { f32::MAX.into() } else { f64::MAX };
    match (ty.is_float(), greatest) {
        (true, _) => Const::float(ty, if greatest { size } else { -size }),
        (false, true) => Const::int(ty, ty.limits().1),
        (false, false) => Const::int(ty, ty.limits().0),
    }
}

impl<'a> Lowering<'a> {
    pub(super) fn refuse_unsupported(&self, name: &str) -> Result<()> {
        if UNSUPPORTED.split(' ').any(|other| other == name) {
            return Err(self.error(format!("`{name}` is not supported")).unsupported());
        }
        Ok(())
    }

    /// The result, if a built-in function of this name takes these arguments.
    pub(super) fn builtin(&mut self, name: &str, arguments: &[Value]) -> Result<Option<Value>> {
        Ok(Some(match (name, arguments) {
            ("dim", [array]) => self.constant(Const::int(Scalar::I32, array.rank() as i128)),
            ("shape", [array]) => {
                let extents: Ids = self.extents(array);
                self.shape_vector(&extents)
            }
            ("sel" | "psi", [index, array]) => {
                let positions: Ids = self.integers(index, "an index")?;
                self.select(array, Written::of(&positions))?
            }
            ("modarray", [array, index, new]) => {
                let positions: Ids = self.integers(index, "an index")?;
                let places: Places = self.places(Written::of(&positions), array.rank())?;
                self.update(array, &places, new)?
            }
            ("zero", [array]) => self.zeros_like(array, |_, extents| extents[array.rank()..].into())?,
            _ if name.starts_with('_') && self.in_library() => return self.intrinsic(name, arguments),
            _ => return Ok(self.on_scalars(name, arguments).map(Value::Scalar)),
        }))
    }

    fn on_scalars(&mut self, name: &str, arguments: &[Value]) -> Option<Num> {
        let operands: SmallVec<[Num; 3]> = arguments.iter().map(Value::scalar).collect::<Option<_>>()?;
        if let (&[operand], Some(to)) = (&operands[..], conversion(name)) {
            return Some(self.terms.convert_num(operand, to));
        }
        let ty: Scalar = operands.first()?.ty;
        let prim: Prim = operator(name, operands.len(), ty)?;
        let operands: SmallVec<[Num; 3]> = match operands[..] {
            [value, count] if matches!(prim, Prim::Shl | Prim::Shr) && count.ty.is_int() => {
                [value, self.terms.convert_num(count, ty)].into_iter().collect()
            }
            _ => Some(operands).filter(|operands| operands.iter().all(|operand| operand.ty == ty))?,
        };
        let site: Site =
            if matches!(prim, Prim::Div | Prim::Rem) && ty.is_int() { self.site("") } else { Site::default() };
        Some(self.terms.operate(prim, &operands, site))
    }

    fn intrinsic(&mut self, name: &str, arguments: &[Value]) -> Result<Option<Value>> {
        Ok(Some(match (name, arguments) {
            ("_wide", [value]) => {
                let terms: Ids = self.integers(value, "a shape or a vector of counts")?;
                let items: Vec<Num> = terms.into_iter().map(|term| self.terms.num(term)).collect();
                if value.rank() == 0 { Value::Scalar(items[0]) } else { Value::List(Scalar::I64, items.into()) }
            }
            ("_common_shape", [a, b]) => {
                let (first, second): (Ids, Ids) = (self.extents(a), self.extents(b));
                if first != second {
                    self.require_same_extents(&first, &second, &format!("the operands of `{}`", self.called_name()))?;
                }
                self.shape_vector(&first)
            }
            ("_compress", [mask, items]) => self.compress(mask, items)?,
            ("_bucket_sum", [cells, keys, values]) => return self.bucket(Prim::Add, cells, keys, values),
            ("_bucket_min", [cells, keys, values]) => return self.bucket(Prim::Min, cells, keys, values),
            ("_bucket_max", [cells, keys, values]) => return self.bucket(Prim::Max, cells, keys, values),
            ("_print_element", [Value::Scalar(num)]) => {
                self.print_element(num.ty, num.term).map(|()| Value::Scalar(*num))?
            }
            ("_print_element", [other]) => {
                return Err(self.error(format!("`print` cannot print {}", self.describe(other))));
            }
            ("_is_zero", [Value::Scalar(count)]) => self.constant(Const::bool(self.terms.int(count.wide) == Some(0))),
            ("_one", [array]) => self.constant(Const::int(array.elem(), 1)),
            ("_least" | "_greatest", [array]) => self.constant(extreme(array.elem(), name == "_greatest")),
            _ => return Ok(None),
        }))
    }

    /// The library function that the user called.
    fn called_name(&self) -> &'a str {
        let frames = self.frames.iter().rev().take_while(|frame| frame.in_library);
        frames.last().map_or("", |frame| &frame.definition.name)
    }

    /// `_require(test, "message {}", shown...)`. With `_insist`, a test that is plainly false is an error wherever it is.
    pub(super) fn library_requirement(&mut self, insists: bool, operands: &'a [Expr]) -> Result<()> {
        let [test, Expr { kind: Kind::Text(text), .. }, shown @ ..] = operands else {
            unreachable!("the library gives every requirement a message")
        };
        let test: Id = self.condition(test)?;
        if self.terms.truth(test) == Some(true) {
            return Ok(());
        }
        let (template, shown): (String, Values) = (format!("`{}` {text}", self.called_name()), self.all_values(shown)?);
        if insists && self.terms.truth(test) == Some(false) {
            let message: String = self.message(&template, &shown);
            return Err(self.error(message));
        }
        self.require(test, &template, &shown)
    }
}
