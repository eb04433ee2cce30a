//! The random terms that stand for a rule's variables: inputs, constants, index arithmetic, reads, branches, loops,
//! and things that can fail.

use super::instance::{Around, EXTENT, Maker, Role};
use super::values::Floats;
use crate::ir::typing::Known;
use crate::ir::{Const, Dim, Id, Op, Param, Prim, Scalar, Type};
use crate::rewrite::rules::pattern::Variable;
use crate::rewrite::rules::vocabulary::{Condition, Test};

const COMPARISONS: [Prim; 6] = [Prim::Lt, Prim::Le, Prim::Gt, Prim::Ge, Prim::Eq, Prim::Ne];

impl Maker<'_> {
    /// A term for a variable, which has a fair chance to meet the variable's conditions.
    pub(super) fn stand_in(&mut self, variable: Variable, role: Role) -> Option<Id> {
        let (rule, ty) = (self.rule, role.ty());
        let is_constant: bool = rule.requires(Test::Const, &[variable]) || rule.requires(Test::PowerOfTwo, &[variable]);
        let moves_with = |around: &Around| {
            let is_denied = |index: Variable| {
                let denies = |it: &Condition| matches!(it, Condition::Not(inner) if inner.is(Test::Invariant, &[variable, index]));
                rule.conditions.iter().any(denies)
            };
            around.variable.is_some_and(is_denied)
        };
        match (role, ty.scalar()) {
            (Role::Value(_), _) if rule.requires(Test::Carried, &[variable]) => self.carried(ty),
            (Role::Value(_), Some(elem)) if is_constant || self.values.chance(12) => Some(self.constant(elem)),
            (Role::Value(_), Some(elem)) if self.scope.iter().any(moves_with) && self.values.chance(70) => {
                self.read(elem)
            }
            (Role::Value(_), _) if self.size > 0 && ty.tensor().is_some() && self.values.chance(12) => {
                self.fallible(ty)
            }
            (Role::Value(_), _)
                if ty.tensor().is_some() && self.scope.is_empty() && (self.size == 0 || self.values.chance(40)) =>
            {
                self.input(ty, Some(&rule.variables[variable].name))
            }
            _ => self.filler(role),
        }
    }

    /// A new input.
    pub(super) fn input(&mut self, ty: Type, name: Option<&str>) -> Option<Id> {
        let (elem, rank) = ty.tensor().filter(|(_, rank)| *rank <= 3)?;
        let made = || format!("{}{}", if rank == 0 { "x" } else { "a" }, self.function.params.len() + 1);
        let name: String = name.filter(|&name| name != "_").map_or_else(made, str::to_owned);
        let extent: i64 = if rank == 1 && self.values.chance(15) { EXTENT + 1 } else { EXTENT };
        let term: Id = self.function.declare(Param { name, elem, dims: vec![Dim::Fixed(extent); rank.into()] });
        self.wide.insert(term);
        self.pool.push(term);
        Some(term)
    }

    fn constant(&mut self, ty: Scalar) -> Id {
        let value: Const = self.values.constant(ty);
        self.dag().value(value)
    }

    fn number(&mut self, range: std::ops::RangeInclusive<i64>) -> Id {
        let value: i64 = self.values.rng.i64(range);
        self.dag().number(value)
    }

    fn with(&mut self, prim: Prim, a: Id, b: i64) -> Option<Id> {
        let b: Id = self.dag().number(b);
        self.add(Op::Prim(prim), &[a, b])
    }

    fn index(&mut self) -> Option<Id> {
        let innermost: Option<Around> = self.scope.last().copied().filter(|_| self.values.chance(50));
        innermost.or_else(|| self.values.pick(&self.scope)).map(|around| around.index)
    }

    /// A range within `0..EXTENT`, which may be empty, and the filter whose items it counts.
    pub(super) fn range(&mut self, index: Option<Variable>) -> Option<([Id; 3], Option<[Id; 2]>)> {
        let mut range: [Id; 3] = self.whole_range();
        let is_whole: bool = index.is_some_and(|index| self.rule.requires(Test::Whole, &[index]));
        match self.values.rng.u32(..10) {
            0..=2 => {}
            3 | 4 if index.is_some() => {
                let outer: Vec<Around> = std::mem::take(&mut self.scope);
                let items: Option<Id> = self.form(Op::Collect, Role::Value(Type::Array(Scalar::F64, 1)), &[]);
                self.scope = outer;
                range[1] = self.add(Op::Extent(0), &[items?])?;
                return Some((range, Some([0, 1].map(|k| self.function.dag[items.unwrap_or_default()].args[k]))));
            }
            choice if choice < 6 || is_whole => range[1] = self.filler(Role::Bound(1))?,
            _ => (0..3).try_for_each(|k| self.filler(Role::Bound(k)).map(|bound| range[k] = bound))?,
        }
        Some((range, None))
    }

    /// Any term for a role.
    pub(super) fn filler(&mut self, role: Role) -> Option<Id> {
        let size: u32 = self.size;
        self.size = size.saturating_sub(1);
        let term: Option<Id> = match role {
            Role::Value(ty) => self.earlier(ty).or_else(|| self.value(ty, size > 0)),
            Role::Part(..) | Role::Places(1..) => self.array(role),
            Role::Places(_) => self.place(),
            Role::Position(array) => self.position(array),
            Role::Bound(2) => self.values.pick(&[1, 1, 1, 2, 3]).map(|step| self.dag().number(step)),
            Role::Bound(end) if self.values.chance(65) => Some(self.number(if end == 0 { 0..=2 } else { 0..=EXTENT })),
            Role::Bound(end) => {
                let free: Id =
                    self.index().filter(|_| self.values.chance(40)).or_else(|| self.input(Type::INDEX, None))?;
                let capped: Id = self.with(Prim::Min, free, EXTENT)?;
                self.with(Prim::Max, capped, -(end as i64))
            }
        };
        self.size = size;
        self.pool.extend(term.filter(|_| matches!(role, Role::Value(_))));
        term
    }

    /// Now and then, a term that has been made before.
    fn earlier(&mut self, ty: Type) -> Option<Id> {
        let dag = &self.function.dag;
        let is_bound = |index: &Id| self.scope.iter().any(|around| around.index == *index);
        let fits = |&term: &Id| dag.ty(term) == ty && dag.free(term).iter().all(is_bound);
        let terms: Vec<Id> = self.pool.iter().copied().filter(fits).collect();
        self.values.chance(if ty == Type::BOOL { 40 } else { 18 }).then(|| self.values.pick(&terms))?
    }

    fn value(&mut self, ty: Type, grows: bool) -> Option<Id> {
        if let Some(carried) = self.carried(ty).filter(|_| self.values.chance(if grows { 25 } else { 70 })) {
            return Some(carried);
        }
        let role: Role = Role::Value(ty);
        let choice: u32 = if grows { self.values.rng.u32(..20) } else { 20 };
        match (ty, choice) {
            (_, 0..=4) => self.form(Op::If, role, &[]),
            (Type::Writes(..), 5) => self.add(Op::Skip(ty), &[]),
            (Type::Writes(..), 6..=9) => {
                self.values.pick(&[Op::Then, Op::Each]).and_then(|op| self.form(op, role, &[]))
            }
            (Type::Writes(elem, _), _) => {
                let prim: Prim = if elem == Scalar::Bool { Prim::Or } else { Prim::Add };
                self.values.pick(&[Op::Put, Op::Put, Op::Bucket(prim)]).and_then(|op| self.form(op, role, &[]))
            }
            (Type::Tuple(_), 5..=11) => self.form(Op::Loop, role, &[]),
            // The fields of a tuple are as large as it may be.
            (Type::Tuple(_), _) => {
                self.size += u32::from(grows);
                self.form(Op::Tuple, role, &[])
            }
            (Type::Array(..), 5..=9) => self.array(role),
            (Type::Array(..), 11 | 12) => {
                let [lo, _, step] = self.whole_range();
                let hi: Id = self.number(1..=EXTENT - 1);
                self.form(Op::Build, Role::Part(ty, [lo, hi, step]), &[])
            }
            (Type::Array(..), 10) => self.form(Op::Scatter, role, &[]),
            (Type::Array(..), _) => self.stored(ty),
            (Type::Scalar(elem), 5..=13) => self.operation(elem),
            (Type::Scalar(_), 14) => self.fallible(ty),
            (Type::Scalar(elem), 15) if elem != Scalar::Bool => self.form(Op::Reduce(Prim::Add), role, &[]),
            (Type::Scalar(elem), _) => self.leaf(elem),
        }
    }

    /// What a loop around carries, or a field of it.
    fn carried(&mut self, ty: Type) -> Option<Id> {
        let (index, whole) = self.scope.iter().rev().find_map(|around| Some((around.index, around.carried?)))?;
        let carried: Id = self.add(Op::Carried(whole), &[index])?;
        match whole {
            _ if whole == ty => Some(carried),
            Type::Tuple(fields) => {
                let fitting: Vec<u32> = (0..fields.len() as u32).filter(|&k| fields[k as usize] == ty).collect();
                self.values.pick(&fitting).and_then(|k| self.add(Op::Field(k), &[carried]))
            }
            _ => None,
        }
    }

    fn array(&mut self, role: Role) -> Option<Id> {
        match role {
            Role::Part(..) => self.form(Op::Build, role, &[]),
            _ => {
                let (range, (_, rank)) = (self.whole_range(), role.ty().tensor()?);
                let array: Id = match role {
                    Role::Places(_) => self.places(range, rank)?,
                    _ => self.form(Op::Build, Role::Part(role.ty(), range), &[])?,
                };
                self.wide.insert(array);
                Some(array)
            }
        }
    }

    fn places(&mut self, range: [Id; 3], rank: u8) -> Option<Id> {
        let op: Op = self.dag().fresh_index();
        let index: Id = self.add(op, &range)?;
        self.scope.push(Around { index, variable: None, carried: None, filter: None });
        let body: Option<Id> = self.filler(Role::Places(rank - 1));
        self.scope.pop();
        self.add(Op::Build, &[index, body?])
    }

    /// An input array, or a constant one.
    fn stored(&mut self, ty: Type) -> Option<Id> {
        let (elem, rank) = ty.tensor().filter(|(_, rank)| *rank <= 3)?;
        if self.values.chance(80) {
            return self.input(ty, None);
        }
        let param: Param = Param { name: String::new(), elem, dims: vec![Dim::Fixed(EXTENT); rank.into()] };
        let table: Id = self.function.literal(&self.values.tensor(&param, 10));
        self.wide.insert(table);
        Some(table)
    }

    fn leaf(&mut self, elem: Scalar) -> Option<Id> {
        match self.values.rng.u32(..10) {
            0 | 1 => Some(self.constant(elem)),
            2..=6 if elem == Scalar::Bool && !self.scope.is_empty() => self.index_test(),
            2..=5 if elem == Scalar::I64 && !self.scope.is_empty() => self.affine(),
            2 if elem.is_int() => self.bounded(elem),
            3 if elem.is_int() && !self.scope.is_empty() => {
                self.affine().and_then(|at| self.add(Op::Convert(elem), &[at]))
            }
            choice if choice == 9 || (self.scope.is_empty() && choice > 3) => self.input(Type::Scalar(elem), None),
            _ => self.read(elem),
        }
    }

    /// An integer whose range is narrower than its type's.
    fn bounded(&mut self, elem: Scalar) -> Option<Id> {
        let narrow: Scalar = self.values.pick(&[Scalar::I8, Scalar::U8, Scalar::I16, elem, elem])?;
        let free: Id = self.input(Type::Scalar(narrow), None)?;
        if narrow != elem {
            return self.add(Op::Convert(elem), &[free]);
        }
        let (prim, bound) =
            (self.values.pick(&[Prim::And, Prim::Min, Prim::Max, Prim::Rem])?, self.values.rng.i128(1..=7));
        let bound: Id = self.dag().value(Const::int(elem, bound));
        let bounded: Id = self.add(Op::Prim(prim), &[free, bound])?;
        if self.values.chance(25) { self.add(Op::Prim(Prim::Neg), &[bounded]) } else { Some(bounded) }
    }

    /// An element of an array, at the indices around.
    fn read(&mut self, elem: Scalar) -> Option<Id> {
        if let Some(Around { index, filter: Some([source, test]), .. }) = self.scope.last().copied() {
            let (array, count) = (self.stored(Type::Array(elem, 1))?, self.function.dag[index].range()[1]);
            let item: Id = self.add(Op::Get, &[array, source])?;
            let items: Id = self.add(Op::Collect, &[source, test, item])?;
            let items: Id = self.add(Op::Shaped, &[items, count])?;
            return self.add(Op::Get, &[items, index]);
        }
        let mut positions: Vec<Id> = self.scope.iter().rev().take(3).map(|around| around.index).collect();
        positions.reverse();
        if positions.is_empty() || self.values.chance(35) {
            positions = (0..self.values.rng.usize(1..=2)).map(|_| self.place()).collect::<Option<_>>()?;
        }
        let ty: Type = Type::Array(elem, positions.len() as u8);
        let array: Id = self.earlier(ty).filter(|array| self.wide.contains(array)).or_else(|| self.stored(ty))?;
        positions.into_iter().try_fold(array, |array, at| self.add(Op::Get, &[array, at]))
    }

    /// A position below `EXTENT`.
    fn place(&mut self) -> Option<Id> {
        let Some(index) = self.index().filter(|_| self.values.chance(85)) else {
            return Some(self.number(0..=EXTENT - 1));
        };
        match self.values.rng.u32(..10) {
            0 => self.add(Op::Prim(Prim::Neg), &[index]).and_then(|back| self.with(Prim::Add, back, EXTENT - 1)),
            1 => self.with(Prim::Add, index, 1).and_then(|next| self.with(Prim::Min, next, EXTENT - 1)),
            2 => self.values.pick(&[2, 3]).and_then(|modulus| self.with(Prim::Rem, index, modulus)),
            _ => Some(index),
        }
    }

    fn position(&mut self, array: Id) -> Option<Id> {
        let range: [Id; 3] = match self.defined.get(&array) {
            Some(&range) => range,
            None => [self.dag().number(0), self.dag().extent(array, 0), self.dag().number(1)],
        };
        let bounds: [Option<i64>; 3] = range.map(|bound| self.function.dag.int(bound));
        if (self.wide.contains(&array) || bounds == [0, EXTENT, 1].map(Some)) && self.values.chance(75) {
            return self.place();
        }
        if let ([Some(lo), Some(hi), Some(step)], true) = (bounds, self.values.chance(50)) {
            let positions: Vec<i64> = (lo..hi).step_by(step as usize).collect();
            return self.values.pick(&positions).map(|at| self.dag().number(at));
        }
        let at: Id = self.affine().or_else(|| self.input(Type::INDEX, None))?;
        self.add(Op::Checked, &[&[at], &range[..]].concat())
    }

    fn affine(&mut self) -> Option<Id> {
        let mut at: Id = self.index()?;
        if let Some(factor) = self.values.pick(&[-1, 2, 3, 4]).filter(|_| self.values.chance(35)) {
            at = self.with(Prim::Mul, at, factor)?;
        }
        match self.values.rng.u32(..10) {
            0..=2 => self.values.pick(&[-3, -1, 1, 2, 6]).and_then(|offset| self.with(Prim::Add, at, offset)),
            3 => self.filler(Role::Bound(1)).and_then(|offset| self.add(Op::Prim(Prim::Sub), &[at, offset])),
            _ => Some(at),
        }
    }

    fn index_test(&mut self) -> Option<Id> {
        let (mut at, prim) = (self.affine()?, self.values.pick(&COMPARISONS)?);
        if let Some(modulus) = self.values.pick(&[2, 3]).filter(|_| self.values.chance(30)) {
            at = self.with(Prim::Rem, at, modulus)?;
        }
        let cut: Id = if self.values.chance(50) { self.number(0..=2) } else { self.filler(Role::Bound(1))? };
        self.add(Op::Prim(prim), &[at, cut])
    }

    fn operation(&mut self, elem: Scalar) -> Option<Id> {
        use Prim::{Add, And, Max, Min, Mul, Neg, Not, Or, Sub, Xor};
        let prim: Prim = match elem {
            Scalar::Bool if self.values.chance(70) => return self.comparison(),
            Scalar::Bool => self.values.pick(&[And, Or, Not])?,
            _ if elem.is_float() && self.values.floats == Floats::Any && self.values.chance(20) => Prim::Div,
            _ if elem.is_float() => self.values.pick(&[Add, Add, Sub, Mul, Mul, Neg, Max])?,
            _ => self.values.pick(&[Add, Add, Sub, Mul, Min, Max, Xor])?,
        };
        self.form(Op::Prim(prim), Role::Value(Type::Scalar(elem)), &[])
    }

    /// A comparison, often of what an earlier one compares.
    fn comparison(&mut self) -> Option<Id> {
        let op: Op = Op::Prim(self.values.pick(&COMPARISONS)?);
        let is_comparison = |test: &Id| matches!(self.function.dag[*test].op, Op::Prim(prim) if prim.compares());
        let earlier: Vec<Id> = self.pool.iter().copied().filter(is_comparison).collect();
        let Some(test) = self.values.pick(&earlier).filter(|_| self.values.chance(70)) else {
            return self.form(op, Role::Value(Type::BOOL), &[]);
        };
        let [a, b] = [0, 1].map(|k| self.function.dag[test].args[k]);
        let b: Id = match self.function.dag.constant(b) {
            Some(value) if self.values.rng.bool() => self.constant(value.ty),
            _ => b,
        };
        if self.values.chance(30) { self.add(op, &[b, a]) } else { self.add(op, &[a, b]) }
    }

    /// A term that fails on some inputs.
    fn fallible(&mut self, ty: Type) -> Option<Id> {
        let (elem, rank) = ty.tensor()?;
        let (array, at) = (self.input(Type::Array(elem, rank + 1), None)?, self.leaf(Scalar::I64)?);
        let range: [Id; 3] = self.whole_range();
        let at: Id = self.add(Op::Checked, &[&[at], &range[..]].concat())?;
        self.add(Op::Get, &[array, at])
    }
}
