//! Finds what a loop carries needlessly: values that keep what they start with, and values that equal one another.
//!
//! Saturation cannot see these, because each holds only if it held in the iteration before. So this assumes the best,
//! numbers the body's values under that assumption, and gives up what the next values contradict until none do. A branch
//! whose test is then a constant has only one arm, and inner loops are solved the same way, so all three findings help
//! one another. Nothing is added to the graph.

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};
use smallvec::SmallVec;

use super::{Graph, Query};
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Node, Op, Prim, Scalar, Type, convert};

/// How many values one loop's analysis may number, with those of the loops in it.
const FUEL: usize = 20_000;

/// What one field of a loop's state is in every iteration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Carry {
    /// What it starts with.
    Initial,
    /// The same as the field at this position, which is the first of those that are.
    Like(usize),
}

/// Values with one number are equal.
type Number = usize;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Value {
    /// A class that no assumption changes.
    Class(Id),
    Form(Op, SmallVec<[Number; 4]>),
}

/// A loop that is being solved: its level, what it is assumed to carry, and the numbers that rest on that.
struct Frame {
    level: u32,
    carried: Number,
    numbers: FxHashMap<Id, Number>,
}

struct Numbering<'a> {
    graph: &'a Graph,
    values: IndexSet<Value, FxBuildHasher>,
    frames: Vec<Frame>,
    outside: FxHashMap<Id, Number>,
    fuel: usize,
}

/// One answer for each field of the state of a `loop`, or for the state itself if it is no tuple.
pub(crate) fn carries(graph: &Graph, repeated: &Node) -> Option<Vec<Carry>> {
    let (values, frames, outside) = Default::default();
    Numbering { graph, values, frames, outside, fuel: FUEL }.solve(repeated).map(|(carries, _)| carries)
}

impl Numbering<'_> {
    fn form(&mut self, op: Op, args: &[Number]) -> Number {
        self.values.insert_full(Value::Form(op, args.into())).0
    }

    fn constant(&self, number: Number) -> Option<Const> {
        if let Value::Form(Op::Const(value), _) = self.values[number] { Some(value) } else { None }
    }

    fn fields(&mut self, whole: Number, ty: Type) -> Option<Vec<Number>> {
        let Type::Tuple(types) = ty else { return Some(vec![whole]) };
        (0..types.len() as u32).map(|k| self.field(k, whole)).collect()
    }

    fn field(&mut self, k: u32, whole: Number) -> Option<Number> {
        self.fuel = self.fuel.checked_sub(1)?;
        Some(match self.values[whole].clone() {
            Value::Form(Op::Tuple, fields) => fields[k as usize],
            Value::Form(Op::If, args) => {
                let arms: [Number; 3] = [args[0], self.field(k, args[1])?, self.field(k, args[2])?];
                self.simplified(Op::If, &arms)
            }
            _ => self.form(Op::Field(k), &[whole]),
        })
    }

    /// The state whose fields are as `carries` say, where a field that is like no earlier one is one of `source`.
    fn state(&mut self, carries: &[Carry], inits: &[Number], source: Number, ty: Type) -> Number {
        let field = |(carry, &init): (&Carry, &Number)| match carry {
            Carry::Initial => init,
            Carry::Like(first) => self.form(Op::Field(*first as u32), &[source]),
        };
        let fields: Vec<Number> = carries.iter().zip(inits).map(field).collect();
        if matches!(ty, Type::Tuple(_)) { self.form(Op::Tuple, &fields) } else { fields[0] }
    }

    /// What the loop carries, and its result.
    fn solve(&mut self, repeated: &Node) -> Option<(Vec<Carry>, Number)> {
        let [init, index, test, next] = repeated.args[..] else { return None };
        let (ty, level) = (self.graph.ty(init), self.graph.free(index).level());
        let start: Number = self.number(init)?;
        let (inits, counter) = (self.fields(start, ty)?, self.number(index)?);
        let (mut carries, variable) = (vec![Carry::Initial; inits.len()], self.form(Op::Carried(ty), &[counter]));
        loop {
            let carried: Number = self.state(&carries, &inits, variable, ty);
            self.frames.push(Frame { level, carried, numbers: FxHashMap::default() });
            let goes_on: Number = self.number(test)?;
            let after: Number =
                if self.constant(goes_on).is_some_and(|it| !it.is_true()) { carried } else { self.number(next)? };
            self.frames.pop();
            let nexts: Vec<Number> = self.fields(after, ty)?;
            let mut firsts: FxHashMap<(Option<usize>, Number, Number), usize> = FxHashMap::default();
            let revise = |k: usize| match carries[k] {
                Carry::Initial if nexts[k] == inits[k] => Carry::Initial,
                Carry::Initial => Carry::Like(*firsts.entry((None, inits[k], nexts[k])).or_insert(k)),
                Carry::Like(first) => Carry::Like(*firsts.entry((Some(first), inits[k], nexts[k])).or_insert(k)),
            };
            let revised: Vec<Carry> = (0..inits.len()).map(revise).collect();
            if revised == carries {
                let whole: Number = self.form(Op::Loop, &[start, counter, carried, goes_on, after]);
                let result: Number = self.state(&carries, &inits, whole, ty);
                return Some((carries, result));
            }
            carries = revised;
        }
    }

    fn number(&mut self, id: Id) -> Option<Number> {
        let (graph, id) = (self.graph, self.graph.find(id));
        let (node, level) = (graph.best(id), graph.free(id).level());
        // The innermost frame whose assumption can bear on it.
        let frame: Option<usize> = self.frames.iter().rposition(|frame| frame.level <= level);
        if let Some(&number) = frame.map_or(&self.outside, |at| &self.frames[at].numbers).get(&id) {
            return Some(number);
        }
        self.fuel = self.fuel.checked_sub(1)?;
        let assumed = || self.frames.iter().rfind(|frame| frame.level == level).map(|frame| frame.carried);
        let number: Number = match node.op {
            Op::Shaped => self.number(node.args[0])?,
            Op::Require if frame.is_some() => self.number(node.args[1])?,
            Op::Carried(_) if frame.is_some() && assumed().is_some() => assumed()?,
            _ if (frame.is_none() || node.op == Op::Iota) && !matches!(node.op, Op::Const(_) | Op::Tuple) => {
                self.values.insert_full(Value::Class(id)).0
            }
            Op::Loop => self.solve(node)?.1,
            Op::Field(k) => self.number(node.args[0]).and_then(|whole| self.field(k, whole))?,
            op => {
                let mut args: SmallVec<[Number; 4]> = SmallVec::new();
                for (k, &arg) in node.args.iter().enumerate() {
                    let is_unreachable: bool =
                        op == Op::If && k > 0 && self.constant(args[0]).is_some_and(|it| it.is_true() != (k == 1));
                    args.push(if is_unreachable { args[0] } else { self.number(arg)? });
                }
                self.simplified(op, &args)
            }
        };
        frame.map_or(&mut self.outside, |at| &mut self.frames[at].numbers).insert(id, number);
        Some(number)
    }

    fn simplified(&mut self, op: Op, args: &[Number]) -> Number {
        let mut args: SmallVec<[Number; 4]> = args.into();
        if op.commutes() {
            args.sort_by_key(|&arg| (self.constant(arg).is_some(), arg));
        }
        let values: Option<SmallVec<[Const; 4]>> = args.iter().map(|&arg| self.constant(arg)).collect();
        let last: Option<Const> = args.last().and_then(|&last| self.constant(last));
        let folded: Option<Const> = match (op, values, last) {
            (Op::If, ..) => match self.constant(args[0]) {
                Some(test) => return args[if test.is_true() { 1 } else { 2 }],
                None if args[1] == args[2] => return args[1],
                None => None,
            },
            (Op::Prim(prim), Some(values), _) => prim.apply(&values),
            (Op::Convert(to), Some(values), _) => Some(convert(values[0], to)),
            (Op::Prim(prim), _, Some(last)) if Some(last) == neutral(prim, last.ty) => return args[0],
            (Op::Prim(Prim::Mul | Prim::And), _, Some(last)) if last.bits == 0 && !last.ty.is_float() => Some(last),
            (Op::Prim(Prim::Or), _, Some(last)) if last == Const::bool(true) => Some(last),
            _ => None,
        };
        match folded {
            Some(value) => self.form(Op::Const(value), &[]),
            None => self.form(op, &args),
        }
    }
}

/// The second operand with which an operator gives every first one back, bit for bit.
pub(crate) fn neutral(prim: Prim, ty: Scalar) -> Option<Const> {
    match prim {
        Prim::Add if ty.is_float() => Some(Const::float(ty, -0.0)),
        Prim::Sub => Some(Const::int(ty, 0)),
        Prim::Min | Prim::Max if ty.is_float() => None,
        _ => prim.identity(ty),
    }
}
