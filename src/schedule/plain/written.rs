//! The version of a C function that needs no lifting: its statements as nests, scheduled.

use std::sync::Arc;

use super::Caller;
use super::statements::Writer;
use crate::cover::Estimates;
use crate::ir::plain::{Input, Origin, Region};
use crate::ir::{ELEMENT_LIMIT, Scalar, Tensor};
use crate::nest::normal::normalized;
use crate::nest::{Block, Builder, Poly, Stmt, prune};
use crate::schedule::flatten::flatten;
use crate::schedule::loops::{self, LoopProgram, Procedure, Var};
use crate::schedule::trace::Nest;
use crate::schedule::{Settings, algebra, innermost, strategy};

/// A function's inputs, in a builder.
struct Inputs {
    /// A word for each scalar, and for each array its pointer and then its extents.
    params: Vec<Var>,
    /// The statements that define the pointers to constants.
    tables: Vec<Stmt>,
}

/// The statements as a procedure with the parameters of the lifted terms, and what became of each nest. The constants
/// that it needs are added to `tables`.
pub(super) fn written(
    origin: &Origin,
    caller: Caller,
    settings: &Settings,
    tables: &mut Vec<Arc<Tensor>>,
) -> (Procedure, Vec<Nest>) {
    let mut b: Builder = Builder::new(settings.target(false));
    let regions: Vec<&Region> = settings.regions.iter().map(|(region, _)| region).collect();
    let mut writer: Writer = Writer::new(&mut b, &origin.plain, caller == Caller::Tensors);
    writer.regions = &regions;
    let inputs: Inputs = enter(&mut writer, origin, caller, settings.estimates, tables);
    let result: Vec<Var> = writer.run();
    let (mut body, mut nests): (Block, Vec<Nest>) = (b.finish(result), Vec::new());
    prune(&mut body);
    if settings.tunes {
        body = normalized(&mut b, &body);
        body = algebra::simplified(&mut b, body, settings.rules);
        body = strategy::scheduled(&mut b, &body, settings.schedules, &mut nests);
        body = innermost::with_short_versions(&mut b, body);
    }
    body.stmts.splice(..0, inputs.tables);
    let callees: Vec<Procedure> = settings.regions.iter().map(|(_, it)| entry_among(&it.loops, tables)).collect();
    let procedure: Procedure = flatten(&b, &inputs.params, &body, settings, &callees, &mut nests);
    if !callees.is_empty() {
        nests.extend(settings.regions.iter().flat_map(|(_, it)| it.nests.clone()));
        nests.sort_by_key(|nest| nest.locations.first().map(|location| location.span.start));
    }
    (procedure, nests)
}

/// The entry of another program, whose constants are added to `tables`.
fn entry_among(program: &LoopProgram, tables: &mut Vec<Arc<Tensor>>) -> Procedure {
    let mut entry: Procedure = program.procedures[0].clone();
    let mut pending: Vec<&mut loops::Block> = vec![&mut entry.body];
    while let Some(block) = pending.pop() {
        for stmt in &mut block.stmts {
            if let loops::Stmt::Let(_, loops::Expr::Table(position)) = stmt {
                *position = position_among(&program.tables[*position as usize], tables);
            }
            pending.extend(stmt.blocks_mut());
        }
    }
    entry
}

fn position_among(table: &Arc<Tensor>, tables: &mut Vec<Arc<Tensor>>) -> u32 {
    let position: usize = tables.iter().position(|other| Arc::ptr_eq(table, other)).unwrap_or(tables.len());
    tables.extend((position == tables.len()).then(|| table.clone()));
    position as u32
}

/// A procedure of the same parameters that yields whether the memory which the source tests for can be had.
pub(super) fn can_allocate(
    origin: &Origin,
    caller: Caller,
    settings: &Settings,
    tables: &mut Vec<Arc<Tensor>>,
) -> Procedure {
    let mut b: Builder = Builder::new(settings.target(false));
    let mut writer: Writer = Writer::new(&mut b, &origin.plain, false);
    let inputs: Inputs = enter(&mut writer, origin, caller, settings.estimates, tables);
    let can: Var = writer.can_allocate();
    let mut body: Block = b.finish(vec![can]);
    body.stmts.splice(..0, inputs.tables);
    flatten(&b, &inputs.params, &body, settings, &[], &mut [])
}

fn enter(
    writer: &mut Writer,
    origin: &Origin,
    caller: Caller,
    estimates: &Estimates,
    tables: &mut Vec<Arc<Tensor>>,
) -> Inputs {
    let (plain, mut inputs, mut open) = (&origin.plain, Inputs { params: Vec::new(), tables: Vec::new() }, 0);
    let mut constant = |writer: &mut Writer, array: usize, value: &Arc<Tensor>| {
        let pointer: Var =
            writer.declare(array, value.shape().iter().map(|&extent| Poly::number(extent as i128)).collect(), true);
        inputs.tables.push(Stmt::Other(loops::Stmt::Let(pointer, loops::Expr::Table(position_among(value, tables)))));
    };
    for (&input, fixed) in plain.inputs.iter().zip(&origin.fixed) {
        match (input, fixed) {
            (Input::Variable(variable), Some(value)) => writer.variables[variable] = Some(writer.b.value(value.get(0))),
            (Input::Array(array), Some(value)) => constant(writer, array, &Arc::new(value.clone())),
            (Input::Variable(variable), None) => {
                let var: Var = writer.b.fresh(plain.variables[variable].ty);
                estimates.values.get(&open).into_iter().for_each(|&value| writer.b.expect(var, value));
                writer.variables[variable] = Some(var);
                inputs.params.push(var);
            }
            (Input::Array(array), None) => {
                let words: Vec<Var> = plain.arrays[array].extents.iter().map(|_| writer.b.fresh(Scalar::I64)).collect();
                let mut extents: Vec<Poly> = Vec::new();
                for (axis, (&word, declared)) in words.iter().zip(&plain.arrays[array].extents).enumerate() {
                    let typical: i64 = estimates.extents.get(&(open, axis)).copied().unwrap_or(ELEMENT_LIMIT - 1);
                    writer.b.expect(word, crate::ir::Const::index(typical));
                    let declared = declared.as_ref().filter(|_| caller == Caller::Pointers && axis > 0);
                    extents.push(declared.map_or(Poly::atom(word), |extent| writer.position(extent)));
                }
                let is_unaliased: bool = caller == Caller::Tensors || plain.arrays[array].is_restrict;
                let pointer: Var = writer.declare(array, extents, is_unaliased);
                writer.b.set_scratch(pointer, origin.is_scratch(open));
                inputs.params.push(pointer);
                inputs.params.extend(words);
            }
        }
        open += usize::from(fixed.is_none());
    }
    for (array, about) in plain.arrays.iter().enumerate() {
        about.table.iter().for_each(|table| constant(writer, array, table));
    }
    inputs
}
