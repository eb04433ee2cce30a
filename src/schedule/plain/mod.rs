//! The entry of a function that was lifted from statements. The statements are scheduled too, and the cheaper of the
//! two runs. The terms hold only where a test of the arguments passes, so the statements stay behind that.

mod reserve;
mod statements;
mod written;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::clean::clean;
use super::code::{Code, Scope};
use super::loops::{Block, LoopProgram, POINTER, Procedure, Stmt, Var};
use super::raise::raise;
use super::trace::Nest;
use super::{Copies, Scheduled, Settings};
use crate::ir::plain::{self, Input, Origin};
use crate::ir::{Const, ELEMENT_LIMIT, Fault, Function, Id, Node, Op, Param, Prim, Scalar, Tensor, reach};
use crate::nest::Builder;
use crate::nest::price::{self, Estimate};

/// How the entry gets its arrays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    /// As any other entry does. They do not overlap, and every position is checked.
    Tensors,
    /// As C does: one word for each parameter, and one for the result. They may overlap, and nothing is checked.
    Pointers,
}

/// The terms that the statements were lifted to.
pub(super) struct Lifted<'a> {
    pub function: &'a Function,
    /// Their loops as they were emitted, and what schedules those, unless they plainly cannot beat some nests.
    pub loops: &'a LoopProgram,
    pub tuned: &'a dyn Fn(Option<&[Nest]>) -> Option<LoopProgram>,
    pub copies: Copies,
    /// Whether they are to run where they may, if prices are not to say.
    pub lifts: Option<bool>,
}

/// The entry: the statements, and before them the lifted terms if those are cheaper and a test can tell where they hold.
pub(super) fn dispatch(lifted: &Lifted, origin: &Origin, caller: Caller, settings: &Settings) -> Scheduled {
    let mut tables: Vec<Arc<Tensor>> = lifted.loops.tables.clone();
    let (written, mut nests): (Procedure, Vec<Nest>) = written::written(origin, caller, settings, &mut tables);
    let mut code: Code = Code::new();
    let mut inputs: Vec<Vec<Var>> = Vec::new();
    for (param, fixed) in origin.sizes.params.iter().zip(&origin.fixed) {
        inputs.push(match fixed {
            Some(value) if value.shape().is_empty() => vec![code.value(value.get(0))],
            Some(value) => {
                std::iter::once(code.null()).chain(value.shape().iter().map(|&it| code.number(it as i64))).collect()
            }
            None if param.dims.is_empty() => vec![code.fresh(param.elem)],
            None => std::iter::once(POINTER)
                .chain(param.dims.iter().map(|_| Scalar::I64))
                .map(|ty| code.fresh(ty))
                .collect(),
        });
    }
    let (mut sizes, mut params): (Sizes, Vec<Var>) =
        (Sizes { origin, inputs, values: FxHashMap::default() }, Vec::new());
    for input in origin.open() {
        params.extend(&sizes.inputs[input][..if caller == Caller::Tensors { sizes.inputs[input].len() } else { 1 }]);
        for (axis, about) in origin.axes[input].iter().enumerate().filter(|_| caller == Caller::Pointers) {
            let extent: Var = about
                .assumed
                .map(|term| sizes.value(&mut code, term))
                .unwrap_or_else(|| code.number(ELEMENT_LIMIT - 1));
            // The test refuses a declared extent that is not positive, so that needs no clamp.
            sizes.inputs[input][1 + axis] =
                if about.assumed == about.declared { extent } else { code.with(Prim::Max, extent, 0) };
        }
    }
    let words: Vec<Var> = origin.open().flat_map(|input| sizes.inputs[input].clone()).collect();
    let fits: Option<Var> = sizes
        .fits(&mut code, caller, lifted.copies)
        .filter(|&fits| code.int(fits) != Some(0) && lifted.lifts != Some(false))
        .filter(|_| caller == Caller::Tensors || (can_pass(origin) && reserve::can_reserve(lifted.loops)));
    let rivals: Option<&[Nest]> = (lifted.lifts.is_none() && !nests.is_empty()).then_some(&nests);
    let terms: Option<LoopProgram> = fits.and_then(|_| (lifted.tuned)(rivals)).filter(|terms| {
        lifted.lifts.is_some()
            || is_cheaper([&terms.procedures[0], &written], &lifted.function.params, settings, &mut nests)
    });
    let (is_lifted, mut others): (bool, Vec<Procedure>) =
        (terms.is_some(), terms.map(|it| it.procedures).unwrap_or_default());
    let mut yields: Vec<Var> = match fits.filter(|_| is_lifted) {
        None => code.inline(written, &words),
        Some(fits) => {
            let mut terms: Procedure = others.remove(0);
            terms.body.yields.truncate(usize::from(origin.plain.result.is_some()));
            let mut tests: Vec<Var> = vec![fits];
            if !origin.plain.requests.is_empty() {
                tests.extend(code.inline(written::can_allocate(origin, caller, settings, &mut tables), &words));
            }
            let fits: Var = code.all(&tests);
            let (granted, buffers): (Var, Vec<Var>) = match caller {
                Caller::Pointers => reserve::reserve(&mut code, &mut terms, &words, fits),
                Caller::Tensors => (code.truth(true), Vec::new()),
            };
            let free = |code: &mut Code| buffers.iter().for_each(|&buffer| code.push(Stmt::Free(buffer)));
            let run_terms = |code: &mut Code| {
                let result: Vec<Var> = code.inline(terms, &[&words[..], &buffers].concat());
                free(code);
                result
            };
            let fits: Var = code.all(&[fits, granted]);
            match code.int(fits) {
                Some(1) => run_terms(&mut code),
                _ => {
                    code.enter(Scope::Arm(None));
                    let result: Vec<Var> = run_terms(&mut code);
                    let then: Block = code.close(result);
                    code.enter(Scope::Arm(None));
                    free(&mut code);
                    let result: Vec<Var> = code.inline(written, &words);
                    let otherwise: Block = code.close(result);
                    code.branch(fits, then, otherwise, false)
                }
            }
        }
    };
    let open: Vec<usize> = origin.open().collect();
    for param in lifted.function.outputs.iter().filter_map(|output| output.into).filter(|_| caller == Caller::Tensors) {
        yields.extend(&sizes.inputs[open[param]]);
    }
    let mut entry: Procedure = code.finish(lifted.loops.procedures[0].name.clone(), params, yields);
    clean(&mut entry);
    let procedures: Vec<Procedure> = std::iter::once(entry).chain(others).collect();
    Scheduled { loops: LoopProgram { procedures, tables, math: lifted.loops.math }, nests, is_lifted }
}

/// Whether the test of bare pointers passes for some plausible sizes: equal, rising or falling from each to the next.
/// Terms that read an array where the source only may, for one, hold for empty loops alone.
fn can_pass(origin: &Origin) -> bool {
    let count: i128 = origin.fixed.len() as i128;
    let samples: [&dyn Fn(i128) -> i128; 3] = [&|_| 1000, &|at| 100 * (at + 1), &|at| 100 * (count - at)];
    samples.into_iter().any(|size| {
        let input = |((param, fixed), at): ((&Param, &Option<Tensor>), i128)| match fixed {
            _ if !param.dims.is_empty() => None,
            Some(value) => Some(value.get(0)),
            None => (param.elem.is_int() && param.elem.bytes() >= 4).then(|| Const::int(param.elem, size(at))),
        };
        let inputs: Vec<Option<Const>> = origin.sizes.params.iter().zip(&origin.fixed).zip(0..).map(input).collect();
        let values: Vec<Option<Const>> = reach::known_values(&origin.sizes, &inputs);
        origin.fits_pointers.is_some_and(|test| values[usize::from(test)].is_none_or(Const::is_true))
    })
}

/// Whether the lifted terms are to be preferred to the statements. The nests are told which has lost.
fn is_cheaper(versions: [&Procedure; 2], params: &[Param], settings: &Settings, nests: &mut [Nest]) -> bool {
    let [(b, terms), (_, statements)]: [(Builder, Estimate); 2] = versions.map(|procedure| {
        let mut b: Builder = Builder::new(settings.target(true));
        let (_, body) = raise(&mut b, procedure, params, settings.estimates);
        let estimate: Estimate = price::of_block(&b, &body);
        (b, estimate)
    });
    // The nests' own prices know which arm of a search is expected, and the others know the passes that came later.
    let scheduled: f64 = nests.iter().map(|nest| nest.cost).sum();
    let share: f64 = terms.cycles / statements.cycles.min(scheduled).max(1.0);
    let is_cheaper: bool = share <= settings.target.prices.lifting_margin || nests.is_empty();
    for nest in nests {
        if is_cheaper { nest.lifted_as(&b, &terms, share) } else { nest.rivals.push(("lift", nest.cost * share)) }
    }
    is_cheaper
}

/// Whether two spans of memory, each a start and a length, share nothing. Addresses wrap, so that is one comparison:
/// seen from the end of the first, the second must end before the first starts again.
fn are_apart(code: &mut Code, [start_a, bytes_a]: [Var; 2], [start_b, bytes_b]: [Var; 2]) -> Var {
    let (end_a, both, zero): (Var, Var, Var) = (code.add(start_a, bytes_a), code.add(bytes_a, bytes_b), code.null());
    let (gap, room): (Var, Var) = (code.sub(start_b, end_a), code.sub(zero, both));
    code.prim(Prim::Le, &[gap, room])
}

/// Drops the checks that C does not make.
pub(super) fn trust(block: &mut Block) {
    block.stmts.retain(|stmt| !matches!(stmt, Stmt::Check { fault: Fault::Range | Fault::Zero, .. }));
    block.stmts.iter_mut().flat_map(Stmt::blocks_mut).for_each(trust);
}

/// Computes the terms of an origin.
struct Sizes<'a> {
    origin: &'a Origin,
    /// The words of each input.
    inputs: Vec<Vec<Var>>,
    values: FxHashMap<Id, Var>,
}

impl Sizes<'_> {
    fn value(&mut self, code: &mut Code, term: Id) -> Var {
        if let Some(&known) = self.values.get(&term) {
            return known;
        }
        let Node { op, args, .. } = &self.origin.sizes.dag[term];
        let value: Var = match (*op, args.first().map(|&arg| self.origin.sizes.dag[arg].op)) {
            (Op::Const(value), _) => code.value(value),
            (Op::Param(input, _), _) => self.inputs[input as usize][0],
            (Op::Extent(axis), Some(Op::Param(input, _))) => self.inputs[input as usize][1 + axis as usize],
            _ => {
                let args: Vec<Var> = args.iter().map(|&arg| self.value(code, arg)).collect();
                match *op {
                    Op::Prim(prim) => code.prim(prim, &args),
                    Op::Convert(to) => code.cast(args[0], to),
                    Op::If => code.select(args[0], args[1], args[2]),
                    _ => unreachable!("`{}` is no scalar arithmetic", op.name()),
                }
            }
        };
        self.values.insert(term, value);
        value
    }

    /// Whether the lifted terms may run, unless they never may.
    fn fits(&mut self, code: &mut Code, caller: Caller, copies: Copies) -> Option<Var> {
        let origin: &Origin = Some(self.origin).filter(|_| copies < Copies::EachIteration)?;
        let mut tests: Vec<Var> = vec![self.value(code, origin.fits)];
        if caller == Caller::Tensors {
            return tests.pop();
        }
        tests.push(self.value(code, origin.fits_pointers?));
        tests.extend((copies > Copies::Nowhere).then(|| self.value(code, origin.fits_copies)));
        let written: Vec<usize> = plain::Stmt::written(&origin.plain.body);
        // For each array: whether it is written, where it starts, and its bytes if those are known.
        let mut spans: Vec<(bool, Var, Option<Var>)> = Vec::new();
        for input in origin.open() {
            let Input::Array(at) = origin.plain.inputs[input] else { continue };
            let (array, words, null) = (&origin.plain.arrays[at], &self.inputs[input], code.null());
            tests.push(code.prim(Prim::Ne, &[words[0], null]));
            let size: Var = code.number(array.elem.bytes() as i64);
            let bytes: Var = words[1..].iter().fold(size, |bytes, &extent| code.prim(Prim::Mul, &[bytes, extent]));
            let bytes: Var = code.cast(bytes, POINTER);
            let bytes: Option<Var> = origin.axes[input][0].assumed.map(|_| bytes);
            // `restrict` arrays may interleave, which a copy would not respect.
            spans.extend((!array.is_restrict || copies > Copies::Nowhere).then_some((
                written.contains(&at),
                words[0],
                bytes,
            )));
        }
        for (k, &(writes_a, start_a, bytes_a)) in spans.iter().enumerate() {
            for &(_, start_b, bytes_b) in spans[..k].iter().filter(|other| writes_a || other.0) {
                // Types or `restrict` keep the others apart, as the front end has made sure.
                if let Some((bytes_a, bytes_b)) = bytes_a.zip(bytes_b) {
                    tests.push(are_apart(code, [start_a, bytes_a], [start_b, bytes_b]));
                }
            }
        }
        Some(code.all(&tests))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_are_apart_just_when_they_share_no_byte() {
        let spans: Vec<[i64; 2]> = (100..108).flat_map(|start| (1..5).map(move |bytes| [start, bytes])).collect();
        for (a, b) in spans.iter().flat_map(|a| spans.iter().map(move |b| (a, b))) {
            let mut code = Code::new();
            let [x, y] = [a, b].map(|span| span.map(|word| code.value(Const::int(POINTER, word.into()))));
            let apart = are_apart(&mut code, x, y);
            assert_eq!(code.int(apart), Some(i64::from(a[0] + a[1] <= b[0] || b[0] + b[1] <= a[0])), "{a:?} {b:?}");
        }
    }
}
