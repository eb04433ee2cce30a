//! A function as its author wrote it: statements that run in order on memory that may overlap.
//!
//! The C front end reads into this form, and lifts it to core terms. Those terms hold only for arguments that pass a
//! test, so the statements stay with them, as their [`Origin`], and run for all other arguments.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::boundary::Linkage;
use super::{Const, Function, Id, Prim, Scalar, Site, Tensor, convert, reach};
use crate::source::Location;

/// A value that is computed without changing anything. Variables and arrays go by their positions in a [`Plain`].
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expr {
    Const(Const),
    Variable(usize),
    Load(Box<Place>),
    Prim(Prim, Vec<Expr>, Site),
    Convert(Scalar, Box<Expr>),
    /// Only the arm that is taken is evaluated.
    If(Box<[Expr; 3]>),
    /// The address, as an `i64`, of the array with this number. The number is a constant once pointers are resolved.
    Address(Box<Expr>),
}

/// One element of an array.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Place {
    pub array: usize,
    /// Until pointers are resolved: the variable that holds the array's number. `at` is then one row-major position.
    pub via: Option<usize>,
    /// An `i64` for each axis.
    pub at: Vec<Expr>,
    /// Whether a pointer leads here, which may have left its row for another.
    pub is_loose: bool,
    pub site: Site,
}

#[derive(Clone, Debug)]
pub(crate) enum Stmt {
    Assign(usize, Expr),
    Store(Place, Expr),
    If(Box<Branch>),
    Loop(Box<Loop>),
    /// A local array, and the statements during which it lives.
    Scope(usize, Vec<Stmt>),
    /// Jumps exist only inside the front end.
    Label(usize),
    Goto(usize),
}

#[derive(Clone, Debug)]
pub(crate) struct Branch {
    pub test: Expr,
    pub arms: [Vec<Stmt>; 2],
    /// The variables that it assigns and that are read afterwards.
    pub results: Vec<usize>,
}

/// Runs `body` for as long as `test` holds before it.
#[derive(Clone, Debug)]
pub(crate) struct Loop {
    pub test: Expr,
    pub body: Vec<Stmt>,
    /// The variables that it assigns and that a later iteration or what follows reads.
    pub carried: Vec<usize>,
    pub location: Location,
}

#[derive(Clone, Debug)]
pub(crate) struct Variable {
    pub name: String,
    pub ty: Scalar,
}

#[derive(Clone, Debug)]
pub(crate) struct Array {
    pub name: String,
    pub elem: Scalar,
    /// What its declaration states, as `i64` values that do not change while it lives. Only a parameter's first may be
    /// missing.
    pub extents: Vec<Option<Expr>>,
    /// The elements of a constant.
    pub table: Option<Arc<Tensor>>,
    pub is_const: bool,
    pub is_restrict: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Input {
    Variable(usize),
    Array(usize),
}

/// A function with its calls inlined. A variable that has not been assigned holds 0.
#[derive(Clone, Debug, Default)]
pub(crate) struct Plain {
    pub name: String,
    pub variables: Vec<Variable>,
    pub arrays: Vec<Array>,
    /// The extents of these arrays read only these variables, and the body assigns none of them.
    pub inputs: Vec<Input>,
    /// The variable that holds the result at the end.
    pub result: Option<usize>,
    pub body: Vec<Stmt>,
    /// How C spells the numbers of each input, and then the result.
    pub spellings: Vec<&'static str>,
    pub linkage: Linkage,
    /// Whether the source forbids fusing a product with a sum.
    pub is_unfused: bool,
    /// Whether arrays of different types may overlap, as under `may_alias`.
    pub aliases_across_types: bool,
    /// The local arrays whose address is 0 if their memory cannot be had, as `malloc` promises. Each has its extents in
    /// terms of the scalar inputs, if they follow from those.
    pub requests: BTreeMap<usize, Option<Vec<Expr>>>,
}

/// The statements that a function's terms were lifted from, and when the terms may stand in for them.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub plain: Arc<Plain>,
    /// Holds the terms below, which are scalar arithmetic on the inputs and their extents and cannot fail.
    pub sizes: Arc<Function>,
    /// Whether the terms are right for arrays that do not overlap.
    pub fits: Id,
    /// What must hold too where arrays come as bare pointers. `None` if nothing can tell.
    pub fits_pointers: Option<Id>,
    /// What must hold for those too if an array that is written gets copied whole: that all of it exists.
    pub fits_copies: Id,
    /// By input. A scalar has no axes.
    pub axes: Vec<Vec<Axis>>,
    /// By input: its value, if that is known at compile time. It has then left the signature.
    pub fixed: Vec<Option<Tensor>>,
    /// The arrays whose contents the caller ignores afterwards.
    pub scratch: Vec<usize>,
}

/// Some neighbouring statements that were lifted as a function of their own.
#[derive(Clone, Debug)]
pub(crate) struct Region {
    /// The address of the first, in the [`Origin`] of the whole.
    pub first: usize,
    pub count: usize,
    /// What that function is given, and the variable that gets its result.
    pub inputs: Vec<Input>,
    pub result: Option<usize>,
}

/// The extent of one axis of an input, from the scalar inputs alone.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Axis {
    pub declared: Option<Id>,
    /// No position is this high, if that can be told.
    pub reach: Option<Id>,
    /// What the terms take it to be where only a pointer is given.
    pub assumed: Option<Id>,
}

impl Expr {
    pub fn int(ty: Scalar, value: i128) -> Expr {
        Expr::Const(Const::int(ty, value))
    }

    pub fn truth(value: bool) -> Expr {
        Expr::Const(Const::bool(value))
    }

    pub fn constant(&self) -> Option<Const> {
        if let Expr::Const(value) = self { Some(*value) } else { None }
    }

    /// An operation, done now if its operands are known.
    pub fn prim<const N: usize>(prim: Prim, args: [Expr; N]) -> Expr {
        Expr::prim_at(prim, args.into(), Site::default())
    }

    pub fn prim_at(prim: Prim, mut args: Vec<Expr>, site: Site) -> Expr {
        let values: Option<Vec<Const>> = args.iter().map(Expr::constant).collect();
        if let Some(value) = values.and_then(|values| prim.apply(&values)) {
            return Expr::Const(value);
        }
        let is = |k: usize, value: i128| args[k].constant().is_some_and(|c| c.ty.is_int() && c.as_int() == value);
        match prim {
            Prim::Add if is(0, 0) => args.swap_remove(1),
            Prim::Add | Prim::Sub if is(1, 0) => args.swap_remove(0),
            Prim::Mul if is(1, 1) => args.swap_remove(0),
            _ => Expr::Prim(prim, args, site),
        }
    }

    pub fn to(self, ty: Scalar) -> Expr {
        self.constant().map_or_else(|| Expr::Convert(ty, Box::new(self)), |value| Expr::Const(convert(value, ty)))
    }

    pub fn choose(test: Expr, a: Expr, b: Expr) -> Expr {
        match test.constant() {
            Some(known) if known.is_true() => a,
            Some(_) => b,
            None => Expr::If(Box::new([test, a, b])),
        }
    }

    pub fn operands(&self) -> &[Expr] {
        match self {
            Expr::Const(_) | Expr::Variable(_) => &[],
            Expr::Load(place) => &place.at,
            Expr::Prim(_, args, _) => args,
            Expr::Convert(_, x) | Expr::Address(x) => std::slice::from_ref(x),
            Expr::If(parts) => &parts[..],
        }
    }

    /// Whether `test` holds for this expression or one inside it.
    pub fn any(&self, test: &mut impl FnMut(&Expr) -> bool) -> bool {
        test(self) || self.operands().iter().any(|operand| operand.any(test))
    }
}

impl Stmt {
    pub fn branch(test: Expr, then: Vec<Stmt>, otherwise: Vec<Stmt>) -> Stmt {
        Stmt::If(Box::new(Branch { test, arms: [then, otherwise], results: Vec::new() }))
    }

    pub fn repeat(test: Expr, body: Vec<Stmt>, location: Location) -> Stmt {
        Stmt::Loop(Box::new(Loop { test, body, carried: Vec::new(), location }))
    }

    pub fn blocks(&self) -> &[Vec<Stmt>] {
        match self {
            Stmt::If(branch) => &branch.arms,
            Stmt::Loop(repeated) => std::slice::from_ref(&repeated.body),
            Stmt::Scope(_, body) => std::slice::from_ref(body),
            _ => &[],
        }
    }

    /// Calls `visit` for each of `stmts` and all that is inside them.
    pub fn walk<'a>(stmts: &'a [Stmt], visit: &mut impl FnMut(&'a Stmt)) {
        for stmt in stmts {
            visit(stmt);
            stmt.blocks().iter().for_each(|block| Stmt::walk(block, visit));
        }
    }

    /// The arrays that `stmts` write and do not declare, in order of their numbers.
    pub fn written(stmts: &[Stmt]) -> Vec<usize> {
        let (mut written, mut local) = (Vec::new(), Vec::new());
        Stmt::walk(stmts, &mut |stmt| match stmt {
            Stmt::Store(place, _) if !local.contains(&place.array) => written.push(place.array),
            Stmt::Scope(array, _) => local.push(*array),
            _ => {}
        });
        written.sort_unstable();
        written.dedup();
        written
    }
}

impl Plain {
    pub fn variable(&mut self, name: &str, ty: Scalar) -> usize {
        self.variables.push(Variable { name: name.to_owned(), ty });
        self.variables.len() - 1
    }
}

impl Origin {
    /// The position among the inputs of each parameter that is still in the signature.
    pub fn open(&self) -> impl Iterator<Item = usize> {
        (0..self.fixed.len()).filter(|&input| self.fixed[input].is_none())
    }

    /// Whether the parameter at this position is a scratch array that no other can be interleaved with.
    pub fn is_scratch(&self, param: usize) -> bool {
        let is_plain: bool = self.plain.arrays.iter().all(|array| !array.is_restrict);
        let input: Option<Input> = self.open().nth(param).map(|input| self.plain.inputs[input]);
        is_plain && self.scratch.iter().any(|&array| input == Some(Input::Array(array)))
    }

    /// Whether the parameter at this position is an array that the statements write.
    pub fn writes(&self, param: usize) -> bool {
        let input: Option<Input> = self.open().nth(param).map(|input| self.plain.inputs[input]);
        Stmt::written(&self.plain.body).into_iter().any(|array| input == Some(Input::Array(array)))
    }

    /// The value of every term of `sizes` that these scalar parameters decide.
    fn evaluate(&self, scalars: &[Option<Const>]) -> Vec<Option<Const>> {
        let scalar = |value: &Option<Tensor>| value.as_ref().filter(|value| value.shape().is_empty()).map(|v| v.get(0));
        let mut inputs: Vec<Option<Const>> = self.fixed.iter().map(scalar).collect();
        self.open().zip(scalars).for_each(|(input, value)| inputs[input] = *value);
        reach::known_values(&self.sizes, &inputs)
    }

    /// The shape that the array parameter at this position needs, given the scalar ones.
    pub fn shape(&self, param: usize, scalars: &[Option<Const>]) -> Option<Vec<usize>> {
        let values: Vec<Option<Const>> = self.evaluate(scalars);
        let extent = |axis: &Axis| Some(values[usize::from(axis.declared.or(axis.reach)?)]?.as_i64().max(0) as usize);
        self.axes[self.open().nth(param)?].iter().map(extent).collect()
    }

    /// Fills in each missing integer parameter that one extent of a given array depends on, and on nothing else unknown.
    pub fn infer(&self, scalars: &mut [Option<Const>], shapes: &[Option<&[usize]>]) {
        let inputs: Vec<usize> = self.open().collect();
        let given =
            || inputs.iter().zip(shapes).flat_map(|(&at, shape)| self.axes[at].iter().zip(shape.unwrap_or(&[])));
        let declared = given().filter_map(|(axis, &extent)| Some((axis.declared?, extent)));
        let reached = given().filter_map(|(axis, &extent)| Some((axis.reach?, extent)));
        let equations: Vec<(Id, usize)> = declared.chain(reached).collect();
        loop {
            let is_missing = |&at: &usize| {
                let param = &self.sizes.params[inputs[at]];
                scalars[at].is_none() && param.dims.is_empty() && param.elem.is_int()
            };
            let missing: Vec<usize> = (0..inputs.len()).filter(is_missing).collect();
            let known: Vec<Option<Const>> = self.evaluate(scalars);
            let open = equations.iter().filter(|(term, _)| known[usize::from(*term)].is_none());
            let Some((at, value)) = open.flat_map(|equation| missing.iter().map(move |&at| (at, equation))).find_map(
                |(at, &(term, extent))| {
                    Some((at, self.solve(scalars, at, self.sizes.params[inputs[at]].elem, term, extent)?))
                },
            ) else {
                return;
            };
            scalars[at] = Some(value);
        }
    }

    /// The least value of one parameter at which a term that grows with it is `extent`.
    fn solve(&self, scalars: &[Option<Const>], param: usize, ty: Scalar, term: Id, extent: usize) -> Option<Const> {
        let mut trial: Vec<Option<Const>> = scalars.to_vec();
        let mut value_at = |value: i128| {
            trial[param] = Some(Const::int(ty, value));
            Some(self.evaluate(&trial)[usize::from(term)]?.as_int().max(0))
        };
        let (extent, mut low, mut high) = (extent as i128, 0, 1);
        while value_at(high)? < extent {
            (low, high) = (high, Some((2 * high).min(ty.limits().1)).filter(|&next| next > high && next < 1 << 41)?);
        }
        while low < high {
            let middle: i128 = (low + high) / 2;
            if value_at(middle)? < extent { low = middle + 1 } else { high = middle }
        }
        (value_at(low)? == extent).then(|| Const::int(ty, low))
    }
}
