//! Chooses the vector axis of each loop nest, from the inside out.

use super::Shared;
use super::arrays::Access;
use crate::ir::{Math, Prim};
use crate::schedule::loops::{Block, Expr, INLINE_MATH, Loop, NEAR_STRIDE, Stmt, Var, Vector};

/// The fewest iterations that are worth a vector.
const LEAST_TRIPS: f64 = 3.0;
/// A loop of fewer iterations than this gives up its vector axis to a contiguous one around it.
const FULL_TRIPS: f64 = 16.0;

/// How much had been emitted when a loop began.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    pub accesses: usize,
    pub barriers: usize,
    vector_loops: usize,
}

/// What a loop's body has, its inner loops included.
#[derive(Default)]
struct Survey {
    operations: usize,
    /// Operations that vector code does one lane at a time.
    serial: usize,
    /// Math functions that vector code computes in line, and the others.
    inlined: usize,
    called: usize,
    loops: usize,
}

impl Shared<'_> {
    pub fn mark(&self) -> Mark {
        Mark { accesses: self.accesses.len(), barriers: self.barriers, vector_loops: self.vector_loops.len() }
    }

    /// Adds a closed loop that carries at most an accumulator. `apart` says that its iterations store to different
    /// places, and `trips` is an estimate.
    pub fn finish_loop(&mut self, mut repeated: Loop, start: Mark, apart: bool, trips: f64) {
        let apart: bool = apart || repeated.independent;
        let known = self.code.distance(repeated.lo, repeated.hi).map(|distance| distance as f64 / repeated.step as f64);
        let is_free: bool =
            repeated.carried.iter().all(|carried| carried.reduction.is_some()) && self.barriers == start.barriers;
        if is_free && self.setting.vector_bytes > 0 && known.unwrap_or(trips.max(LEAST_TRIPS)) >= LEAST_TRIPS {
            let accesses: Vec<Access> = self.accesses[start.accesses..].to_vec();
            if let Some((vector, is_contiguous)) = self.plan(&repeated, &accesses, start, apart, trips) {
                scalarize(&mut repeated.body);
                repeated.vector = Some(vector);
                self.vector_loops.truncate(start.vector_loops);
                self.vector_loops.push(is_contiguous && known.is_none_or(|trips| trips >= FULL_TRIPS));
            }
        }
        self.code.push(Stmt::Loop(Box::new(repeated)));
    }

    fn plan(
        &mut self,
        repeated: &Loop,
        accesses: &[Access],
        start: Mark,
        apart: bool,
        trips: f64,
    ) -> Option<(Vector, bool)> {
        let is_direct = |access: &Access| access.nest.as_ref().and_then(|nest| nest.last()) == Some(&repeated.index);
        let stores: Vec<&Access> = accesses.iter().filter(|access| access.writes).collect();
        let is_moving =
            |shared: &mut Self, store: &Access| shared.stride(store.flat, repeated).is_some_and(|stride| stride != 0);
        if !stores.iter().all(|store| is_direct(store)) || !(apart || (stores.len() == 1 && is_moving(self, stores[0])))
        {
            return None;
        }
        let mut survey: Survey = Survey::default();
        survey.add(&repeated.body, self);
        // With inner loops, only what they read counts: the rest runs far less often.
        let busy: Vec<&Access> = accesses.iter().filter(|access| survey.loops == 0 || !is_direct(access)).collect();
        let strides: Vec<Option<i64>> = busy.iter().map(|access| self.stride(access.flat, repeated)).collect();
        let scattered: usize = strides.iter().filter(|stride| !matches!(stride, Some(-1..=1))).count();
        let inner: &[bool] = &self.vector_loops[start.vector_loops..];
        if survey.loops > 0 && (scattered > 0 || inner.contains(&true) || trips < LEAST_TRIPS) {
            return None;
        }
        // A stride that only run time knows is often 1, and the back end has a version for that.
        let unknown = |access: &&&Access| {
            self.code.slope(access.flat, repeated.index).is_some_and(|slope| self.code.int(slope).is_none())
        };
        let is_near = |(access, stride): &(&&Access, &Option<i64>)| {
            matches!(stride, Some(2..=NEAR_STRIDE))
                && self.buffers[access.buffer].elem.bytes() >= 4
                && (!access.writes || self.setting.vector_bytes >= 64)
        };
        let near: usize = busy.iter().zip(&strides).filter(is_near).count();
        let gathered: usize = scattered - near - busy.iter().filter(unknown).count();
        if 2 * gathered + 3 * survey.serial > survey.operations + busy.len() - gathered {
            return None;
        }
        let unroll: u8 = match survey.operations + accesses.len() {
            _ if survey.serial + gathered + near > 0 => 1,
            // A function in line is a long chain, and the copies take its steps together.
            size @ 0..=200 if survey.inlined > 0 && survey.called == 0 => {
                if size <= 100 || self.setting.vector_bytes < 64 { 4 } else { 2 }
            }
            // Many operations on one value are mostly a chain, whose latency more copies hide. That takes 32 registers.
            8..=14 if self.setting.vector_bytes >= 64 && accesses.len() <= 2 && survey.loops == 0 => 8,
            0..=24 => 4,
            25..=64 => 2,
            _ => 1,
        };
        Some((Vector { unroll }, scattered == 0))
    }

    /// How many elements apart an access is in successive iterations, if that is a constant.
    pub fn stride(&mut self, flat: Var, repeated: &Loop) -> Option<i64> {
        self.code.slope(flat, repeated.index).and_then(|slope| self.code.int(slope)?.checked_mul(repeated.step))
    }
}

impl Survey {
    fn add(&mut self, block: &Block, shared: &Shared) {
        for stmt in &block.stmts {
            match stmt {
                Stmt::Let(var, Expr::Prim(prim, _)) => {
                    let ty = shared.code.ty(*var);
                    let divides: bool = matches!(prim, Prim::Div | Prim::Rem) && ty.is_int();
                    self.serial += usize::from(divides || (prim.is_libm() && shared.setting.math == Math::Exact));
                    self.inlined += usize::from(INLINE_MATH.contains(prim));
                    self.called += usize::from(prim.is_libm() && !INLINE_MATH.contains(prim));
                    self.operations += if prim.is_libm() && shared.setting.math > Math::Exact {
                        16
                    } else {
                        usize::from(ty != crate::ir::Scalar::I64)
                    };
                }
                Stmt::Let(_, Expr::Convert(_) | Expr::Select { .. }) => self.operations += 1,
                Stmt::Loop(_) => self.loops += 1,
                _ => {}
            }
            stmt.blocks().into_iter().for_each(|inner| self.add(inner, shared));
        }
    }
}

/// Takes the vector axis away from the loops in a block.
fn scalarize(block: &mut Block) {
    for stmt in &mut block.stmts {
        if let Stmt::Loop(inner) = stmt {
            inner.vector = None;
        }
        stmt.blocks_mut().into_iter().for_each(scalarize);
    }
}
