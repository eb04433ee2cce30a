//! Infers the types at which a rule can apply, and so finds a rule that applies at none.
//!
//! Each term of a rule gets a set of element types and a set of forms, which its operators narrow. Tuples are not
//! looked into.

use rustc_hash::FxHashMap;

use super::Rule;
use super::pattern::{Head, Kind, Pattern, Variable};
use super::vocabulary::{Builder, Condition, Test};
use crate::ir::{Op, RANK_LIMIT, Routine, Scalar, output};

/// A set of forms has a bit for each rank of a scalar or an array, then one for each rank of writes, then `TUPLE`.
const WRITES_SHIFT: u32 = RANK_LIMIT as u32 + 1;
const SCALAR: u64 = 1;
const TENSOR: u64 = (1 << WRITES_SHIFT) - 1;
const ARRAY: u64 = TENSOR & !SCALAR;
const WRITES: u64 = ARRAY << WRITES_SHIFT;
const TUPLE: u64 = 1 << (2 * WRITES_SHIFT);
const ANY: u64 = u64::MAX;

/// The two sets of a term, by their positions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Slot {
    pub elem: usize,
    pub form: usize,
}

/// What a term may be, apart from its elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Tensor(u8),
    Writes(u8),
    Tuple,
}

/// Why a rule has no type.
#[derive(Debug)]
pub(crate) struct Mismatch {
    pub place: Place,
    /// The operator or the condition that is to blame, if the sides themselves do not disagree.
    pub word: Option<&'static str>,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Place {
    Left,
    Right,
    Condition(usize),
}

pub(crate) struct Typing {
    /// A union-find over sets. Only a root's set counts.
    parents: Vec<usize>,
    sets: Vec<u64>,
    /// The first set is the second, shifted so far.
    shifts: Vec<(usize, usize, u32)>,
    variables: Vec<Slot>,
    /// By the address of a part of the rule.
    parts: FxHashMap<*const Pattern, Slot>,
    place: Place,
}

fn those(keep: impl Fn(Scalar) -> bool) -> u64 {
    Scalar::ALL.into_iter().filter(|&ty| keep(ty)).fold(0, |set, ty| set | 1 << ty as u32)
}

fn only(ty: Scalar) -> u64 {
    1 << ty as u32
}

impl Typing {
    pub fn of(rule: &Rule) -> Result<Typing, Mismatch> {
        let (parents, sets, shifts, variables) = Default::default();
        let mut typing: Typing =
            Typing { parents, sets, shifts, variables, parts: Default::default(), place: Place::Left };
        for declared in &rule.variables {
            let is_index: bool = declared.binds || declared.kind == Kind::Position;
            let slot: Slot = if is_index { typing.scalar(only(Scalar::I64)) } else { typing.slot(ANY, ANY) };
            typing.variables.push(slot);
        }
        let left: Slot = typing.term(&rule.left)?;
        if let Some(root) = rule.root {
            typing.expect(left, typing.variables[root], "as")?;
        }
        typing.place = Place::Right;
        let right: Slot = typing.term(&rule.right)?;
        let sides: [String; 2] = [left, right].map(|side| typing.describe(side));
        if !typing.unify(left, right) {
            return Err(
                typing.mismatch(None, format!("the left side is {}, but the right side is {}", sides[0], sides[1]))
            );
        }
        for (k, condition) in rule.conditions.iter().enumerate() {
            typing.place = Place::Condition(k);
            typing.condition(condition)?;
        }
        Ok(typing)
    }

    /// The slot of a part of the very rule that was typed.
    pub fn part(&self, part: &Pattern) -> Option<Slot> {
        self.parts
            .get(&std::ptr::from_ref(part))
            .map(|slot| Slot { elem: self.root(slot.elem), form: self.root(slot.form) })
    }

    pub fn elems(&self, slot: Slot) -> Vec<Scalar> {
        Scalar::ALL.into_iter().filter(|&ty| self.sets[self.root(slot.elem)] & only(ty) != 0).collect()
    }

    /// Lower ranks come first.
    pub fn shapes(&self, slot: Slot) -> Vec<Shape> {
        let has = |bits: u64| self.sets[self.root(slot.form)] & bits != 0;
        let tensors = (0..=RANK_LIMIT).filter(|rank| has(1 << rank)).map(Shape::Tensor);
        let writes = (1..=RANK_LIMIT).filter(|&rank| has(1 << (WRITES_SHIFT + u32::from(rank)))).map(Shape::Writes);
        tensors.chain(writes).chain(has(TUPLE).then_some(Shape::Tuple)).collect()
    }

    fn root(&self, mut set: usize) -> usize {
        while self.parents[set] != set {
            set = self.parents[set];
        }
        set
    }

    fn set(&mut self, members: u64) -> usize {
        self.parents.push(self.sets.len());
        self.sets.push(members);
        self.sets.len() - 1
    }

    fn slot(&mut self, elems: u64, forms: u64) -> Slot {
        Slot { elem: self.set(elems & those(|_| true)), form: self.set(forms & (TENSOR | WRITES | TUPLE)) }
    }

    fn scalar(&mut self, elems: u64) -> Slot {
        self.slot(elems, SCALAR)
    }

    /// A slot with the elements of another, and these forms.
    fn like(&mut self, other: Slot, forms: u64) -> Slot {
        Slot { elem: other.elem, form: self.set(forms) }
    }

    /// A slot with the elements of `lower`, whose form is that of `lower` shifted.
    fn above(&mut self, lower: Slot, shift: u32, forms: u64) -> Slot {
        let upper: Slot = self.like(lower, forms);
        self.shifts.push((upper.form, lower.form, shift));
        upper
    }

    /// Says whether the two can have one type.
    fn unify(&mut self, a: Slot, b: Slot) -> bool {
        let mut has_members: bool = true;
        for (a, b) in [(a.elem, b.elem), (a.form, b.form)] {
            let (a, b) = (self.root(a).min(self.root(b)), self.root(a).max(self.root(b)));
            (self.parents[b], self.sets[a]) = (a, self.sets[a] & self.sets[b]);
            has_members &= self.sets[a] != 0;
        }
        let mut is_settled: bool = false;
        while has_members && !std::mem::replace(&mut is_settled, true) {
            for &(upper, lower, shift) in &self.shifts {
                let (upper, lower) = (self.root(upper), self.root(lower));
                let before: (u64, u64) = (self.sets[upper], self.sets[lower]);
                self.sets[upper] &= self.sets[lower] << shift;
                self.sets[lower] &= self.sets[upper] >> shift;
                is_settled &= before == (self.sets[upper], self.sets[lower]);
                has_members &= self.sets[lower] != 0;
            }
        }
        has_members
    }

    fn mismatch(&self, word: Option<&'static str>, message: String) -> Mismatch {
        Mismatch { place: self.place, word, message }
    }

    fn expect(&mut self, given: Slot, wanted: Slot, word: &'static str) -> Result<(), Mismatch> {
        let before: [[u64; 2]; 2] = [given, wanted].map(|slot| self.members(slot));
        if self.unify(given, wanted) {
            return Ok(());
        }
        let [given, wanted] = before.map(describe);
        Err(self.mismatch(Some(word), format!("`{word}` needs {wanted} here, but is given {given}")))
    }

    fn members(&self, slot: Slot) -> [u64; 2] {
        [slot.elem, slot.form].map(|set| self.sets[self.root(set)])
    }

    fn describe(&self, slot: Slot) -> String {
        describe(self.members(slot))
    }

    fn variable(&self, variable: Variable) -> Slot {
        self.variables[variable]
    }

    fn term(&mut self, pattern: &Pattern) -> Result<Slot, Mismatch> {
        let slot: Slot = match pattern {
            Pattern::Variable(variable) => self.variable(*variable),
            Pattern::Rest(_) => self.slot(ANY, ANY),
            Pattern::Literal(literal) => self.scalar(those(|ty| literal.at(ty).is_some())),
            Pattern::As(variable, inner) | Pattern::Scaled(variable, inner) => {
                let slot: Slot = self.term(inner)?;
                self.expect(slot, self.variable(*variable), "as")?;
                slot
            }
            Pattern::Index(variable, range) => {
                let index: Slot = self.variable(*variable);
                self.operands("index", &range[..], &[index])?;
                index
            }
            Pattern::Form(head, args) => {
                let (wanted, result) = self.signature(*head, args);
                self.operands(head.op().map_or("the operator", Op::name), args, &wanted)?;
                result
            }
            Pattern::Built(builder, args) => {
                let (any, index) = (self.slot(ANY, ANY), self.scalar(only(Scalar::I64)));
                let (wanted, result): (Vec<Slot>, Slot) = match builder {
                    Builder::Lo | Builder::Hi | Builder::Step | Builder::Count | Builder::Residue => {
                        (vec![index], index)
                    }
                    Builder::Measure => (vec![index, self.slot(ANY, ARRAY)], index),
                    Builder::Known => (vec![self.above(any, 1, ARRAY), index], any),
                    Builder::When => {
                        let writes: Slot = self.slot(ANY, WRITES);
                        (vec![self.scalar(only(Scalar::Bool)), writes], writes)
                    }
                    Builder::Given => (vec![any, self.scalar(only(Scalar::Bool))], any),
                    Builder::Nth => (Vec::new(), any),
                    _ => (vec![any, index], any),
                };
                self.operands(builder.name(), args, &wanted)?;
                result
            }
        };
        self.parts.insert(pattern, slot);
        Ok(slot)
    }

    /// The last of `wanted` stands for any further operands. If there is none, they may be anything.
    fn operands(&mut self, word: &'static str, args: &[Pattern], wanted: &[Slot]) -> Result<(), Mismatch> {
        for (k, arg) in args.iter().enumerate() {
            let given: Slot = self.term(arg)?;
            wanted.get(k).or(wanted.last()).map_or(Ok(()), |&wanted| self.expect(given, wanted, word))?;
        }
        Ok(())
    }

    /// The slots of a form's operands and of its result.
    fn signature(&mut self, head: Head, args: &[Pattern]) -> (Vec<Slot>, Slot) {
        let (index, truth) = (self.scalar(only(Scalar::I64)), self.scalar(only(Scalar::Bool)));
        let is_family: bool = matches!(head, Head::Family(..));
        let Some(op) = head.op() else { return (vec![self.scalar(ANY)], self.scalar(ANY)) };
        let same: Slot = match op {
            Op::Prim(prim) => self.scalar(those(|ty| prim.result(ty).is_some())),
            Op::Reduce(prim) | Op::Bucket(prim) => self.scalar(those(|ty| is_family || prim.identity(ty).is_some())),
            Op::Fold(prim) => self.scalar(those(|ty| is_family || prim.result(ty) == Some(ty))),
            Op::Convert(_) | Op::Put | Op::Collect => self.scalar(ANY),
            Op::Build | Op::Stack | Op::Get => self.slot(ANY, TENSOR),
            Op::Join | Op::Update | Op::Shaped | Op::Scatter | Op::Paste | Op::Extent(_) => self.slot(ANY, ARRAY),
            Op::Each | Op::Then | Op::Skip(_) => self.slot(ANY, WRITES),
            Op::Require | Op::Loop => self.slot(ANY, !WRITES),
            _ => self.slot(ANY, ANY),
        };
        let written: u64 = match args.last() {
            Some(Pattern::Rest(_)) => WRITES,
            _ => WRITES & 1u64.unbounded_shl(WRITES_SHIFT + args.len().saturating_sub(1) as u32),
        };
        match op {
            Op::Prim(prim) if prim.compares() => (vec![same], truth),
            Op::Convert(to) => (vec![same], self.scalar(if is_family { ANY } else { only(to) })),
            Op::If => (vec![truth, same], same),
            Op::Tuple => (Vec::new(), self.slot(ANY, TUPLE)),
            Op::Field(_) => (vec![self.slot(ANY, TUPLE)], same),
            Op::Build => (vec![index, same], self.above(same, 1, ARRAY)),
            Op::Stack => (vec![same], self.above(same, 1, ARRAY)),
            Op::Collect => (vec![index, truth, same], self.like(same, SCALAR << 1)),
            Op::Get => (vec![self.above(same, 1, ARRAY), index], same),
            Op::Extent(_) => (vec![same], index),
            Op::Shaped => (vec![same, index], same),
            Op::Checked => (vec![index], index),
            Op::Require => ([truth, same].into_iter().chain(self.free(args)).collect(), same),
            Op::Put | Op::Bucket(_) => (vec![same, index], self.like(same, written)),
            Op::Paste => (vec![same, Slot { elem: index.elem, form: same.form }], self.like(same, written)),
            Op::Each | Op::Reduce(_) => (vec![index, same], same),
            Op::Scatter => (vec![same, self.above(same, WRITES_SHIFT, WRITES)], same),
            Op::Fold(_) => (vec![same, index, same], same),
            Op::Loop => (vec![same, index, truth, same], same),
            Op::Call(..) => (Vec::new(), same),
            Op::Print(_) => {
                let token: Slot = self.scalar(only(output::TOKEN));
                (vec![token, self.scalar(ANY)], token)
            }
            Op::Routine(routine) => self.routine(routine),
            _ => (vec![same], same),
        }
    }

    /// A scalar slot of its own for each of some operands.
    fn free(&mut self, args: &[Pattern]) -> Vec<Slot> {
        args.iter().map(|_| self.scalar(ANY)).collect()
    }

    fn routine(&mut self, routine: &Routine) -> (Vec<Slot>, Slot) {
        let result: Slot =
            self.slot(those(|ty| routine.instances.iter().any(|one| one.elem() == ty)), 1 << routine.result.len());
        let operand = |k: usize| {
            let elems = || routine.instances.iter().map(|one| (one.meaning.params[k].elem, one.elem()));
            let form: u64 = 1 << routine.params()[k].dims.len();
            match elems().all(|(own, of_result)| own == of_result) {
                true => self.like(result, form),
                false => self.slot(those(|ty| elems().any(|(own, _)| own == ty)), form),
            }
        };
        ((0..routine.params().len()).map(operand).collect(), result)
    }

    /// Only a condition that must hold tells anything.
    fn condition(&mut self, condition: &Condition) -> Result<(), Mismatch> {
        let Condition::Test(test, args) = condition else { return Ok(()) };
        let (any, index) = (self.slot(ANY, ANY), self.scalar(only(Scalar::I64)));
        let wanted: Vec<Slot> = match test {
            Test::Const | Test::Scalar | Test::PowerOfTwo => vec![self.scalar(ANY)],
            Test::Int => vec![self.slot(those(Scalar::is_int), ANY)],
            Test::Signed => vec![self.slot(those(Scalar::is_signed), ANY)],
            Test::Unsigned => vec![self.slot(those(|ty| ty.is_int() && !ty.is_signed()), ANY)],
            Test::Float => vec![self.slot(those(Scalar::is_float), ANY)],
            Test::Provable => vec![self.scalar(only(Scalar::Bool))],
            Test::Index | Test::Affine | Test::Within | Test::Whole => vec![index],
            Test::Invariant | Test::Selects | Test::Small => vec![any, index],
            Test::Tuple => vec![self.slot(ANY, TUPLE)],
            Test::Spans => vec![index, self.slot(ANY, ARRAY)],
            _ => Vec::new(),
        };
        self.operands(test.name(), args, &wanted)
    }
}

/// A set of element types and a set of forms, in words.
fn describe([elems, forms]: [u64; 2]) -> String {
    let kinds: [(u64, &str); 6] = [
        (those(|_| true), "any type"),
        (those(|ty| ty != Scalar::Bool), "a number"),
        (those(Scalar::is_int), "an integer"),
        (those(Scalar::is_signed), "a signed integer"),
        (those(Scalar::is_float), "a float"),
        (those(|ty| !ty.is_float()), "an integer or a bool"),
    ];
    let listed = || Scalar::ALL.iter().filter(|&&ty| elems & only(ty) != 0).map(|ty| ty.name()).collect::<Vec<_>>();
    let elems: String =
        kinds.iter().find(|kind| kind.0 == elems).map_or(listed().join(" or "), |kind| kind.1.to_owned());
    match forms {
        SCALAR if elems == "any type" => "a scalar".to_owned(),
        TUPLE => "a tuple".to_owned(),
        _ if forms & !ARRAY == 0 && forms.is_power_of_two() => format!("an array of rank {} of {elems}", forms.ilog2()),
        _ if forms & !ARRAY == 0 => format!("an array of {elems}"),
        _ if forms & !WRITES == 0 => format!("writes of {elems}"),
        _ => elems,
    }
}
