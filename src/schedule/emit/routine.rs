//! Library calls. What a C function cannot take is tested before the call, and its meaning then runs as loops.

use super::arrays::{Vars, View};
use super::{Emitter, Shared, Value};
use crate::cover::Step;
use crate::ir::{Argument, Const, Dim, Fault, Instance, Prim, Routine, Scalar, Type};
use crate::schedule::code::{Code, Scope};
use crate::schedule::loops::{Block, Expr, Foreign, POINTER, Stmt, Var};

/// CBLAS's codes.
const ROW_MAJOR: i64 = 101;
const COLUMN_MAJOR: i64 = 102;
const AS_IT_IS: i64 = 111;
const TRANSPOSED: i64 = 112;

/// An array as a C function sees it.
#[derive(Clone, Default)]
struct Layout {
    shape: Vars,
    strides: Vars,
}

/// The arguments of one call, and what must hold for it to be made.
struct Call<'c> {
    code: &'c mut Code,
    layouts: Vec<Layout>,
    tests: Vec<Var>,
}

impl Emitter<'_, '_> {
    /// Calls a routine. An array result goes to `target`, and a scalar one is returned.
    pub(super) fn routine(&mut self, routine: &'static Routine, step: &Step, target: Option<&View>) -> Option<Var> {
        let types: Vec<Type> = step.operands.iter().map(|&operand| self.cover.steps[operand].ty).collect();
        let instance: &Instance = routine.instance(&types).expect("the call is well typed");
        let inputs: Vec<Value> = step.operands.iter().map(|&operand| self.value(operand)).collect();
        self.shared.check_shapes(instance, &inputs, step);
        let operands: Vec<Value> = inputs.iter().cloned().chain(target.cloned().map(Value::Array)).collect();
        let Some((usable, args)) = self.shared.prepare(routine, instance, &operands) else {
            return self.fall_back(instance, inputs, target);
        };
        self.code().enter(Scope::Arm(Some((usable, true))));
        let result: Option<Var> = self.shared.call(routine, instance, &operands, args);
        let call: Block = self.code().close(result.into_iter().collect());
        let otherwise: Block = match self.code().int(usable) {
            Some(_) => {
                Block { stmts: Vec::new(), yields: result.iter().map(|_| self.shared.zeros(step.ty)[0]).collect() }
            }
            None => {
                self.code().enter(Scope::Arm(Some((usable, false))));
                let result: Option<Var> = self.fall_back(instance, inputs, target);
                self.code().close(result.into_iter().collect())
            }
        };
        self.code().branch(usable, call, otherwise, false).pop()
    }

    fn fall_back(&mut self, instance: &Instance, inputs: Vec<Value>, target: Option<&View>) -> Option<Var> {
        let known = self.shared.setting.meanings.iter().find(|(other, _)| std::ptr::eq(*other, instance));
        let (_, meaning) = known.expect("each routine in a cover comes with its meaning");
        let root: usize = meaning.cover.roots[0];
        Emitter::new(self.shared, meaning, inputs).region(0, Vec::new(), |emitter| match target {
            Some(target) => {
                emitter.act(root, target);
                None
            }
            None => Some(emitter.scalar(root)),
        })
    }
}

impl Shared<'_> {
    fn check_shapes(&mut self, instance: &Instance, inputs: &[Value], step: &Step) {
        let code: &mut Code = &mut self.code;
        for (param, input) in instance.meaning.params.iter().zip(inputs) {
            for (axis, dim) in param.dims.iter().enumerate() {
                let wanted: Option<Var> = match dim {
                    Dim::Any => None,
                    Dim::Fixed(extent) => Some(code.number(*extent)),
                    Dim::Named(name) => {
                        instance.meaning.axis_named(name).map(|(first, axis)| inputs[first].array().shape(code)[axis])
                    }
                };
                let extent: Var = input.array().shape(code)[axis];
                let agrees: Var = code.prim(Prim::Eq, &[extent, wanted.unwrap_or(extent)]);
                code.check(agrees, Fault::Shape, step.site, Vec::new());
            }
        }
    }

    /// Whether the C function can be used, and its arguments other than arrays. `None` if it never can.
    fn prepare(
        &mut self,
        routine: &Routine,
        instance: &Instance,
        operands: &[Value],
    ) -> Option<(Var, Vec<Option<Var>>)> {
        if routine.math > self.setting.math || !(self.setting.offers)(&instance.symbol) {
            return None;
        }
        let mut call: Call = Call { code: &mut self.code, layouts: Vec::new(), tests: Vec::new() };
        for operand in operands {
            let layout: Layout = if let Value::Array(view) = operand { call.layout(view)? } else { Layout::default() };
            call.layouts.push(layout);
        }
        for &scalar in &routine.nonzero {
            let zero: Var = call.code.value(Const::int(call.code.ty(operands[scalar].scalar()), 0));
            // Some libraries take a NaN for zero.
            let sides: [Var; 2] =
                [Prim::Lt, Prim::Gt].map(|prim| call.code.prim(prim, &[operands[scalar].scalar(), zero]));
            let is_nonzero: Var = call.code.any(&sides);
            call.tests.push(is_nonzero);
        }
        let args: Vec<Option<Var>> =
            routine.arguments.iter().map(|argument| call.argument(argument, routine, instance, operands)).collect();
        (0..operands.len()).for_each(|operand| call.default_layout(operand, routine));
        let usable: Var = call.code.all(&call.tests);
        (self.code.int(usable) != Some(0)).then_some((usable, args))
    }

    /// Makes `target` hold `start`. Tells whether a write of all of it is then among the accesses.
    fn start_with(&mut self, start: &View, target: &View) -> bool {
        let (pointer, snapshot) = (self.buffers[start.buffer].pointer, self.buffers[start.buffer].snapshot);
        let is_there: bool =
            pointer == self.buffers[target.buffer].pointer && start.same_positions(target, &mut self.code);
        // An update reads from a copy where earlier writes may have changed what lies there.
        let differs: Var = match snapshot {
            _ if !is_there => self.code.truth(true),
            Some(snapshot) => self.code.prim(Prim::Ne, &[snapshot, pointer]),
            None => return false,
        };
        self.when(differs, Vec::new(), |shared| {
            shared.copy(start, target);
            Vec::new()
        });
        true
    }

    fn call(
        &mut self,
        routine: &Routine,
        instance: &Instance,
        operands: &[Value],
        args: Vec<Option<Var>>,
    ) -> Option<Var> {
        let result: usize = routine.params().len();
        let is_noted: bool =
            routine.accumulates.is_some_and(|start| self.start_with(operands[start].array(), operands[result].array()));
        let mut pointer = |operand: usize| {
            let all: View = operands[operand].array().spread(&mut self.code);
            let (base, flat) = self.access(&all, operand == result, false);
            self.accesses.last_mut().expect("it was just noted").is_repeated = is_noted && operand == result;
            let (zero, elem) = (self.code.number(0), self.buffers[all.buffer].elem);
            let first: Var = all.own.iter().fold(flat, |flat, &index| self.code.at(flat, index, zero));
            let address = self.code.address(base, first, elem);
            self.code.define(Expr::Pointer(address, elem), POINTER, false)
        };
        let args = args.into_iter().zip(&routine.arguments).map(|(arg, argument)| match (arg, argument) {
            (None, &Argument::Operand(operand)) => pointer(operand),
            (arg, _) => arg.expect("only arrays are left to pass"),
        });
        let args: Vec<Var> = args.collect();
        let value: Option<Var> = routine.result.is_empty().then(|| self.code.fresh(instance.elem()));
        self.code.push(Stmt::Foreign(Box::new(Foreign {
            symbol: instance.symbol.clone(),
            family: routine.family.clone(),
            args,
            result: value,
        })));
        self.barriers += 1;
        value
    }
}

impl Call<'_> {
    fn layout(&mut self, view: &View) -> Option<Layout> {
        let all: View = view.spread(self.code);
        let flat: Var = all.flat(self.code);
        let strides: Vars = all
            .own
            .iter()
            .map(|&index| self.code.slope(flat, index).filter(|&slope| self.code.in_sight(slope)))
            .collect::<Option<_>>()?;
        let shape: Vars = view.shape(self.code);
        for &extent in &shape {
            self.positive_int(extent);
        }
        // The reference BLAS, and those that took its loops, step through a vector with a 32-bit position.
        if let (&[extent], &[stride]) = (&shape[..], &strides[..])
            && self.code.int(stride) != Some(1)
        {
            let reach: Var = self.code.prim(Prim::Mul, &[extent, stride]);
            self.positive_int(reach);
        }
        Some(Layout { shape, strides })
    }

    /// `value` as a C `int`, which it must fit, being at least 1.
    fn positive_int(&mut self, value: Var) -> Var {
        let (less, limit) = (self.code.with(Prim::Sub, value, 1), self.code.number(i64::from(i32::MAX)));
        let fits: Var = self.code.is_below_unsigned(less, limit);
        self.tests.push(fits);
        self.code.cast(value, Scalar::I32)
    }

    fn argument(
        &mut self,
        argument: &Argument,
        routine: &Routine,
        instance: &Instance,
        operands: &[Value],
    ) -> Option<Var> {
        let value: Var = match *argument {
            Argument::Int(value) => return Some(self.code.value(Const::int(Scalar::I32, i128::from(value)))),
            Argument::Real(value) => return Some(self.code.value(instance.real(value))),
            Argument::Operand(operand) => {
                return if let Value::Scalar(value) = operands[operand] { Some(value) } else { None };
            }
            Argument::Extent(operand, axis) => self.layouts[operand].shape[axis],
            Argument::Stride(vector) => self.distance(vector, 0, None),
            Argument::Leading(matrix) => {
                let (by_rows, rows_apart) = self.lies(matrix, 0);
                let (by_columns, columns_apart) = self.lies(matrix, 1);
                let either: Var = self.code.any(&[by_rows, by_columns]);
                self.tests.push(either);
                let leading: Var = self.code.select(by_rows, rows_apart, columns_apart);
                // GSL's CBLAS and the reference one find an element by a 32-bit position from the matrix's start.
                let shape: &Vars = &self.layouts[matrix].shape;
                let lines: Var = self.code.select(by_rows, shape[0], shape[1]);
                let reach: Var = self.code.prim(Prim::Mul, &[lines, leading]);
                self.positive_int(reach);
                leading
            }
            Argument::Order(matrix) => {
                let by_rows: Var = self.lies(matrix, 0).0;
                return Some(self.pick(by_rows, ROW_MAJOR, COLUMN_MAJOR));
            }
            Argument::Transposed(matrix) => {
                let agrees: Var = self.follows_order(matrix, routine);
                return Some(self.pick(agrees, AS_IT_IS, TRANSPOSED));
            }
        };
        Some(self.positive_int(value))
    }

    /// Whether a matrix lies as the call's `order` says, which is by rows if it has none.
    fn follows_order(&mut self, matrix: usize, routine: &Routine) -> Var {
        let by_rows: Var = self.lies(matrix, 0).0;
        let ordered = (0..self.layouts.len()).find(|&other| routine.arguments.contains(&Argument::Order(other)));
        ordered.map(|other| self.lies(other, 0).0).map_or(by_rows, |order| self.code.prim(Prim::Eq, &[by_rows, order]))
    }

    fn pick(&mut self, cond: Var, a: i64, b: i64) -> Var {
        let [a, b] = [a, b].map(|code| self.code.value(Const::int(Scalar::I32, i128::from(code))));
        self.code.select(cond, a, b)
    }

    /// The stride of an axis. An axis with one position has any, so it gets `usual`, or else 1.
    fn distance(&mut self, array: usize, axis: usize, usual: Option<Var>) -> Var {
        let (extent, stride) = (self.layouts[array].shape[axis], self.layouts[array].strides[axis]);
        let (is_single, usual) = (self.code.with(Prim::Eq, extent, 1), usual.unwrap_or_else(|| self.code.number(1)));
        self.code.select(is_single, usual, stride)
    }

    /// Whether a matrix lies as whole lines along the axis other than `major`, and the distance between those.
    fn lies(&mut self, matrix: usize, major: usize) -> (Var, Var) {
        let length: Var = self.layouts[matrix].shape[1 - major];
        let (along, between) = (self.distance(matrix, 1 - major, None), self.distance(matrix, major, Some(length)));
        let tests: [Var; 2] = [self.code.with(Prim::Eq, along, 1), self.code.prim(Prim::Ge, &[between, length])];
        (self.code.all(&tests), between)
    }

    /// What the call does not tell the function about an array must be as in a dense row-major one.
    fn default_layout(&mut self, array: usize, routine: &Routine) {
        let tells = |argument: Argument| routine.arguments.contains(&argument);
        if !tells(Argument::Operand(array)) || tells(Argument::Stride(array)) {
            return;
        }
        if tells(Argument::Leading(array)) {
            if !tells(Argument::Order(array)) && !tells(Argument::Transposed(array)) {
                let agrees: Var = self.follows_order(array, routine);
                self.tests.push(agrees);
            }
            return;
        }
        let mut dense: Var = self.code.number(1);
        for axis in (0..self.layouts[array].shape.len()).rev() {
            let stride: Var = self.distance(array, axis, Some(dense));
            let is_dense: Var = self.code.prim(Prim::Eq, &[stride, dense]);
            self.tests.push(is_dense);
            dense = self.code.prim(Prim::Mul, &[dense, self.layouts[array].shape[axis]]);
        }
    }
}
