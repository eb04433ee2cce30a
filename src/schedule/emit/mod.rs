//! Turns the placed steps of a cover into statements. It emits what the cover chose, and selects nothing itself.

mod arrays;
mod buffers;
mod cells;
mod control;
mod elementwise;
mod hazard;
mod hoist;
mod independence;
mod outline;
mod routine;
mod steps;
mod vector;

use rustc_hash::FxHashMap;

use super::code::Code;
use super::loops::{Procedure, Var};
use super::merge::merge;
use super::place::{self, Placement, Way};
use super::reuse::{Sizes, reuse};
use super::{Setting, Unit};
use crate::cover::Cover;
use crate::ir::{Function, Type};
pub(super) use arrays::Access;
use arrays::View;
use buffers::{Buffer, BufferId};
use cells::Cell;
pub(super) use independence::keep_in_step;

#[derive(Clone, Debug)]
enum Value {
    Scalar(Var),
    Array(View),
    Tuple(Vec<Value>),
}

/// What the steps of a function share with those of the routines' meanings that are written into it.
struct Shared<'a> {
    code: Code,
    name: String,
    setting: &'a Setting<'a>,
    buffers: Vec<Buffer>,
    /// Every load and store so far, in order.
    accesses: Vec<Access>,
    /// The pointers of the arguments that outputs overwrite.
    lent: Vec<Var>,
    sizes: Sizes,
    /// How many statements so far rule out vector lanes around them.
    barriers: usize,
    /// Each loop so far that became a vector loop, and whether it fills its vectors from contiguous accesses.
    vector_loops: Vec<bool>,
}

/// One region that is being emitted.
struct Frame {
    region: usize,
    /// The step being emitted, and its position from 1.
    anchor: usize,
    position: usize,
    /// The buffers that this region must free or hand on.
    owned: Vec<BufferId>,
}

struct Emitter<'s, 'a> {
    shared: &'s mut Shared<'a>,
    cover: &'a Cover,
    placement: &'a Placement,
    params: Vec<Value>,
    /// The position of the function's first table among the program's.
    first_table: u32,
    values: Vec<Option<Value>>,
    frames: Vec<Frame>,
    /// The steps whose values point into each buffer.
    holders: FxHashMap<BufferId, Vec<usize>>,
    cells: FxHashMap<usize, Cell>,
    /// The buffers that the procedures of open cells read.
    pinned: Vec<BufferId>,
}

pub(super) fn procedure<'a>(
    function: &Function,
    precondition: Option<&'a Unit>,
    unit: &'a Unit,
    setting: &'a Setting,
) -> Procedure {
    let mut shared: Shared = Shared {
        code: Code::new(),
        name: function.name.clone(),
        setting,
        buffers: Vec::new(),
        accesses: Vec::new(),
        lent: Vec::new(),
        sizes: Sizes::default(),
        barriers: 0,
        vector_loops: Vec::new(),
    };
    let mut vars: Vec<Var> = Vec::new();
    let params: Vec<Value> = function.params.iter().map(|param| shared.fresh(param.ty(), &mut vars)).collect();
    let targets: Vec<Option<View>> =
        function.outputs.iter().map(|output| Some(params[output.into?].array().clone())).collect();
    let lent: Vec<BufferId> = targets.iter().flatten().map(|view| view.buffer).collect();
    shared.lent = lent.iter().map(|&buffer| shared.buffers[buffer].pointer).collect();
    if let Some(precondition) = precondition {
        Emitter::new(&mut shared, precondition, params.clone()).region(0, Vec::new(), |_| ());
    }
    let mut emitter: Emitter = Emitter::new(&mut shared, unit, params);
    let outputs: Vec<Value> =
        emitter.region(0, lent, |emitter| unit.cover.roots.iter().map(|&root| emitter.take_step(root)).collect());
    let yields: Vec<Var> = shared.deliver(outputs, &targets);
    let mut procedure: Procedure = shared.code.procedure(function.name.clone(), vars, yields);
    if setting.merges {
        merge(&mut procedure, &mut shared.code, &shared.accesses);
    }
    reuse(&mut procedure, shared.sizes);
    if setting.math.keeps_exceptions() {
        hoist::hoist(&mut procedure);
    }
    procedure
}

impl<'s, 'a> Emitter<'s, 'a> {
    fn new(shared: &'s mut Shared<'a>, unit: &'a Unit, params: Vec<Value>) -> Self {
        let &Unit { cover, ref placement, first_table } = unit;
        let mut emitter: Emitter = Emitter {
            shared,
            cover,
            placement,
            params,
            first_table,
            values: vec![None; cover.steps.len()],
            frames: Vec::new(),
            holders: FxHashMap::default(),
            cells: FxHashMap::default(),
            pinned: Vec::new(),
        };
        emitter.hold_params();
        emitter
    }

    fn code(&mut self) -> &mut Code {
        &mut self.shared.code
    }

    fn frame(&mut self) -> &mut Frame {
        self.frames.last_mut().expect("a region is being emitted")
    }

    /// Emits the steps of a region, and then what `finish` does at its end. The region takes over `owned`.
    fn region<T>(&mut self, region: usize, owned: Vec<BufferId>, finish: impl FnOnce(&mut Self) -> T) -> T {
        let placed = &self.placement.regions[region];
        self.frames.push(Frame { region, anchor: place::END, position: 0, owned });
        let pins: usize = self.pinned.len();
        placed.cells.iter().for_each(|&step| self.open_cell(step));
        self.release();
        let mut requirements = placed.requirements.iter().peekable();
        for (position, placed) in placed.steps.iter().enumerate() {
            while let Some(&(_, step)) = requirements.next_if(|(ready, _)| *ready <= position) {
                self.require(&self.cover.steps[step]);
            }
            (self.frame().anchor, self.frame().position) = (placed.step, position + 1);
            let value: Value = match placed.way {
                Way::Here => self.compute(placed.step),
                Way::Inside(inside) => self.guarded(placed.step, placed.guard, inside),
                Way::Called => self.call_for(placed.step, placed.guard),
                Way::Declared(inside) => {
                    self.declare(placed.step, inside);
                    Value::Tuple(Vec::new())
                }
            };
            self.set(placed.step, value);
            self.release();
        }
        (self.frame().anchor, self.frame().position) = (place::END, place::END);
        let result: T = finish(self);
        self.pinned.truncate(pins);
        std::mem::take(&mut self.frame().owned).into_iter().for_each(|buffer| self.shared.free(buffer));
        placed.cells.iter().for_each(|&step| self.close_cell(step));
        self.frames.pop();
        result
    }

    /// The regions of a loop or a branch that is part of the present step.
    fn parts(&mut self, step: usize) -> [usize; 2] {
        let &mut Frame { region, anchor, .. } = self.frame();
        self.placement.parts[&(step, region, anchor)]
    }
}

impl Value {
    fn scalar(&self) -> Var {
        match self {
            Value::Scalar(var) => *var,
            _ => unreachable!("the step is typed as a scalar"),
        }
    }

    fn array(&self) -> &View {
        match self {
            Value::Array(view) => view,
            _ => unreachable!("the step is typed as an array"),
        }
    }

    /// Calls `visit` for each scalar and array in it.
    fn leaves<'v>(&'v self, visit: &mut impl FnMut(&'v Value)) {
        match self {
            Value::Tuple(fields) => fields.iter().for_each(|field| field.leaves(visit)),
            leaf => visit(leaf),
        }
    }

    fn buffers(&self) -> Vec<BufferId> {
        let mut buffers: Vec<BufferId> = Vec::new();
        self.leaves(&mut |leaf| buffers.extend(if let Value::Array(view) = leaf { Some(view.buffer) } else { None }));
        buffers
    }
}

impl Shared<'_> {
    /// The variables of a value whose arrays are whole.
    fn flatten(&self, value: &Value) -> Vec<Var> {
        let mut vars: Vec<Var> = Vec::new();
        value.leaves(&mut |leaf| match leaf {
            Value::Array(view) => {
                vars.extend(std::iter::once(self.buffers[view.buffer].pointer).chain(view.extents.iter().copied()))
            }
            scalar => vars.push(scalar.scalar()),
        });
        vars
    }

    /// The value of type `ty` that the next of `vars` hold. Each array in it gets a buffer of its own.
    fn gather(&mut self, ty: Type, vars: &mut impl Iterator<Item = Var>) -> Value {
        match ty {
            Type::Tuple(fields) => Value::Tuple(fields.iter().map(|&field| self.gather(field, vars)).collect()),
            Type::Array(elem, rank) => {
                let pointer: Var = vars.next().expect("there is a variable for each part");
                Value::Array(View::whole(self.buffer(pointer, elem), vars.take(usize::from(rank)).collect()))
            }
            _ => Value::Scalar(vars.next().expect("there is a variable for each part")),
        }
    }

    /// A value of new variables, which are added to `vars` for the caller to define.
    fn fresh(&mut self, ty: Type, vars: &mut Vec<Var>) -> Value {
        let start: usize = vars.len();
        parts(ty, &mut |part| {
            vars.push(match part {
                Some(ty) => self.code.fresh(ty),
                None => self.code.fresh_extent(),
            })
        });
        self.gather(ty, &mut vars[start..].iter().copied())
    }

    /// Variables for a value that is never looked at.
    fn zeros(&mut self, ty: Type) -> Vec<Var> {
        let mut vars: Vec<Var> = Vec::new();
        parts(ty, &mut |part| {
            vars.push(self.code.value(crate::ir::Const::int(part.unwrap_or(crate::ir::Scalar::I64), 0)))
        });
        vars
    }
}

/// Calls `visit` with the type of each variable of a value, or with `None` for an extent.
fn parts(ty: Type, visit: &mut impl FnMut(Option<crate::ir::Scalar>)) {
    match ty {
        Type::Tuple(fields) => fields.iter().for_each(|&field| parts(field, visit)),
        Type::Array(_, rank) => {
            std::iter::once(Some(super::loops::POINTER)).chain((0..rank).map(|_| None)).for_each(visit)
        }
        _ => visit(ty.elem()),
    }
}
