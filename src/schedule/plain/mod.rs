//! The entry of a function that was lifted from statements: a test of the arguments, the scheduled terms if it passes,
//! and else the statements as they were written.

mod statements;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::Copies;
use super::clean::clean;
use super::code::{Code, Scope};
use super::loops::{Block, Expr, LoopProgram, POINTER, Procedure, Stmt, Var};
use crate::ir::plain::{self, Input, Origin};
use crate::ir::{ELEMENT_LIMIT, Fault, Function, Id, Node, Op, Prim, Tensor};
use statements::{Buffer, Writer};

/// How the entry gets its arrays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    /// As any other entry does. They do not overlap, and every position is checked.
    Tensors,
    /// As C does: one word for each parameter, and one for the result. They may overlap, and nothing is checked.
    Pointers,
}

/// `lifted` is the schedule of `function`. It is left out if it would copy an array in each iteration of a loop.
pub(crate) fn dispatch(
    function: &Function,
    origin: &Origin,
    lifted: &LoopProgram,
    copies: Copies,
    caller: Caller,
) -> LoopProgram {
    let Procedure { name, types, params: words, mut body } = lifted.procedures[0].clone();
    let code: Code = Code::continuing(&types, &words);
    let mut writer: Writer = Writer::new(code, &origin.plain, lifted.tables.clone(), caller == Caller::Tensors);
    let (mut rest, mut params): (&[Var], Vec<Var>) = (&words, Vec::new());
    let mut inputs: Vec<Vec<Var>> = Vec::new();
    for (param, fixed) in origin.sizes.params.iter().zip(&origin.fixed) {
        inputs.push(match fixed {
            Some(value) => writer.literal(&Arc::new(value.clone())),
            None => rest.split_off(..1 + param.dims.len()).expect("each parameter has its words").to_vec(),
        });
    }
    let mut sizes: Sizes = Sizes { origin, inputs, values: FxHashMap::default() };
    let mut lifted_extents: Vec<Stmt> = Vec::new();
    for input in origin.open() {
        params.extend(&sizes.inputs[input][..if caller == Caller::Tensors { sizes.inputs[input].len() } else { 1 }]);
        for (axis, about) in origin.axes[input].iter().enumerate().filter(|_| caller == Caller::Pointers) {
            let code: &mut Code = &mut writer.code;
            let extent: Var =
                about.assumed.map(|term| sizes.value(code, term)).unwrap_or_else(|| code.number(ELEMENT_LIMIT - 1));
            let (word, zero): (&mut Var, Var) = (&mut sizes.inputs[input][1 + axis], code.number(0));
            lifted_extents.push(Stmt::Let(*word, Expr::Prim(Prim::Max, [extent, zero][..].into())));
            // The test refuses a declared extent that is not positive, so that needs no clamp.
            *word = if about.assumed == about.declared { extent } else { code.with(Prim::Max, extent, 0) };
        }
    }
    body.stmts.splice(..0, lifted_extents);
    for (input, words) in origin.plain.inputs.iter().zip(&sizes.inputs) {
        match *input {
            Input::Variable(variable) => writer.variables[variable] = Some(words[0]),
            Input::Array(array) => {
                writer.buffers[array] = Some(Buffer { pointer: words[0], extents: words[1..].to_vec() })
            }
        }
    }
    let fits: Var = match sizes.fits(&mut writer.code, caller, copies) {
        Some(fits) => {
            let has_memory: Var = writer.can_allocate();
            writer.code.all(&[fits, has_memory])
        }
        None => writer.code.truth(false),
    };

    body.yields.truncate(usize::from(origin.plain.result.is_some()));
    let code: &mut Code = &mut writer.code;
    let mut yields: Vec<Var> = match code.int(fits) {
        Some(0) => writer.run(),
        Some(_) => {
            body.stmts.into_iter().for_each(|stmt| code.push(stmt));
            body.yields
        }
        None => {
            code.enter(Scope::Arm(None));
            let result: Vec<Var> = writer.run();
            let written: Block = writer.code.close(result);
            writer.code.branch(fits, body, written, false)
        }
    };
    let open: Vec<usize> = origin.open().collect();
    for param in function.outputs.iter().filter_map(|output| output.into).filter(|_| caller == Caller::Tensors) {
        yields.extend(&sizes.inputs[open[param]]);
    }
    let mut entry: Procedure = writer.code.finish(name, params, yields);
    clean(&mut entry);
    let procedures = std::iter::once(entry).chain(lifted.procedures[1..].iter().cloned());
    LoopProgram { procedures: procedures.collect(), tables: writer.tables, ..lifted.clone() }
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

impl Writer<'_> {
    /// The words of a known scalar or array.
    fn literal(&mut self, value: &Arc<Tensor>) -> Vec<Var> {
        if value.shape().is_empty() {
            return vec![self.code.value(value.get(0))];
        }
        let position: usize =
            self.tables.iter().position(|table| Arc::ptr_eq(table, value)).unwrap_or(self.tables.len());
        self.tables.extend((position == self.tables.len()).then(|| value.clone()));
        let pointer: Var = self.code.define(Expr::Table(position as u32), POINTER, true);
        std::iter::once(pointer).chain(value.shape().iter().map(|&extent| self.code.number(extent as i64))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ir::Const;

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
