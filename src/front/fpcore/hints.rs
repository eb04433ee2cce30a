//! What `:pre` and `:example` say about the inputs.

use rustc_hash::{FxHashMap, FxHashSet};

use super::calls::{self, Goal};
use super::file::File;
use crate::front::Hint;
use crate::ir::reach::known_values;
use crate::ir::typing::Known;
use crate::ir::{Const, Dag, Dim, Function, Id, Op, Prim};
use crate::source::sexp::{self, Sexp};
use crate::source::{Result, Source};

pub(in crate::front) fn hints(source: &Source, entry: Option<&str>) -> Result<Vec<Hint>> {
    let forms: Vec<Sexp> = sexp::read(source)?;
    let file: File = File::new(source, &forms)?;
    let position: usize = file.select(entry)?;
    let mut hints: Hints = Hints::default();
    if let Ok(program) = calls::lower(&file, position, Goal::Precondition) {
        hints.add_bounds(program.entry());
    }
    let examples: Function = calls::lower(&file, position, Goal::Example)?.functions.swap_remove(0);
    let known: Vec<Option<Const>> = known_values(&examples, &[]);
    for output in &examples.outputs {
        hints.about(&output.name).example = known[usize::from(output.term)].map(Const::as_f64);
    }
    let names = file.core(position)?.args.iter().flat_map(|arg| arg.sizes.iter().flatten().chain([&arg.name]));
    let says_something = |hint: &Hint| hint.low.is_finite() || hint.high.is_finite() || hint.example.is_some();
    Ok(names.filter_map(|name| hints.0.remove(*name)).filter(says_something).collect())
}

#[derive(Default)]
struct Hints(FxHashMap<String, Hint>);

impl Hints {
    fn about(&mut self, name: &str) -> &mut Hint {
        let open = || Hint { name: name.to_owned(), low: f64::NEG_INFINITY, high: f64::INFINITY, example: None };
        self.0.entry(name.to_owned()).or_insert_with(open)
    }

    fn add_bounds(&mut self, precondition: &Function) {
        let dag: &Dag = &precondition.dag;
        let known: Vec<Option<Const>> = known_values(precondition, &[]);
        let orders: Vec<[Id; 2]> = orders(dag, precondition.outputs[0].term);
        // A pass in each direction carries bounds along a chain such as `(< 0 a b 1)`.
        for &[lesser, greater] in orders.iter().chain(orders.iter().rev()) {
            let mut range = |term: Id| match (known[usize::from(term)], input(precondition, term)) {
                (Some(value), _) => (value.as_f64(), value.as_f64()),
                (_, Some(name)) => (self.about(name).low, self.about(name).high),
                _ => (f64::NEG_INFINITY, f64::INFINITY),
            };
            let (low, high): (f64, f64) = (range(lesser).0, range(greater).1);
            self.narrow(input(precondition, lesser), f64::NEG_INFINITY, high);
            self.narrow(input(precondition, greater), low, f64::INFINITY);
            if dag[lesser].op == Op::Prim(Prim::Abs) {
                self.narrow(input(precondition, dag[lesser].args[0]), -high, high);
            }
        }
    }

    fn narrow(&mut self, name: Option<&str>, low: f64, high: f64) {
        if let Some(hint) = name.map(|name| self.about(name)) {
            (hint.low, hint.high) = (hint.low.max(low), hint.high.min(high));
        }
    }
}

/// Pairs of terms of which the first is at most the second whenever `condition` holds.
fn orders(dag: &Dag, condition: Id) -> Vec<[Id; 2]> {
    let mut orders: Vec<[Id; 2]> = Vec::new();
    let mut seen: FxHashSet<Id> = FxHashSet::default();
    let mut pending: Vec<Id> = vec![condition];
    while let Some(id) = pending.pop() {
        match (dag[id].op, &dag[id].args[..]) {
            _ if !seen.insert(id) => {}
            (Op::Prim(Prim::And), &[a, b]) => pending.extend([b, a]),
            (Op::If, &[a, b, otherwise]) if dag.constant(otherwise) == Some(Const::bool(false)) => {
                pending.extend([b, a])
            }
            (Op::Prim(Prim::Lt | Prim::Le), &[a, b]) | (Op::Prim(Prim::Gt | Prim::Ge), &[b, a]) => orders.push([a, b]),
            (Op::Prim(Prim::Eq), &[a, b]) => orders.extend([[a, b], [b, a]]),
            _ => {}
        }
    }
    orders
}

/// The name of the parameter or the size that `term` is, in whatever precision.
fn input(function: &Function, term: Id) -> Option<&str> {
    let dag: &Dag = &function.dag;
    let term: Id = if matches!(dag[term].op, Op::Convert(_)) { dag[term].args[0] } else { term };
    match (dag[term].op, dag[term].args.first().map(|&array| dag[array].op)) {
        (Op::Param(k, _), _) => Some(&function.params[k as usize].name),
        (Op::Extent(axis), Some(Op::Param(k, _))) => match &function.params[k as usize].dims[axis as usize] {
            Dim::Named(size) => Some(size),
            _ => None,
        },
        _ => None,
    }
}
