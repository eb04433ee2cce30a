//! A loop whose iterations run side by side.
//!
//! The main loop takes `unroll` whole vectors of iterations at a time, each with accumulators of its own. A second
//! loop takes the rest, one vector at a time and under a mask. Then the lanes of each accumulator are combined.
//!
//! A store across two cache lines takes several times as long as one within a line. So a long loop that stores first
//! takes, under a mask, the iterations before its store is aligned. A loop that reduces does not, since its result
//! would then depend on where its arrays are.
//!
//! Under AVX2 a masked store is slow. A loop that stores has a mask only for its last vector, which goes out in pieces.
//! If its iterations may run twice, it has none: its first and last vectors overlap their neighbours.

use super::Lowerer;
use super::control::{column, is_innermost};
use super::shapes::Plan;
use super::stream::Streaming;
use super::value::Value;
use crate::ir::{Const, Prim, Scalar};
use crate::schedule::loops::{Address, Carried, Loop, Stmt, Var};
use crate::x86::Isa;
use crate::x86::machine::Cc;
use crate::x86::select::{FALSE, FLAG, Form, INDEX, TRUE, Word, int};

const COUNT: Form = Form::scalar(Scalar::U64);
/// The fewest vectors of a loop whose stores are aligned. Under AVX2, where masked stores are slow, four times as many.
const ALIGNED_FROM: i64 = 5;

fn operator(carried: &Carried) -> Prim {
    carried.reduction.expect("what is no delay is a reduction")
}

/// How many vectors the main loop takes at once.
pub(super) fn copies(repeat: &Loop) -> usize {
    repeat.vector.map_or(1, |vector| usize::from(vector.unroll).clamp(1, 8).next_power_of_two())
}

/// What leaves every value as it is, if `prim` does not give `x` for `x` and `x`.
fn neutral(prim: Prim, ty: Scalar) -> Option<Word> {
    match prim {
        Prim::Add if ty.is_float() => Some(Word::Const(Const::float(ty, -0.0).bits)),
        Prim::Add | Prim::Mul | Prim::Xor => prim.identity(ty).map(|identity| Word::Const(identity.bits)),
        _ => None,
    }
}

impl Lowerer<'_> {
    /// Gives the loop's results.
    pub(super) fn vector_loop(&mut self, repeat: &Loop, plan: Plan) -> Vec<Word> {
        let (forms, inits): (Vec<Form>, Vec<Word>) =
            self.scalars(&column(repeat, |carried| carried.init)).into_iter().unzip();
        let unknown = |&stride: &Var| is_innermost(repeat) && matches!(self.scalar(stride), Word::Reg(_));
        let strides: Vec<Var> = plan.strides.iter().copied().filter(unknown).collect();
        let enters: Word = self.b.prim(Prim::Lt, INDEX, &[self.scalar(repeat.lo), self.scalar(repeat.hi)]);
        self.lanes = self.b.isa.vector_bytes() as u8 / plan.widest;
        let widest: u8 = self.plan.insert(plan).widest;
        let results: Vec<Word> = self.when(enters, &forms, &inits, |this, _| {
            if strides.is_empty() {
                return this.version(repeat, widest, &[]);
            }
            let adjacent: Word = this.scalars(&strides).into_iter().fold(TRUE, |all, (form, stride)| {
                let one: Word = this.b.prim(Prim::Eq, form, &[stride, int(1)]);
                this.b.prim(Prim::And, FLAG, &[all, one])
            });
            let general = |this: &mut Self| this.version(repeat, widest, &[]);
            this.fork(adjacent, forms.clone(), |this| this.version(repeat, widest, &strides), general)
        });
        (self.plan, self.lanes) = (None, 1);
        results
    }

    /// The loop for at least one iteration, with the variables `ones` taken to be 1.
    fn version(&mut self, repeat: &Loop, widest: u8, ones: &[Var]) -> Vec<Word> {
        let (lo, count): (Word, Word) = (self.scalar(repeat.lo), self.trips(repeat));
        let actual: Vec<Word> = ones.iter().map(|&var| self.scalar(var)).collect();
        self.bind(ones, &vec![int(1); ones.len()]);
        self.b.enter_region(widest);
        let overlaps: Word = match self.spares_masks(repeat) && repeat.is_repeatable {
            true => self.b.prim(Prim::Ge, COUNT, &[count, int(self.lanes.into())]),
            false => FALSE,
        };
        let (lo, count): (Word, Word) = self.align(repeat, lo, count).unwrap_or((lo, count));
        let copies: usize = copies(repeat);
        let group: i64 = copies as i64 * i64::from(self.lanes);
        let forms: Vec<Form> = self.forms(&column(repeat, |carried| carried.var));
        let starts: Vec<Word> = repeat.carried.iter().map(|carried| self.start(carried)).collect();

        let whole: Word = self.b.prim(Prim::And, COUNT, &[count, int(-group)]);
        let distance: Word = self.b.prim(Prim::Mul, INDEX, &[whole, int(repeat.step)]);
        let middle: Word = self.b.prim(Prim::Add, INDEX, &[lo, distance]);
        let any: Word = self.b.prim(Prim::Ne, COUNT, &[whole, int(0)]);
        let sums: Vec<Word> = self.when(any, &forms, &starts, |this, _| {
            let main = |this: &mut Self, streaming: Streaming| {
                this.streaming = streaming;
                let sums: Vec<Word> = this.main_loop(repeat, copies, [lo, middle], &starts);
                this.streaming = Streaming::default();
                sums
            };
            match this.streaming(repeat, lo, count) {
                (FALSE, _) => main(this, Streaming::default()),
                (TRUE, streaming) => main(this, streaming),
                (streams, streaming) => this.fork(
                    streams,
                    forms.clone(),
                    |this| main(this, streaming),
                    |this| main(this, Streaming::default()),
                ),
            }
        });

        let left: Word = self.b.prim(Prim::And, COUNT, &[count, int(group - 1)]);
        let any: Word = self.b.prim(Prim::Ne, COUNT, &[left, int(0)]);
        let sums: Vec<Word> = self.when(any, &forms, &sums, |this, _| match this.spares_masks(repeat) {
            true => this.bare_tail(repeat, copies, [middle, left], overlaps, &sums),
            false => this.tail(repeat, copies, [middle, left], &sums),
        });

        let results: Vec<Word> =
            repeat.carried.iter().zip(sums).map(|(carried, sum)| self.result(carried, sum)).collect();
        self.b.leave_region();
        self.bind(ones, &actual);
        results
    }

    /// Runs the iterations before the first store is aligned, and gives the start and the number of the others.
    fn align(&mut self, repeat: &Loop, lo: Word, count: Word) -> Option<(Word, Word)> {
        let plan: &Plan = self.plan.as_ref()?;
        let least: i64 =
            i64::from(self.lanes) * if self.b.isa.vector_bytes() >= 64 { ALIGNED_FROM } else { 4 * ALIGNED_FROM };
        let is_short: bool = matches!(count, Word::Const(count) if count < least as u64);
        let is_light: bool = repeat.vector.is_some_and(|vector| vector.unroll > 1);
        let gains: bool = is_light || repeat.stream.is_some_and(|stream| stream.stores);
        (repeat.carried.is_empty() && repeat.step == 1 && gains && is_innermost(repeat) && !is_short).then_some(())?;
        let (address, ty): (Address, Scalar) = repeat.body.stmts.iter().find_map(|stmt| match *stmt {
            Stmt::Store(address, value) if address.index == Some(repeat.index) && plan.is_outside(address.base) => {
                Some((address, self.ty(value)))
            }
            _ => None,
        })?;
        let steps =
            [(Prim::Shr, int(ty.bytes().ilog2().into())), (Prim::Add, lo), (Prim::Add, int(address.offset.into()))];
        let base: Word = self.scalar(address.base);
        let is_long: Word = self.b.prim(Prim::Ge, COUNT, &[count, int(least)]);
        let rest: Vec<Word> = self.when(is_long, &[INDEX, COUNT], &[lo, count], |this, done| {
            let element: Word =
                steps.into_iter().fold(base, |word, (prim, with)| this.b.prim(prim, COUNT, &[word, with]));
            let before: Word = this.b.prim(Prim::Sub, COUNT, &[int(0), element]);
            let head: Word = this.b.prim(Prim::And, COUNT, &[before, int(i64::from(this.lanes) - 1)]);
            let is_off: Word = this.b.prim(Prim::Ne, COUNT, &[head, int(0)]);
            this.b.jump_unless(is_off, done, &[lo, count]);
            let overlaps: bool = this.spares_masks(repeat) && repeat.is_repeatable;
            this.tail(repeat, 1, [lo, if overlaps { int(this.lanes.into()) } else { head }], &[]);
            vec![this.b.prim(Prim::Add, INDEX, &[lo, head]), this.b.prim(Prim::Sub, COUNT, &[count, head])]
        });
        Some((rest[0], rest[1]))
    }

    /// The number of iterations, if there are any.
    fn trips(&mut self, repeat: &Loop) -> Word {
        let span: Word = self.b.prim(Prim::Sub, COUNT, &[self.scalar(repeat.hi), self.scalar(repeat.lo)]);
        if repeat.step == 1 {
            return span;
        }
        let steps = [(Prim::Sub, 1), (Prim::Div, repeat.step), (Prim::Add, 1)];
        steps.into_iter().fold(span, |count, (prim, with)| self.b.prim(prim, COUNT, &[count, int(with)]))
    }

    /// What each lane of an accumulator starts with.
    pub(super) fn start(&mut self, carried: &Carried) -> Word {
        let ty: Scalar = self.ty(carried.var);
        self.in_place_of_init(carried).unwrap_or_else(|| self.b.splat(self.packed(ty), self.scalar(carried.init)))
    }

    /// What the lanes start with if the initial value must count only once. An identity may count any number of times.
    fn in_place_of_init(&self, carried: &Carried) -> Option<Word> {
        let (prim, ty): (Prim, Scalar) = (carried.reduction?, self.ty(carried.var));
        let identity: Const = if prim == Prim::Add { Const::int(ty, 0) } else { prim.identity(ty)? };
        neutral(prim, ty).filter(|_| self.scalar(carried.init) != Word::Const(identity.bits))
    }

    pub(super) fn result(&mut self, carried: &Carried, accumulator: Word) -> Word {
        let (prim, ty): (Prim, Scalar) = (operator(carried), self.ty(carried.var));
        let combined: Word = self.b.reduce(prim, self.packed(ty), accumulator);
        self.in_place_of_init(carried)
            .map_or(combined, |_| self.b.prim(prim, Form::scalar(ty), &[combined, self.scalar(carried.init)]))
    }

    /// The body for the iterations from `index` on. Gives the new accumulators.
    fn iterations(&mut self, repeat: &Loop, index: Word, accumulators: &[Word]) -> Vec<Word> {
        let vars: Vec<Var> = column(repeat, |carried| carried.var);
        let is_free: bool =
            repeat.carried.iter().all(|it| it.reduction.is_some()) && self.masks.iter().all(|&it| it == TRUE);
        self.values[repeat.index.0 as usize] = if repeat.descends && is_free {
            let last: i64 = (self.masks.len() as i64 * i64::from(self.lanes) - 1) * repeat.step;
            Value::Linear { first: self.b.prim(Prim::Add, INDEX, &[index, int(last)]), stride: int(-repeat.step) }
        } else {
            Value::Linear { first: index, stride: int(repeat.step) }
        };
        self.bind(&vars, accumulators);
        self.body_with_delays(repeat);
        let yields: Vec<Word> = self.words(&vars, &repeat.body.yields);
        self.merge(&self.forms(&vars), &self.masks.clone(), &yields, accumulators)
    }

    /// Gives one accumulator for each reduction.
    pub(super) fn main_loop(
        &mut self,
        repeat: &Loop,
        copies: usize,
        [lo, end]: [Word; 2],
        starts: &[Word],
    ) -> Vec<Word> {
        self.masks = vec![TRUE; copies];
        let forms: Vec<Form> = [vec![INDEX], self.forms(&column(repeat, |carried| carried.var))].concat();
        let inits: Vec<Word> = [lo].into_iter().chain(starts.iter().flat_map(|&start| vec![start; copies])).collect();
        let carried: Vec<Word> = self.enter_loop(repeat, forms, &inits, true);
        self.fetch_ahead(carried[0]);
        let sums: Vec<Word> = self.iterations(repeat, carried[0], &carried[1..]);
        let index: Word = self.b.advance(carried[0], repeat.step.wrapping_mul(copies as i64 * i64::from(self.lanes)));
        let more: Cc = self.b.test_that(Prim::Ne, INDEX, index, end);
        self.b.repeat_if(more, &[&[index], &sums[..]].concat());
        self.masks = vec![TRUE];
        repeat.carried.iter().zip(sums.chunks(copies)).map(|(carried, sums)| self.combined(carried, sums)).collect()
    }

    fn combined(&mut self, carried: &Carried, sums: &[Word]) -> Word {
        if sums.len() == 1 || carried.reduction.is_none() {
            return sums[sums.len() - 1];
        }
        let halves: Vec<Word> = sums.chunks(sums.len() / 2).map(|half| self.combined(carried, half)).collect();
        self.b.prim(operator(carried), self.packed(self.ty(carried.var)), &halves)
    }

    /// Whether the iterations left over are worth more code that has no masks.
    fn spares_masks(&self, repeat: &Loop) -> bool {
        let stores: bool = repeat.body.stmts.iter().any(|stmt| matches!(stmt, Stmt::Store(..)));
        self.b.isa == Isa::Avx2 && stores && repeat.step == 1 && is_innermost(repeat)
    }

    /// [`Lowerer::tail`] with at most one mask. If the loop `overlaps`, its last vector ends where it does and has none.
    fn bare_tail(&mut self, repeat: &Loop, copies: usize, span: [Word; 2], overlaps: Word, sums: &[Word]) -> Vec<Word> {
        let ([from, left], lanes): ([Word; 2], i64) = (span, self.lanes.into());
        let forms: Vec<Form> = self.forms(&column(repeat, |carried| carried.var));
        let overlapping = |this: &mut Self| {
            let last: Word = this.b.prim(Prim::Sub, INDEX, &[this.scalar(repeat.hi), int(lanes)]);
            this.bare_vectors(repeat, copies, span, Some(last), sums)
        };
        match overlaps {
            TRUE => overlapping(self),
            FALSE => {
                let whole: Word =
                    if copies == 1 { int(0) } else { self.b.prim(Prim::And, COUNT, &[left, int(-lanes)]) };
                let any: Word = self.b.prim(Prim::Ne, COUNT, &[whole, int(0)]);
                let sums: Vec<Word> = self
                    .when(any, &forms, sums, |this, _| this.bare_vectors(repeat, copies, [from, whole], None, sums));
                let rest: Word = self.b.prim(Prim::Sub, COUNT, &[left, whole]);
                let any: Word = if copies == 1 { TRUE } else { self.b.prim(Prim::Ne, COUNT, &[rest, int(0)]) };
                self.when(any, &forms, &sums, |this, _| {
                    let from: Word = this.b.prim(Prim::Add, INDEX, &[from, whole]);
                    this.part_of_vector(repeat, [from, rest], &sums)
                })
            }
            // It overlaps unless all of it is shorter than a vector.
            _ => self.fork(overlaps, forms, overlapping, |this| this.part_of_vector(repeat, span, sums)),
        }
    }

    /// The vectors that cover `left` iterations, without masks. None starts after `last`.
    fn bare_vectors(
        &mut self,
        repeat: &Loop,
        copies: usize,
        [from, left]: [Word; 2],
        last: Option<Word>,
        sums: &[Word],
    ) -> Vec<Word> {
        let vector = |this: &mut Self, index: Word, sums: &[Word]| {
            let index: Word = last.map_or(index, |last| this.b.prim(Prim::Min, INDEX, &[index, last]));
            this.masks = vec![TRUE];
            this.iterations(repeat, index, sums)
        };
        if copies == 1 || matches!(left, Word::Const(left) if left <= self.lanes.into()) {
            return vector(self, from, sums);
        }
        self.vectors(repeat, [from, left], sums, |this, index, _, sums| vector(this, index, sums))
    }

    /// Fewer iterations than a vector has lanes.
    fn part_of_vector(&mut self, repeat: &Loop, [from, left]: [Word; 2], sums: &[Word]) -> Vec<Word> {
        let mask: Word = self.b.first_lanes(self.lanes, left);
        (self.masks, self.b.leading) = (vec![mask], Some((mask, left)));
        let sums: Vec<Word> = self.iterations(repeat, from, sums);
        (self.masks, self.b.leading) = (vec![TRUE], None);
        sums
    }

    /// The last `left` iterations, which are fewer than the main loop takes at once.
    fn tail(&mut self, repeat: &Loop, copies: usize, [from, left]: [Word; 2], sums: &[Word]) -> Vec<Word> {
        let lanes: i64 = self.lanes.into();
        let masked = |this: &mut Self, index: Word, left: Word, sums: &[Word]| {
            this.masks = vec![this.b.first_lanes(this.lanes, left)];
            let sums: Vec<Word> = this.iterations(repeat, index, sums);
            this.masks = vec![TRUE];
            sums
        };
        if copies == 1 || matches!(left, Word::Const(left) if left <= lanes as u64) {
            return masked(self, from, left, sums);
        }
        self.vectors(repeat, [from, left], sums, masked)
    }

    /// A loop over the vectors of `left` iterations. `body` takes the index, how many are left, and the accumulators.
    fn vectors(
        &mut self,
        repeat: &Loop,
        [from, left]: [Word; 2],
        sums: &[Word],
        body: impl FnOnce(&mut Self, Word, Word, &[Word]) -> Vec<Word>,
    ) -> Vec<Word> {
        let lanes: i64 = self.lanes.into();
        let forms: Vec<Form> = [vec![INDEX; 2], self.forms(&column(repeat, |carried| carried.var))].concat();
        let carried: Vec<Word> = self.enter_loop(repeat, forms, &[&[from, left], sums].concat(), false);
        let sums: Vec<Word> = body(self, carried[0], carried[1], &carried[2..]);
        let index: Word = self.b.advance(carried[0], repeat.step.wrapping_mul(lanes));
        let left: Word = self.b.count_down(carried[1], lanes);
        self.b.repeat_if(Cc::Above, &[&[index, left], &sums[..]].concat());
        sums
    }
}
