//! The statements of each kind of step.

use super::arrays::{Vars, View};
use super::{Emitter, Value};
use crate::cover::{Action, Goal, Step};
use crate::ir::{Const, Fault, Op, Prim, Scalar, Type, output};
use crate::schedule::code::{Code, Range, Scope};
use crate::schedule::loops::{Block, Expr, Foreign, POINTER, Stmt, Var};

impl Emitter<'_, '_> {
    pub(super) fn value(&mut self, step: usize) -> Value {
        match self.cover.steps[step].action {
            Action::Op(Op::Const(value)) => Value::Scalar(self.code().value(value)),
            _ => self.values[step].clone().expect("operands are emitted first"),
        }
    }

    pub(super) fn scalar(&mut self, step: usize) -> Var {
        self.value(step).scalar()
    }

    fn scalars(&mut self, steps: &[usize]) -> Vars {
        steps.iter().map(|&step| self.scalar(step)).collect()
    }

    pub(super) fn view(&mut self, step: usize) -> View {
        self.value(step).array().clone()
    }

    fn extents(&mut self, steps: &[usize]) -> Vars {
        self.scalars(steps).into_iter().map(|extent| self.code().with(Prim::Max, extent, 0)).collect()
    }

    /// Emits a step that gives a value or a view.
    pub(super) fn compute(&mut self, at: usize) -> Value {
        let step: &Step = &self.cover.steps[at];
        let (operands, elem): (&[usize], Scalar) = (&step.operands, step.ty.elem().unwrap_or(Scalar::I64));
        let op: Op = match step.action {
            Action::Op(op) => op,
            Action::Select => {
                let [cond, a, b] = [0, 1, 2].map(|k| self.scalar(operands[k]));
                return Value::Scalar(self.code().define(Expr::Select { cond, a, b, counted: true }, elem, false));
            }
            Action::Allocate => {
                let extents: Vars = self.extents(&operands[1..]);
                let array: View = self.shared.allocate(elem, extents, step.site);
                self.act(operands[0], &array);
                return self.own(Value::Array(array));
            }
            // Positions are a view of nothing, with the position as its one step of path.
            _ if step.goal == Goal::Places => {
                return Value::Array(View { path: self.scalars(operands), ..View::whole(usize::MAX, Vars::new()) });
            }
            _ => return self.value(operands[0]),
        };
        match op {
            Op::Param(..) | Op::Carried(_) => self.value(at),
            Op::Table(position, ty) => self.table(position, ty),
            Op::Prim(prim) => Value::Scalar(self.arithmetic(prim, step)),
            Op::Convert(to) => {
                let from: Var = self.scalar(operands[0]);
                Value::Scalar(self.code().define(Expr::Convert(from), to, false))
            }
            Op::Tuple => Value::Tuple(operands.iter().map(|&field| self.value(field)).collect()),
            Op::Field(k) => match self.value(operands[0]) {
                Value::Tuple(mut fields) => fields.swap_remove(k as usize),
                _ => unreachable!("the operand is typed as a tuple"),
            },
            Op::Get => {
                let (array, position) = (self.view(operands[0]), self.scalar(operands[1]));
                let part: View = array.select(self.code(), position);
                if step.goal == Goal::View { Value::Array(part) } else { Value::Scalar(self.shared.load(&part)) }
            }
            Op::Extent(axis) => Value::Scalar(self.view(operands[0]).shape(self.code())[axis as usize]),
            Op::Shaped => {
                let (array, extents) = (self.view(operands[0]), self.extents(&operands[1..]));
                if !array.is_whole() {
                    return Value::Array(array);
                }
                let array: View = View { extents, ..array };
                self.shared.note_size(&array);
                Value::Array(array)
            }
            Op::Checked => {
                let [position, lo, hi, stride] = [0, 1, 2, 3].map(|k| self.scalar(operands[k]));
                let range: Range = Range { lo, hi, step: self.code().int(stride).unwrap_or(1) };
                self.code().check_range(position, range, step.site);
                Value::Scalar(position)
            }
            Op::Require => {
                self.require(step);
                self.value(operands[1])
            }
            Op::If => self.branch(at),
            Op::Build => self.strided(at),
            Op::Reduce(prim) | Op::Fold(prim) => Value::Scalar(self.accumulate(at, prim)),
            Op::Collect => self.collect(at),
            Op::Print(format) => Value::Scalar(self.print(format, step)),
            Op::Loop => self.iterate(at),
            Op::Update | Op::Scatter => self.overwrite(operands[0], operands[1]),
            Op::Call(procedure, ty) => self.call(procedure, ty, step),
            Op::Routine(routine) => {
                Value::Scalar(self.routine(routine, step, None).expect("the routine gives a scalar"))
            }
            op => unreachable!("no production emits `{}` as a value", op.name()),
        }
    }

    fn table(&mut self, position: u32, ty: Type) -> Value {
        let position: u32 = self.first_table + position;
        let mut vars: Vec<Var> = vec![self.code().define(Expr::Table(position), POINTER, true)];
        let shape: &[usize] = self.shared.setting.tables[position as usize].shape();
        vars.extend(shape.iter().map(|&extent| self.shared.code.number(extent as i64)));
        self.shared.gather(ty, &mut vars.into_iter())
    }

    fn arithmetic(&mut self, prim: Prim, step: &Step) -> Var {
        let args: Vars = self.scalars(&step.operands);
        self.apply(prim, &args, step)
    }

    pub(super) fn apply(&mut self, prim: Prim, args: &[Var], step: &Step) -> Var {
        let ty: Scalar = self.code().ty(args[0]);
        if matches!(prim, Prim::Div | Prim::Rem) && ty.is_int() {
            let zero: Var = self.code().value(Const::int(ty, 0));
            let holds: Var = self.code().prim(Prim::Ne, &[args[1], zero]);
            self.code().check(holds, Fault::Zero, step.site, Vec::new());
        }
        self.code().compute(prim, args)
    }

    pub(super) fn require(&mut self, step: &Step) {
        let (holds, shown) = (self.scalar(step.operands[0]), self.scalars(&step.operands[2..]));
        self.code().check(holds, Fault::Require, step.site, shown.into_vec());
    }

    fn call(&mut self, procedure: u32, ty: Type, step: &Step) -> Value {
        let mut args: Vec<Var> = Vec::new();
        for &operand in &step.operands {
            match self.value(operand) {
                Value::Array(array) => {
                    let all: View = array.spread(self.code());
                    args.push(self.shared.access(&all, false, false).0);
                    args.extend(array.extents);
                }
                scalar => args.push(scalar.scalar()),
            }
        }
        let mut results: Vec<Var> = Vec::new();
        let value: Value = self.shared.fresh(ty, &mut results);
        self.code().push(Stmt::Call { procedure, args, results, site: step.site });
        self.shared.barriers += 1;
        self.own(value)
    }

    fn print(&mut self, format: &str, step: &Step) -> Var {
        let (operands, position) = (self.scalars(&step.operands), self.shared.setting.formats[format]);
        let code: &mut Code = self.code();
        let mut args: Vec<Var> = vec![operands[0], code.define(Expr::Table(position), POINTER, true)];
        args.push(code.number(format.len() as i64));
        for ty in [Scalar::I64, Scalar::F64] {
            args.push(match operands.get(1).filter(|&&value| code.ty(value).is_float() == ty.is_float()) {
                Some(&value) if code.ty(value) == ty => value,
                Some(&value) => code.cast(value, ty),
                None => code.value(Const::int(ty, 0)),
            });
        }
        let (token, symbol) = (code.fresh(output::TOKEN), output::PRINT_SYMBOL.to_owned());
        code.push(Stmt::Foreign(Box::new(Foreign { symbol, family: "print".to_owned(), args, result: Some(token) })));
        self.shared.barriers += 1;
        token
    }

    /// Emits a `fill` or some `writes`, which go to `target`.
    pub(super) fn act(&mut self, at: usize, target: &View) {
        let step: &Step = &self.cover.steps[at];
        let operands: &[usize] = &step.operands;
        match step.action {
            Action::Store => {
                let value: Var = self.scalar(operands[0]);
                self.shared.store(target, value);
            }
            Action::Copy => {
                let source: View = self.view(operands[0]);
                self.shared.copy(&source, target);
            }
            Action::Scatter => {
                let arrays: Vec<View> = operands.iter().map(|&array| self.view(array)).collect();
                self.shared.for_each(&arrays, false, &mut |shared, elements| {
                    let loaded: Vars = elements.iter().map(|element| shared.load(element)).collect();
                    shared.store(&View { path: loaded[1..].into(), ..target.clone() }, loaded[0]);
                });
            }
            Action::Op(Op::Put) => {
                let (value, path) = (self.scalar(operands[0]), self.scalars(&operands[1..]));
                self.shared.store(&View { path, ..target.clone() }, value);
            }
            Action::Op(Op::Bucket(prim)) => {
                let (value, path) = (self.scalar(operands[0]), self.scalars(&operands[1..]));
                let cell: View = View { path, ..target.clone() };
                let old: Var = self.shared.load(&cell);
                let new: Var = self.code().compute(prim, &[old, value]);
                self.shared.store(&cell, new);
                self.shared.accesses.iter_mut().rev().take(2).for_each(|access| access.bucket = Some(prim));
            }
            Action::Op(Op::Skip(_)) => {}
            Action::Op(Op::Paste) => {
                let own: Vars = self.view(operands[1]).own;
                let mut place = |&step: &usize| {
                    own.iter().fold(self.view(step), |places, &index| places.select(self.code(), index)).path[0]
                };
                let path: Vars = operands[1..].iter().map(&mut place).collect();
                self.act(operands[0], &View { path, own, ..target.clone() });
            }
            Action::Op(Op::Join | Op::Then) => operands.iter().for_each(|&part| self.act(part, target)),
            Action::Op(Op::Stack) => {
                for (position, &item) in (0..).zip(operands) {
                    let position: Var = self.code().number(position);
                    let part: View = target.select(self.code(), position);
                    self.act(item, &part);
                }
            }
            Action::Op(Op::Shaped) => self.act(operands[0], target),
            Action::Op(Op::Require) => {
                self.require(step);
                self.act(operands[1], target);
            }
            Action::Op(Op::If) => {
                let (cond, regions) = (self.scalar(operands[0]), self.parts(at));
                let [then, otherwise]: [Block; 2] = [0, 1].map(|arm| {
                    self.code().enter(Scope::Arm(Some((cond, arm == 0))));
                    self.region(regions[arm], Vec::new(), |emitter| emitter.act(operands[1 + arm], target));
                    self.code().close(Vec::new())
                });
                self.code().branch(cond, then, otherwise, true);
            }
            Action::Op(Op::Build | Op::Each) => self.repeat(at, target),
            Action::Op(Op::Routine(routine)) => drop(self.routine(routine, step, Some(target))),
            action => unreachable!("no production emits `{}` into an array", action.name()),
        }
    }
}
