//! Library routines: C functions whose meaning is a core term.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::path::PathBuf;

use super::{Const, Function, Math, Param, Scalar, Type};
use crate::source::sexp::Sexp;
use crate::source::{Location, Source};

/// A routine that a rule file declares. Its name is its identity.
#[derive(Debug)]
pub(crate) struct Routine {
    pub name: String,
    /// The name under which its calls are counted.
    pub family: String,
    /// One for each element type. They agree in everything but that.
    pub instances: Vec<Instance>,
    /// The operand and the axis that give each extent of the result.
    pub result: Vec<(usize, usize)>,
    /// The operand whose values the result array must hold when the function is called.
    pub accumulates: Option<usize>,
    /// Scalar operands that must not be zero, because the C function gives zero a meaning of its own.
    pub nonzero: Vec<usize>,
    /// The strictest mode in which the C function may stand for its meaning.
    pub math: Math,
    /// What the C function is passed, in order.
    pub arguments: Vec<Argument>,
    /// The shared library that has its functions, and where that is said. Without one they come from the BLAS library.
    pub library: Option<(PathBuf, Location)>,
    /// Its price, as a cost file would give it.
    pub price: Option<(Source, Sexp)>,
}

#[derive(Debug)]
pub(crate) struct Instance {
    pub symbol: String,
    pub meaning: Function,
}

/// One argument of a C function. Arrays are named by operand position, and the result by the position after the last.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Argument {
    /// An `int`.
    Int(i32),
    /// A constant of the element type.
    Real(f64),
    /// A scalar, or a pointer to an array's first element.
    Operand(usize),
    /// The extent of an array's axis, as an `int`.
    Extent(usize, usize),
    /// The distance between a vector's elements.
    Stride(usize),
    /// A matrix's leading dimension.
    Leading(usize),
    /// CBLAS's code for a matrix's layout: by rows or by columns.
    Order(usize),
    /// CBLAS's code for whether a matrix is transposed, against the call's `Order` (by rows if it has none).
    Transposed(usize),
}

impl Routine {
    pub fn params(&self) -> &[Param] {
        &self.instances[0].meaning.params
    }

    /// The instance that takes operands of these types.
    pub fn instance(&self, operands: &[Type]) -> Option<&Instance> {
        self.instances
            .iter()
            .find(|instance| instance.meaning.params.iter().map(Param::ty).eq(operands.iter().copied()))
    }
}

impl Instance {
    pub fn elem(&self) -> Scalar {
        self.meaning.result_type().elem().expect("a routine gives a scalar or an array")
    }

    pub fn real(&self, value: f64) -> Const {
        super::convert(Const::f64(value), self.elem())
    }
}

impl PartialEq for Routine {
    fn eq(&self, other: &Routine) -> bool {
        self.name == other.name
    }
}

impl Eq for Routine {}

impl PartialOrd for Routine {
    fn partial_cmp(&self, other: &Routine) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Routine {
    fn cmp(&self, other: &Routine) -> Ordering {
        self.name.cmp(&other.name)
    }
}

impl Hash for Routine {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
