//! The main loop of a vector loop over data that no cache holds.
//!
//! It fetches ahead what it will load, and its stores go straight to memory. Those need aligned addresses, and another
//! thread is sure to see them only after a fence. The fence waits for memory, so it comes after the whole nest.

use super::Lowerer;
use super::shapes::Plan;
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Address, Block, Loop, Stmt, Stream, Var};
use crate::x86::Isa;
use crate::x86::select::{FALSE, FLAG, INDEX, Spread, Sum, TRUE, Word, int};

const LINE_BYTES: i64 = 64;
/// How far ahead a load is fetched: by the length of its loop, which leads to the next row, or else by the first of
/// these.
const LEAST_AHEAD: i64 = 2048;
const MOST_AHEAD: i64 = 16384;
/// Where the way to the next row is known, a short row fetches the one that is so many further on.
const SHORT_ROWS_AHEAD: i64 = 8;

/// What a main loop does otherwise than usual.
#[derive(Clone, Default)]
pub(super) struct Streaming {
    pub stores: Vec<Address>,
    /// Each with its type and a distance in bytes.
    fetches: Vec<(Address, Scalar, Word)>,
}

/// Whether another thread could come to see what a block has stored before the block ends.
pub(super) fn calls_out(block: &Block) -> bool {
    block.stmts.iter().any(|stmt| {
        matches!(stmt, Stmt::Call { .. } | Stmt::Foreign(_) | Stmt::Fork { .. })
            || stmt.blocks().into_iter().any(calls_out)
    })
}

impl Lowerer<'_> {
    /// If a loop is marked: whether its `count` iterations from `lo` on are to stream, and how.
    pub(super) fn streaming(&mut self, repeat: &Loop, lo: Word, count: Word) -> (Word, Streaming) {
        let (Some(Stream { is_large, stores, fetched, ahead }), Some(plan), 1) =
            (repeat.stream, &self.plan, repeat.step)
        else {
            return (FALSE, Streaming::default());
        };
        let [mut loaded, mut stored]: [Vec<(Address, Var)>; 2] = Default::default();
        let mut bits: u32 = fetched;
        for stmt in &repeat.body.stmts {
            match *stmt {
                Stmt::Load(var, address) => {
                    loaded.extend((bits & 1 == 1 && is_adjacent(&address, repeat, plan)).then_some((address, var)));
                    bits >>= 1;
                }
                Stmt::Store(address, var) if stores && is_adjacent(&address, repeat, plan) => {
                    stored.extend((self.ty(var).bytes() >= 4).then_some((address, var)));
                }
                _ => {}
            }
        }
        let (mut streaming, mut excess): (Streaming, Word) = (Streaming::default(), int(0));
        for (address, var) in stored {
            let (ty, lanes): (Scalar, i64) = (self.ty(var), self.lanes.into());
            let first: Word = self.b.evaluate(&self.sum(&address, ty, self.scalar(address.base), lo));
            let low: Word = self.b.prim(Prim::And, INDEX, &[first, int(lanes * ty.bytes() as i64 - 1)]);
            excess = self.b.prim(Prim::Or, INDEX, &[excess, low]);
            streaming.stores.push(address);
        }
        for (address, var) in loaded {
            let row: Word = self.b.prim(Prim::Mul, INDEX, &[count, int(self.ty(var).bytes() as i64)]);
            if let Some(next) = ahead.map(|ahead| self.scalar(ahead)) {
                let is_short: Word = self.b.prim(Prim::Lt, INDEX, &[row, int(LEAST_AHEAD / 2)]);
                let later: Word = self.b.prim(Prim::Mul, INDEX, &[next, int(SHORT_ROWS_AHEAD)]);
                streaming.fetches.push((address, self.ty(var), self.b.select(INDEX, is_short, later, next)));
                continue;
            }
            let row: Word = self.b.prim(Prim::Max, INDEX, &[row, int(LEAST_AHEAD)]);
            let is_near: Word = self.b.prim(Prim::Le, INDEX, &[row, int(MOST_AHEAD)]);
            streaming.fetches.push((address, self.ty(var), self.b.select(INDEX, is_near, row, int(LEAST_AHEAD))));
        }
        let is_aligned: Word = self.b.prim(Prim::Eq, INDEX, &[excess, int(0)]);
        (self.b.prim(Prim::And, FLAG, &[self.scalar(is_large), is_aligned]), streaming)
    }

    /// Ends a nest that may have streamed. Some cores take long over a fence even if it has nothing to wait for.
    pub(super) fn fence(&mut self, nest: &Loop) {
        let (mut tests, mut defined): (Vec<Var>, Vec<Var>) = Default::default();
        survey(nest, &mut tests, &mut defined);
        let needed: Word = tests.into_iter().fold(FALSE, |any, test| {
            let is_large: Word = if defined.contains(&test) { TRUE } else { self.scalar(test) };
            self.b.prim(Prim::Or, FLAG, &[any, is_large])
        });
        self.when(needed, &[], &[], |this, _| {
            this.b.fence();
            Vec::new()
        });
    }

    /// Asks for what lies ahead of adjacent elements that an arm loads. Under AVX2 the processor does not see a stream
    /// in loads that are mostly masked off, and each of the others would wait for memory.
    pub(super) fn fetch_past_mask(&mut self, spreads: &[Spread], ty: Scalar) {
        let (size, applies): (i64, bool) = (ty.bytes() as i64, self.is_in_arm && self.b.isa == Isa::Avx2);
        let each: usize = (LINE_BYTES / (size * i64::from(self.lanes))).max(1) as usize;
        for spread in spreads.iter().step_by(each).filter(|_| applies) {
            if let Spread::Strided { first, stride } = spread
                && *stride == int(size)
            {
                self.b.prefetch(&self.b.plus(first.clone(), int(LEAST_AHEAD), 1));
            }
        }
    }

    /// Asks for the lines that lie ahead of the iterations from `index` on.
    pub(super) fn fetch_ahead(&mut self, index: Word) {
        let iterations: i64 = self.masks.len() as i64 * i64::from(self.lanes);
        for (address, ty, ahead) in self.streaming.fetches.clone() {
            let first: Sum = self.b.plus(self.sum(&address, ty, self.scalar(address.base), index), ahead, 1);
            for line in (0..iterations * ty.bytes() as i64).step_by(LINE_BYTES as usize) {
                self.b.prefetch(&self.b.plus(first.clone(), int(line), 1));
            }
        }
    }
}

/// Collects the tests under which the loops of a nest stream their stores, and the variables that it defines.
fn survey(nest: &Loop, tests: &mut Vec<Var>, defined: &mut Vec<Var>) {
    let own = |stream: &Stream| stream.stores && !tests.contains(&stream.is_large);
    tests.extend(nest.stream.filter(own).map(|stream| stream.is_large));
    defined.extend(nest.carried.iter().map(|carried| carried.var));
    let mut pending: Vec<&Block> = nest.test.iter().chain([&nest.body]).collect();
    while let Some(block) = pending.pop() {
        for stmt in &block.stmts {
            defined.extend(stmt.results());
            match stmt {
                Stmt::Loop(inner) => survey(inner, tests, defined),
                _ => pending.extend(stmt.blocks()),
            }
        }
    }
}

fn is_adjacent(address: &Address, repeat: &Loop, plan: &Plan) -> bool {
    address.index == Some(repeat.index) && plan.is_outside(address.base)
}
