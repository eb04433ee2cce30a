//! Joins the two arms of a run-time test. What differs between them passes through one `If`, as a flat tuple.

use rustc_hash::FxHashMap;

use super::Lowering;
use super::require::Requirement;
use super::value::{Ids, Value, Values};
use crate::affine::Interval;
use crate::front::sac::terms::{Num, widened};
use crate::ir::{Id, Scalar};
use crate::source::{Result, Span};

#[derive(Default)]
struct Arm {
    /// `None` stands for a variable that is not defined.
    values: Vec<Option<Value>>,
    requirements: Vec<Requirement>,
    /// What the arm knew of its integers and its extents.
    intervals: FxHashMap<Id, Interval>,
    representatives: FxHashMap<Id, Id>,
}

/// One leaf from both arms.
enum Pair {
    Same(Value),
    /// Scalars, or lists of one length.
    Items(Value, Value),
    Arrays([Id; 2], Ids),
}

struct Branch {
    test: Id,
    arms: [Arm; 2],
    /// The terms that go through the tuple, and the position of each.
    fields: Vec<[Id; 2]>,
    positions: FxHashMap<[Id; 2], usize>,
}

impl Branch {
    fn pass(&mut self, terms: [Id; 2]) {
        if terms[0] != terms[1] && !self.positions.contains_key(&terms) {
            self.positions.insert(terms, self.fields.len());
            self.fields.push(terms);
        }
    }

    fn passed(&self, terms: [Id; 2], joined: &[Id]) -> Id {
        self.positions.get(&terms).map_or(terms[0], |&position| joined[position])
    }
}

impl Lowering<'_> {
    /// The values of `arm(true)` if `test` holds, and else those of `arm(false)`.
    pub(super) fn choose(
        &mut self,
        test: Id,
        mut arm: impl FnMut(&mut Self, bool) -> Result<Values>,
    ) -> Result<Values> {
        if let Some(outcome) = self.terms.truth(test) {
            return arm(self, outcome);
        }
        let defined = |lowering: &mut Self, outcome: bool| Ok(arm(lowering, outcome)?.into_iter().map(Some).collect());
        Ok(self.branch(test, &|_| "the value".to_owned(), defined)?.into_iter().flatten().collect())
    }

    /// Runs both arms of a test that is not constant, undoing their assignments. `name` tells what each value is.
    pub(super) fn branch(
        &mut self,
        test: Id,
        name: &dyn Fn(usize) -> String,
        mut arm: impl FnMut(&mut Self, bool) -> Result<Vec<Option<Value>>>,
    ) -> Result<Vec<Option<Value>>> {
        let span: Span = self.span;
        let mut arm = |lowering: &mut Self, outcome: bool| {
            let mut values: Vec<Option<Value>> = arm(lowering, outcome)?;
            values.extend(lowering.token_value().map(Some));
            Ok(values)
        };
        let arms: [Arm; 2] = [self.arm(test, true, &mut arm)?, self.arm(test, false, &mut arm)?];
        self.span = span;
        if arms[0].values.len() != arms[1].values.len() {
            return Err(self.error("the two arms of this test give different numbers of values"));
        }
        let mut branch: Branch = Branch { test, arms, fields: Vec::new(), positions: FxHashMap::default() };
        let [firsts, seconds] = [0, 1].map(|side| std::mem::take(&mut branch.arms[side].values));
        let mut pairs: Vec<Pair> = Vec::new();
        for (k, (first, second)) in firsts.iter().zip(&seconds).enumerate() {
            let (Some(first), Some(second)) = (first, second) else { continue };
            self.check_same_type(first, second, || name(k), ["in one arm of this test", "in the other"])?;
            for (a, b) in first.leaves().into_iter().zip(second.leaves()) {
                pairs.push(self.pair(&mut branch, a, b));
            }
        }
        let packed: [Id; 2] = [0, 1].map(|side| {
            let terms: Vec<Id> = branch.fields.iter().map(|field| field[side]).collect();
            self.terms.pack(&terms)
        });
        let whole: Id = self.select_arm(&branch, packed);
        let joined: Vec<Id> = self.terms.unpack(whole, branch.fields.len());
        let mut leaves = pairs.into_iter().map(|pair| self.join(&branch, pair, &joined));
        let rebuilt = |(first, second): (&Option<Value>, &Option<Value>)| {
            second.as_ref().and(first.as_ref()).map(|first| first.with_leaves(&mut leaves))
        };
        let mut values: Vec<Option<Value>> = firsts.iter().zip(&seconds).map(rebuilt).collect();
        self.take_token(&mut values);
        Ok(values)
    }

    /// Refuses two values for one place whose element types or ranks differ.
    pub(super) fn check_same_type(
        &mut self,
        a: &Value,
        b: &Value,
        name: impl FnOnce() -> String,
        [here, there]: [&str; 2],
    ) -> Result<()> {
        if a.base() == b.base() && a.rank() == b.rank() {
            return Ok(());
        }
        let message: String = format!("{} is {} {here} and {} {there}", name(), self.describe(a), self.describe(b));
        Err(if a.base() == b.base() { self.rank_error(message) } else { self.error(message) })
    }

    fn arm(
        &mut self,
        test: Id,
        outcome: bool,
        work: &mut impl FnMut(&mut Self, bool) -> Result<Vec<Option<Value>>>,
    ) -> Result<Arm> {
        let (arm, requirements) = self.guarded(test, outcome, |lowering| {
            let mut arm: Arm = Arm { values: work(lowering, outcome)?, ..Arm::default() };
            for leaf in arm.values.iter().flatten().flat_map(Value::leaves) {
                let integers = leaf.items().unwrap_or_default().iter().filter(|item| is_index_type(item));
                arm.intervals.extend(integers.map(|item| (item.wide, lowering.terms.interval(item.wide))));
                for extent in lowering.extents(leaf) {
                    arm.representatives.insert(extent, lowering.terms.representative(extent));
                }
            }
            Ok(arm)
        })?;
        Ok(Arm { requirements, ..arm })
    }

    fn select_arm(&mut self, branch: &Branch, terms: [Id; 2]) -> Id {
        let [first, second] = [0, 1].map(|side| self.wrap(terms[side], &branch.arms[side].requirements));
        self.terms.choose(branch.test, first, second)
    }

    /// Whether these `int`s may serve as indices, and so get an `If` for each of their two forms.
    fn stays_wide(&mut self, test: Id, a: Num, b: Num) -> bool {
        a.ty == Scalar::I32 && self.terms.is_cheap(test) && !self.terms.is_data(&[a, b])
    }

    fn pair(&mut self, branch: &mut Branch, a: &Value, b: &Value) -> Pair {
        if a == b {
            return Pair::Same(a.clone());
        }
        if let (Some(first), Some(second)) = (a.items(), b.items())
            && first.len() == second.len()
        {
            for (&a, &b) in first.iter().zip(second) {
                if !self.stays_wide(branch.test, a, b) {
                    branch.pass([a.term, b.term]);
                }
            }
            return Pair::Items(a.clone(), b.clone());
        }
        let own: [Ids; 2] = [self.extents(a), self.extents(b)];
        let (mut stated, mut extents): ([Ids; 2], Ids) = (own.clone(), Ids::new());
        for axis in 0..a.rank() {
            let [first, second] = [0, 1].map(|side| branch.arms[side].representatives[&own[side][axis]]);
            if first == second && own[0][axis] != own[1][axis] {
                (stated[0][axis], stated[1][axis]) = (first, first);
            }
            extents.push(self.terms.choose(branch.test, stated[0][axis], stated[1][axis]));
        }
        for side in 0..2 {
            self.restate(&own[side], &stated[side], &mut branch.arms[side].requirements);
        }
        let terms: [Id; 2] = [self.term(a), self.term(b)];
        branch.pass(terms);
        Pair::Arrays(terms, extents)
    }

    fn join(&mut self, branch: &Branch, pair: Pair, joined: &[Id]) -> Value {
        match pair {
            Pair::Same(value) => value,
            Pair::Arrays(terms, extents) => self.leaf(branch.passed(terms, joined), &extents),
            Pair::Items(a, b) => {
                let items = a.items().unwrap_or_default().iter().zip(b.items().unwrap_or_default());
                a.with_items(items.map(|(&a, &b)| self.join_items(branch, a, b, joined)).collect())
            }
        }
    }

    fn join_items(&mut self, branch: &Branch, a: Num, b: Num, joined: &[Id]) -> Num {
        if a == b {
            return a;
        }
        let stays_wide: bool = self.stays_wide(branch.test, a, b);
        let item: Num = if stays_wide {
            let term: Id = self.select_arm(branch, [a.term, b.term]);
            Num { ty: a.ty, term, wide: self.select_arm(branch, [a.wide, b.wide]) }
        } else {
            self.terms.num(branch.passed([a.term, b.term], joined))
        };
        if is_index_type(&item) {
            let values: Interval = branch.arms[0].intervals[&a.wide].hull(branch.arms[1].intervals[&b.wide]);
            if stays_wide || values.within(widened(item.ty)) {
                self.terms.restrict(item.wide, values);
            }
        }
        item
    }
}

fn is_index_type(num: &Num) -> bool {
    matches!(num.ty, Scalar::I32 | Scalar::I64)
}
