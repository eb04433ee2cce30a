//! Makes random terms that a rule's left side matches.
//!
//! Types flow down from a root type that the rule can have. Each variable becomes an input, a constant or a random
//! term (see [`super::filler`]). The terms keep the core's invariants, since rules may count on them: parts of a `join`
//! are disjoint, and a position is in range whatever the branch.

use rustc_hash::{FxHashMap, FxHashSet};

use super::values::Values;
use crate::ir::typing::Known;
use crate::ir::{Args, Const, Dag, Function, Id, Node, Op, Output, Prim, Scalar, Type};
use crate::rewrite::rules::Rule;
use crate::rewrite::rules::pattern::{Head, Pattern, Variable, attribute, with_attribute};
use crate::rewrite::rules::types::{Shape, Slot, Typing};

/// Every index is below this, and every input array has at least this many items on each axis.
pub(super) const EXTENT: i64 = 6;

/// A function whose one output has the matched term `depth` second operands down.
pub(super) struct Instance {
    pub function: Function,
    pub depth: usize,
    pub matched: Id,
}

/// What a term is wanted for.
#[derive(Clone, Copy)]
pub(super) enum Role {
    Value(Type),
    /// An array that defines just this range of its first axis.
    Part(Type, [Id; 3]),
    /// A position in this array.
    Position(Id),
    /// A position below [`EXTENT`], or an array of this rank of them.
    Places(u8),
    /// This part of a range.
    Bound(usize),
}

/// A loop around the term that is being made.
#[derive(Clone, Copy)]
pub(super) struct Around {
    pub index: Id,
    pub variable: Option<Variable>,
    pub carried: Option<Type>,
    /// The index and the test of the filter whose items the loop runs over.
    pub filter: Option<[Id; 2]>,
}

pub(super) struct Maker<'a> {
    pub rule: &'a Rule,
    typing: &'a Typing,
    pub values: &'a mut Values,
    pub function: Function,
    pub scope: Vec<Around>,
    /// How deep random terms may still be.
    pub size: u32,
    /// The terms so far that may be used again.
    pub pool: Vec<Id>,
    /// The positions that an array is known to define, where that is not all below [`EXTENT`].
    pub defined: FxHashMap<Id, [Id; 3]>,
    /// The arrays that define every position below [`EXTENT`].
    pub wide: FxHashSet<Id>,
    terms: Vec<Option<Id>>,
    operators: Vec<Option<Op>>,
    elems: FxHashMap<usize, Scalar>,
    types: FxHashMap<Slot, Type>,
}

pub(super) fn instance(rule: &Rule, typing: &Typing, values: &mut Values, size: u32) -> Option<Instance> {
    let (terms, operators) = (vec![None; rule.variables.len()], vec![None; rule.variables.len()]);
    let (function, scope, pool, defined, wide, elems, types) = Default::default();
    Maker { rule, typing, values, function, scope, size, pool, defined, wide, terms, operators, elems, types }
        .instance()
}

impl Role {
    pub fn ty(self) -> Type {
        match self {
            Role::Value(ty) | Role::Part(ty, _) => ty,
            Role::Places(rank) => Type::of_rank(Scalar::I64, rank),
            Role::Position(_) | Role::Bound(_) => Type::INDEX,
        }
    }
}

impl Maker<'_> {
    fn instance(mut self) -> Option<Instance> {
        let ty: Type = self.type_of(Some(&self.rule.left))?;
        // Loops and a branch around the term give it indices to use, and places where it must not run.
        let loops: usize =
            if self.size > 0 && ty.scalar().is_some() { self.values.pick(&[0, 0, 1, 1, 2, 3])? } else { 0 };
        for _ in 0..loops {
            self.open(None, None, None)?;
        }
        let matched: Id = self.term(Some(&self.rule.left), Role::Value(ty))?;
        let mut term: Id = matched;
        if loops > 0 {
            let indices: Vec<Id> = self.scope.iter().map(|around| around.index).collect();
            let mask: Id = self.input(Type::Array(Scalar::Bool, loops as u8), None)?;
            let test: Id = indices.iter().try_fold(mask, |array, &index| self.add(Op::Get, &[array, index]))?;
            let otherwise: Id = self.dag().value(Const::int(ty.elem()?, 0));
            term = self.add(Op::If, &[test, term, otherwise])?;
            term = indices.iter().try_rfold(term, |body, &index| self.add(Op::Build, &[index, body]))?;
        }
        self.function.outputs.push(Output { name: String::new(), term, into: None });
        let depth: usize = if loops > 0 { loops + 1 } else { 0 };
        self.function.dag.free(term).is_empty().then_some(Instance { function: self.function, depth, matched })
    }

    pub fn dag(&mut self) -> &mut Dag {
        &mut self.function.dag
    }

    pub fn add(&mut self, op: Op, args: &[Id]) -> Option<Id> {
        self.dag().try_add(Node::new(op, args)).ok()
    }

    /// One of the types that a part of the rule can have, the same for all parts that must agree.
    pub fn type_of(&mut self, part: Option<&Pattern>) -> Option<Type> {
        let Some(slot) = part.and_then(|part| self.typing.part(part)) else {
            return self.values.pick(&[Scalar::F64, Scalar::I32, Scalar::I64]).map(Type::Scalar);
        };
        if let Some(&ty) = self.types.get(&slot) {
            return Some(ty);
        }
        let drawn: Scalar = self.values.pick(&self.typing.elems(slot))?;
        let (elem, shapes) = (*self.elems.entry(slot.elem).or_insert(drawn), self.typing.shapes(slot));
        let is_low = |shape: &Shape| !matches!(shape, Shape::Tensor(3..) | Shape::Writes(3..));
        let low: Vec<Shape> = shapes.iter().copied().filter(is_low).collect();
        let ty: Type =
            match if low.is_empty() || self.values.chance(45) { shapes[0] } else { self.values.pick(&low)? } {
                Shape::Tensor(4..) | Shape::Writes(4..) => return None,
                Shape::Tensor(rank) => Type::of_rank(elem, rank),
                Shape::Writes(rank) => Type::Writes(elem, rank),
                Shape::Tuple => self.tuple_with(0, Type::Scalar(elem))?,
            };
        self.types.insert(slot, ty);
        Some(ty)
    }

    /// A tuple type that has `field` at this position, and is likely to have its type again.
    fn tuple_with(&mut self, position: usize, field: Type) -> Option<Type> {
        let others: [Type; 5] = [field, field, Type::INDEX, Type::BOOL, Type::Array(Scalar::F64, 1)];
        let count: usize = self.values.rng.usize(2..=4).max(position + 1);
        let fields = (0..count).map(|k| if k == position { Some(field) } else { self.values.pick(&others) });
        (count <= 16).then(|| fields.collect::<Option<Vec<Type>>>())?.map(|fields| Type::tuple(&fields))
    }

    /// A term that `pattern` matches, or without one any term.
    pub fn term(&mut self, pattern: Option<&Pattern>, role: Role) -> Option<Id> {
        match pattern {
            None | Some(Pattern::Rest(_)) => self.filler(role),
            Some(Pattern::Variable(variable)) => self.variable(*variable, role),
            Some(Pattern::Literal(literal)) => literal.at(role.ty().scalar()?).map(|value| self.dag().value(value)),
            Some(Pattern::As(variable, inner)) => {
                self.terms[*variable] = Some(self.term(Some(inner), role)?);
                self.terms[*variable]
            }
            Some(Pattern::Scaled(factor, inner)) if self.values.rng.bool() => {
                let factors: [Id; 2] = [self.variable(*factor, role)?, self.term(Some(inner), role)?];
                self.add(Op::Prim(Prim::Mul), &factors)
            }
            Some(Pattern::Scaled(_, inner)) => self.term(Some(inner), role),
            Some(Pattern::Form(head, args)) => {
                let op: Op = self.operator(*head, role.ty(), args.len())?;
                self.form(op, role, args)
            }
            Some(Pattern::Index(..) | Pattern::Built(..)) => None,
        }
    }

    fn variable(&mut self, variable: Variable, role: Role) -> Option<Id> {
        if self.terms[variable].is_none() {
            let (rule, scope) = (self.rule, self.scope.clone());
            self.scope.retain(|around| around.variable.is_none_or(|index| !rule.keeps_apart(variable, index)));
            self.terms[variable] = self.stand_in(variable, role);
            self.scope = scope;
        }
        self.terms[variable]
    }

    /// An operator that a head matches, with so many operands and a result of this type.
    fn operator(&mut self, head: Head, ty: Type, count: usize) -> Option<Op> {
        let (sample, variable): (Option<Op>, Variable) = match head {
            Head::Op(op) => return Some(op),
            Head::Operator(variable) => (None, variable),
            Head::Family(sample, variable) => (Some(sample), variable),
        };
        if let Some(bound) = self.operators[variable] {
            return sample.map_or(Some(bound), |sample| with_attribute(sample, bound));
        }
        let elem: Scalar = ty.elem().unwrap_or(Scalar::I64);
        let prims =
            |keep: &dyn Fn(Prim) -> bool| Prim::ALL.iter().copied().filter(|&prim| keep(prim)).collect::<Vec<Prim>>();
        let gives = |prim: Prim| prim.result(elem) == Some(elem) || (elem == Scalar::Bool && prim.compares());
        let op: Op = match sample {
            None if count == 1 && self.values.chance(30) => Op::Convert(elem),
            None => Op::Prim(self.values.pick(&prims(&|prim| prim.arity() == count && gives(prim)))?),
            Some(Op::Convert(_)) => Op::Convert(elem),
            Some(Op::Field(_)) => Op::Field(self.values.rng.u32(..3)),
            Some(Op::Extent(_)) => Op::Extent(self.values.pick(&[0, 0, 1])?),
            Some(Op::Skip(_)) => Op::Skip(ty),
            Some(Op::Fold(_)) if self.values.chance(30) => {
                Op::Fold(self.values.pick(&prims(&|prim| prim.arity() == 2 && !prim.is_libm() && gives(prim)))?)
            }
            Some(sample) => {
                with_attribute(sample, Op::Prim(self.values.pick(&prims(&|prim| prim.identity(elem).is_some()))?))?
            }
        };
        self.operators[variable] = Some(attribute(op).unwrap_or(op));
        Some(op)
    }

    /// Enters a loop over `range`, or over any. An index that the rule has bound before is the same again.
    fn open(&mut self, pattern: Option<&Pattern>, range: Option<[Id; 3]>, carried: Option<Type>) -> Option<Id> {
        let variable: Option<Variable> =
            if let Some(Pattern::Variable(variable)) = pattern { Some(*variable) } else { None };
        let (index, filter): (Id, Option<[Id; 2]>) = match variable.and_then(|variable| self.terms[variable]) {
            Some(index) => (index, None),
            None => {
                let (range, filter) = range.map(|range| (range, None)).or_else(|| self.range(variable))?;
                let op: Op = self.dag().fresh_index();
                (self.add(op, &range)?, filter)
            }
        };
        variable.into_iter().for_each(|variable| self.terms[variable] = Some(index));
        self.scope.push(Around { index, variable, carried, filter });
        Some(index)
    }

    /// A term with this operator. Operands that `patterns` leaves open are random.
    pub fn form(&mut self, op: Op, role: Role, patterns: &[Pattern]) -> Option<Id> {
        let (ty, outside) = (role.ty(), self.scope.len());
        let is_open: bool = patterns.last().is_none_or(|last| matches!(last, Pattern::Rest(_)));
        let count: usize = match (op, ty) {
            _ if !is_open => patterns.len(),
            (Op::Tuple, Type::Tuple(fields)) => fields.len(),
            (Op::Put | Op::Bucket(_) | Op::Paste, Type::Writes(_, rank)) | (Op::Shaped, Type::Array(_, rank)) => {
                1 + usize::from(rank)
            }
            (Op::Stack | Op::Then, _) => self.values.rng.usize(1..=3).max(patterns.len()),
            _ => op.arity().0.max(patterns.len().saturating_sub(1)),
        };
        let part: Option<[Id; 3]> = if let Role::Part(_, range) = role { Some(range) } else { None };
        let halves: Option<[[Id; 3]; 3]> = if op == Op::Join { Some(self.halves(part)?) } else { None };
        let mut args: Args = Args::new();
        for k in 0..count {
            let pattern: Option<&Pattern> = patterns.get(k);
            args.push(match halves {
                _ if op.binder() == Some(k) => self.open(pattern, part, (op == Op::Loop).then_some(ty))?,
                Some(halves) => self.term(pattern, Role::Part(ty, halves[k]))?,
                None if op == Op::Shaped && k > 0 && is_open => self.dag().extent(args[0], k - 1),
                None => self.operand(op, role, &args, patterns).and_then(|role| self.term(pattern, role))?,
            });
        }
        self.scope.truncate(outside);
        let term: Id = self.add(op, &args).filter(|&term| self.function.dag.ty(term) == ty)?;
        match op {
            Op::Build => self.note_range(term, self.function.dag[args[0]].range()),
            Op::Paste if args.iter().any(|&arg| self.function.dag.shape(arg) != self.function.dag.shape(args[0])) => {
                return None;
            }
            Op::Join => self.note_range(term, halves?[2]),
            Op::Update | Op::Scatter | Op::Get | Op::Shaped if self.wide.contains(&args[0]) => {
                self.wide.insert(term);
            }
            Op::If if args[1..].iter().all(|arm| self.wide.contains(arm)) => _ = self.wide.insert(term),
            _ => {}
        }
        Some(term)
    }

    fn note_range(&mut self, array: Id, range: [Id; 3]) {
        self.defined.insert(array, range);
    }

    /// Two disjoint ranges, and the range that they make up.
    fn halves(&mut self, whole: Option<[Id; 3]>) -> Option<[[Id; 3]; 3]> {
        let whole @ [lo, hi, step] = whole.unwrap_or_else(|| self.whole_range());
        if self.dag().int(step) == Some(1) && self.values.chance(70) {
            let cut: Id = self.filler(Role::Bound(1))?;
            let cut: Id = self.add(Op::Prim(Prim::Min), &[cut, hi])?;
            let cut: Id = self.add(Op::Prim(Prim::Max), &[cut, lo])?;
            let end: Id = self.add(Op::Prim(Prim::Min), &[cut, hi])?;
            return Some([[lo, end, step], [cut, hi, step], whole]);
        }
        let (next, twice) = (self.add(Op::Prim(Prim::Add), &[lo, step])?, 2 * self.dag().int(step)?);
        let twice: Id = self.dag().number(twice);
        Some([[lo, hi, twice], [next, hi, twice], whole])
    }

    pub fn whole_range(&mut self) -> [Id; 3] {
        [0, EXTENT, 1].map(|bound| self.dag().number(bound))
    }

    /// The role of the next operand of a form, after `earlier`.
    fn operand(&mut self, op: Op, role: Role, earlier: &[Id], patterns: &[Pattern]) -> Option<Role> {
        let (ty, k) = (role.ty(), earlier.len());
        let first: Option<Type> = earlier.first().map(|&first| self.function.dag.ty(first));
        Some(Role::Value(match (op, k, ty) {
            (Op::Prim(prim), ..) if prim.compares() => first.or_else(|| self.type_of(patterns.first()))?,
            (Op::Convert(_) | Op::Extent(_), ..) | (Op::Require, 2.., _) => self.type_of(patterns.get(k))?,
            (Op::If | Op::Require, 0, _) | (Op::Loop, 2, _) | (Op::Collect, 1, _) => Type::BOOL,
            (Op::Tuple, _, Type::Tuple(fields)) => *fields.get(k)?,
            (Op::Field(position), ..) => self.tuple_with(position as usize, ty)?,
            (Op::Build, _, Type::Array(_, rank)) if matches!(role, Role::Places(_)) => {
                return Some(Role::Places(rank - 1));
            }
            (Op::Build | Op::Stack | Op::Collect, _, Type::Array(elem, rank)) => Type::of_rank(elem, rank - 1),
            (Op::Get, 0, _) => ty.tensor().map(|(elem, rank)| Type::Array(elem, rank + 1))?,
            (Op::Get, ..) => return Some(Role::Position(earlier[0])),
            (Op::Checked, 1.., _) => return Some(Role::Bound(k - 1)),
            (Op::Shaped, 1.., _) => Type::INDEX,
            (Op::Update, 1, _) => return self.range(None).map(|(range, _)| Role::Part(ty, range)),
            (Op::Put | Op::Bucket(_), 0, _) => Type::Scalar(ty.elem()?),
            (Op::Paste, 0, _) => Type::Array(ty.elem()?, self.values.pick(&[1, 1, 2])?),
            (Op::Put | Op::Bucket(_) | Op::Paste, ..) => return Some(Role::Places(first?.rank() as u8)),
            (Op::Scatter, 1, Type::Array(elem, rank)) => Type::Writes(elem, rank),
            (Op::Routine(routine), ..) => {
                routine.instances.iter().find(|instance| Some(instance.elem()) == ty.elem())?.meaning.params[k].ty()
            }
            (Op::Call(..) | Op::Print(_), ..) => return None,
            _ => ty,
        }))
    }
}
