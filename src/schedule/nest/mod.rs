//! Reorders the iterations of loop nests for the sake of registers and caches.
//!
//! These passes change no operation and no order of operations on one value, so they hold under every `--math`. The
//! one exception follows a mark that the loop already has: a reduction whose order is free may be reordered.
//! They run on the loops that are executed, and not on those whose operations are counted.

mod alternate;
mod columns;
mod copy;
mod eliminate;
mod jam;
pub(super) mod search;
mod settle;
mod short;
mod stagger;
mod strips;
mod tiles;
mod waves;

use rustc_hash::FxHashSet;

use super::clean::clean;
use super::code::{Code, Range, Scope};
use super::loops::{Block, Loop, Procedure, Stmt, Var};
use super::memory::Classes;
use super::merge::merge;
use super::share::share;
use crate::ir::Math;

/// How deep in loops and branches nests are looked for.
const DEPTH_LIMIT: usize = 32;
/// The most statements of a nest that is rewritten.
const STATEMENT_LIMIT: usize = 600;

/// The machine, and the figures of the cost file that say when each pass pays.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub math: Math,
    pub vector_bytes: usize,
    pub threads: usize,
    /// The fewest steps of a contraction for which operands are packed. No tiles are made if it is infinite.
    pub tile_work: f64,
    /// The most bytes of the packed columns and of the packed rows.
    pub panel_bytes: f64,
    pub block_bytes: f64,
    /// The bytes of one step of a panel, if that is more than a register tile takes.
    pub line_bytes: f64,
    /// The steps of an elimination that are taken together.
    pub round_steps: f64,
    /// The fewest bytes of a matrix whose columns are reduced row by row.
    pub sweep_bytes: f64,
    /// The bytes of a row that a strip of a transposition takes.
    pub strip_bytes: f64,
    /// How many rows share one pass of an inner loop.
    pub jam_rows: f64,
    /// The fewest iterations that rows of a triangle must have in common to share them.
    pub stagger_trips: f64,
    /// How many times over a time loop must sweep its array, if it is to alternate between two.
    pub alternate_sweeps: f64,
    /// The most bytes that a wave keeps in use, and that one sweep takes at a time.
    pub wave_bytes: f64,
    pub wave_step_bytes: f64,
    /// The fewest iterations that are worth vectors in a loop that reads recent stores: if it reduces, if it changes
    /// an array that it reads, and if it does neither.
    pub short_sums: f64,
    pub short_stores: f64,
    pub short_fills: f64,
}

/// An array that the entry is given. No two of them overlap, unless both are only read.
pub(super) struct Argument {
    pub pointer: Var,
    /// Set if all the elements of this shape are known to exist.
    pub extents: Option<Vec<Var>>,
    /// A shape that no access leaves, if one is known.
    pub lengths: Option<Vec<Var>>,
    /// Whether any of those may be left holding anything.
    pub is_scratch: bool,
}

/// What a pass works with. Every variable that the procedure had is in sight of `code`.
struct Pass<'a> {
    tuning: &'a Tuning,
    code: Code,
    classes: Classes,
    /// How many threads the loops at hand may use: 1 inside a loop that takes them all.
    threads: usize,
    has_changed: bool,
}

/// Writes what takes the place of the first statements of a list, and tells how many those are.
type Rewrite<'a> = &'a dyn Fn(&mut Pass, &[Stmt]) -> Option<usize>;

/// Gives the names of the passes that changed anything.
pub(super) fn tune(procedure: &mut Procedure, arguments: &[Argument], tuning: &Tuning) -> Vec<&'static str> {
    if !has_nest(&procedure.body, 2) {
        return Vec::new();
    }
    settle::settle(procedure, arguments);
    let buffers: alternate::Buffers = alternate::Buffers::of(procedure, arguments);
    let passes: [(&str, Rewrite); 8] = [
        ("double-buffer", &|pass, stmts| alternate::alternate(pass, stmts, &buffers)),
        ("block", &eliminate::block),
        ("tile", &tiles::tile),
        ("sweep", &columns::interchange),
        ("strip-mine", &strips::cut),
        ("jam", &jam::jam),
        ("jam-triangle", &stagger::stagger),
        ("skew", &waves::skew),
    ];
    let mut changed: Vec<&'static str> = Vec::new();
    for (name, rewrite) in passes {
        if run(procedure, tuning, rewrite) {
            changed.push(name);
            (name == "sweep").then(|| merge(procedure, &mut Code::new(), &[]));
        }
    }
    apply(procedure, tuning, |pass, body| pass.add_scalar_versions(body, &FxHashSet::default(), 0));
    changed
}

impl Code {
    fn hull(&mut self, var: Var) -> Option<(Var, Var)> {
        self.var_hull(var, 8).map(Into::into)
    }

    /// Whether `a < b`, for positions in an array. It is a constant where they differ by one.
    fn is_before(&mut self, a: Var, b: Var) -> Var {
        match self.distance(a, b) {
            Some(gap) => self.truth(gap > 0),
            None => self.prim(crate::ir::Prim::Lt, &[a, b]),
        }
    }
}

/// Whether a block has loops within loops to this depth.
fn has_nest(block: &Block, depth: usize) -> bool {
    let deep = |stmt: &Stmt| {
        let depth: usize = depth - usize::from(matches!(stmt, Stmt::Loop(_)));
        depth == 0 || stmt.blocks().into_iter().any(|inner| has_nest(inner, depth))
    };
    block.stmts.iter().any(deep)
}

/// Tries a rewrite at each loop, from the outside in, and tells whether it changed anything.
fn run(procedure: &mut Procedure, tuning: &Tuning, rewrite: Rewrite) -> bool {
    apply(procedure, tuning, |pass, body| pass.block(body, rewrite, 0))
}

fn apply(procedure: &mut Procedure, tuning: &Tuning, change: impl FnOnce(&mut Pass, &mut Block)) -> bool {
    let (code, classes) = (Code::beside(procedure), Classes::of(procedure));
    let mut pass: Pass = Pass { tuning, code, classes, threads: tuning.threads, has_changed: false };
    change(&mut pass, &mut procedure.body);
    if pass.has_changed {
        pass.code.join(procedure);
        clean(procedure);
        let classes: Classes = Classes::of(procedure);
        share(procedure, &classes, Vec::new());
        jam::drop_overwritten(&mut procedure.body, &classes);
    }
    pass.has_changed
}

impl Pass<'_> {
    fn block(&mut self, block: &mut Block, rewrite: Rewrite, depth: usize) {
        let mut at: usize = 0;
        while at < block.stmts.len() && depth < DEPTH_LIMIT {
            if matches!(&block.stmts[at], Stmt::Loop(repeated) if !repeated.is_tuned) {
                self.code.enter(Scope::Arm(None));
                let taken: Option<usize> = rewrite(self, &block.stmts[at..]);
                let written: Vec<Stmt> = self.code.close(Vec::new()).stmts;
                if let Some(taken) = taken {
                    let count: usize = written.len();
                    block.stmts.splice(at..at + taken, written);
                    (at, self.has_changed) = (at + count, true);
                    continue;
                }
            }
            let threads: usize = self.threads;
            match &mut block.stmts[at] {
                Stmt::Loop(repeated) if repeated.vector.is_some() || repeated.is_tuned => {}
                stmt => {
                    self.threads = if matches!(stmt, Stmt::Loop(outer) if outer.independent) { 1 } else { threads };
                    stmt.blocks_mut().into_iter().for_each(|inner| self.block(inner, rewrite, depth + 1));
                }
            }
            (at, self.threads) = (at + 1, threads);
        }
    }

    /// Writes `then` for where `pays` holds, and else the statements as they were. Those define nothing.
    fn version(&mut self, pays: Var, stmts: &[Stmt], then: impl FnOnce(&mut Self)) {
        self.either(pays, then, |pass| {
            for mut stmt in stmts.iter().cloned() {
                if let Stmt::Loop(repeated) = &mut stmt {
                    repeated.is_tuned = true;
                }
                pass.code.push(stmt);
            }
        });
    }

    fn either(&mut self, cond: Var, then: impl FnOnce(&mut Self), otherwise: impl FnOnce(&mut Self)) {
        match self.code.int(cond) {
            Some(0) => otherwise(self),
            Some(_) => then(self),
            None => {
                self.code.enter(Scope::Arm(None));
                then(self);
                let then: Block = self.code.close(Vec::new());
                self.code.enter(Scope::Arm(None));
                otherwise(self);
                let otherwise: Block = self.code.close(Vec::new());
                self.code.branch(cond, then, otherwise, false);
            }
        }
    }

    /// Writes a loop that carries nothing, which `finish` may mark.
    fn each(&mut self, range: Range, body: impl FnOnce(&mut Self, Var), finish: impl FnOnce(&mut Loop)) {
        let index: Var = self.code.enter_loop(range, true);
        body(self, index);
        let mut repeated: Loop = Loop { is_tuned: true, ..Loop::plain(index, range, self.code.close(Vec::new())) };
        finish(&mut repeated);
        self.code.push(Stmt::Loop(Box::new(repeated)));
    }
}

/// Whether a loop goes through all of its range, one by one.
fn is_plain(repeated: &Loop) -> bool {
    repeated.step == 1 && repeated.test.is_none()
}

/// Whether a statement only computes or reads a value.
fn is_straight(stmt: &Stmt) -> bool {
    matches!(stmt, Stmt::Let(..) | Stmt::Load(..))
}

/// Whether statements are few, and each of them and of those inside them is `such`.
fn all_inside(stmts: &[Stmt], such: impl Fn(&Stmt) -> bool) -> bool {
    let (mut pending, mut count): (Vec<&[Stmt]>, usize) = (vec![stmts], 0);
    while let Some(stmts) = pending.pop() {
        count += stmts.len();
        if count > STATEMENT_LIMIT || !stmts.iter().all(&such) {
            return false;
        }
        pending.extend(stmts.iter().flat_map(Stmt::blocks).map(|block| &block.stmts[..]));
    }
    true
}

/// Whether a statement may run in a vector lane and has no loop.
fn is_simple(stmt: &Stmt) -> bool {
    is_straight(stmt) || matches!(stmt, Stmt::Store(..) | Stmt::Check { .. } | Stmt::If(_))
}

/// The statements of a body before its first loop, that loop, and those after it, if those before only compute or read.
fn around_loop(body: &Block) -> Option<(&[Stmt], &Loop, &[Stmt])> {
    let at: usize = body.stmts.iter().position(|stmt| !is_straight(stmt))?;
    let Stmt::Loop(inner) = &body.stmts[at] else { return None };
    Some((&body.stmts[..at], inner, &body.stmts[at + 1..]))
}

/// A figure of the cost file as a count.
fn whole(figure: f64) -> i64 {
    figure.clamp(1.0, 1e12) as i64
}
