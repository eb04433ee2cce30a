//! Schedules the loops that were emitted from a cover, as those of C statements are.
//!
//! Each nest is raised by itself. A loop that allocates, calls or passes arrays along stays, and those in it are nests.

use super::code::{Code, Scope};
use super::flatten::flatten;
use super::innermost::with_short_versions;
use super::loops::{Block, Expr, POINTER, Procedure, Stmt, Var};
use super::memory::Classes;
use super::raise::{Surroundings, raise};
use super::share::share;
use super::trace::Nest;
use super::{Settings, clean, strategy};
use crate::ir::Param;
use crate::nest::{self, Builder, price};

/// How deep in loops and branches nests are looked for, and the most statements of one.
const DEPTH_LIMIT: usize = 32;
const SIZE_LIMIT: usize = 1_000;

struct Scheduler<'a> {
    settings: &'a Settings<'a>,
    surroundings: Surroundings,
    /// How many threads the loops at hand may use.
    threads: usize,
    code: Code,
    /// The results of the nests that have been replaced, and those of what replaces them.
    renames: Vec<(Var, Var)>,
    nests: Vec<Nest>,
    has_changed: bool,
}

/// Gives what became of each nest. `params` say what the procedure's words are.
pub(super) fn schedule(procedure: &mut Procedure, params: &[Param], settings: &Settings) -> Vec<Nest> {
    let (code, surroundings) = (Code::beside(procedure), Surroundings::of(procedure, params, settings.estimates));
    let mut scheduler: Scheduler = Scheduler {
        settings,
        surroundings,
        threads: settings.target.threads,
        code,
        renames: Vec::new(),
        nests: Vec::new(),
        has_changed: false,
    };
    scheduler.block(&mut procedure.body, 0);
    if scheduler.has_changed {
        scheduler.code.join(procedure);
        share(procedure, &Classes::of(procedure), scheduler.renames);
        clean::clean(procedure);
    }
    scheduler.nests
}

/// Whether lifted terms are worth scheduling beside the nests of their statements: they do half the work, or are as cheap
/// already. The same work would get the same schedule.
pub(super) fn may_beat(procedure: &Procedure, params: &[Param], settings: &Settings, statements: &[Nest]) -> bool {
    if statements.iter().flat_map(|it| &it.rules).any(|name| settings.schedules.forces(name)) {
        return false;
    }
    let mut b: Builder = Builder::new(settings.target(true));
    let (_, mut body) = raise(&mut b, procedure, params, settings.estimates);
    let margin: f64 = settings.target.prices.lifting_margin;
    if price::of_block(&b, &body).cycles <= margin * statements.iter().map(|it| it.cost).sum::<f64>() {
        return true;
    }
    unmark(&mut body);
    price::of_block(&b, &body).cycles <= margin * statements.iter().map(Nest::cost_as_written).sum::<f64>() / 2.0
}

/// Takes vectors and threads away from the loops of a block.
fn unmark(block: &mut nest::Block) {
    for stmt in &mut block.stmts {
        if let nest::Stmt::Loop(it) = stmt {
            it.marks = nest::Marks::default();
        }
        stmt.blocks_mut().into_iter().for_each(unmark);
    }
}

impl Scheduler<'_> {
    /// Whether a statement reaches memory only through pointers from outside it, and has no mark that a nest would lose.
    fn is_plain(&self, stmt: &Stmt) -> bool {
        let (mut pending, mut count): (Vec<&Stmt>, usize) = (vec![stmt], 0);
        while let Some(stmt) = pending.pop() {
            let is_plain: bool = match stmt {
                Stmt::Let(_, Expr::Pointer(..) | Expr::Const(_)) | Stmt::Check { .. } => true,
                Stmt::Store(_, var) => self.code.ty(*var) != POINTER,
                Stmt::Loop(it) if !it.buckets.is_empty() => false,
                Stmt::Let(..) | Stmt::Load(..) | Stmt::If(_) | Stmt::Loop(_) => {
                    stmt.results().iter().all(|&it| self.code.ty(it) != POINTER)
                }
                _ => false,
            };
            count += 1;
            if !is_plain || count > SIZE_LIMIT {
                return false;
            }
            pending.extend(stmt.blocks().into_iter().flat_map(|block| &block.stmts));
        }
        true
    }

    fn block(&mut self, block: &mut Block, depth: usize) {
        let mut rest = std::mem::take(&mut block.stmts).into_iter().peekable();
        while let Some(mut stmt) = rest.next() {
            if !matches!(stmt, Stmt::Loop(_)) || !self.is_plain(&stmt) {
                if depth < DEPTH_LIMIT && !matches!(&stmt, Stmt::Loop(it) if it.vector.is_some()) {
                    let threads: usize = self.threads;
                    self.threads = if matches!(&stmt, Stmt::Loop(it) if it.independent) { 1 } else { threads };
                    stmt.blocks_mut().into_iter().for_each(|inner| self.block(inner, depth + 1));
                    self.threads = threads;
                }
                block.stmts.push(stmt);
                continue;
            }
            // Nests that follow one another are raised together, so that rules can fuse them. Values go before them.
            let mut run: Vec<Stmt> = vec![stmt];
            while run.len() < 4 && run.iter().all(|it| it.results().is_empty()) {
                match rest.next_if(|it| {
                    matches!(it, Stmt::Let(..)) && !self.code.raises(it) && !divides(it)
                        || matches!(it, Stmt::Loop(_)) && self.is_plain(it)
                }) {
                    Some(value @ Stmt::Let(..)) => block.stmts.push(value),
                    Some(nest) => run.push(nest),
                    None => break,
                }
            }
            block.stmts.extend(self.nests(&run).unwrap_or(run));
        }
    }

    /// What takes the place of some nests, if anything is better.
    fn nests(&mut self, stmts: &[Stmt]) -> Option<Vec<Stmt>> {
        let mut b: Builder = Builder::new(self.settings.target(true));
        b.target.threads = b.target.threads.min(self.threads);
        let results: Vec<Var> = stmts.iter().flat_map(Stmt::results).collect();
        let (inputs, mut raised): (Vec<[Var; 2]>, nest::Block) = self.surroundings.raise(&mut b, stmts, &results);
        let (emitted, before): (Vec<Nest>, f64) = (Nest::all_of(&b, &raised), price::of_block(&b, &raised).cycles);
        let is_mixed = |stmt: &nest::Stmt| match stmt {
            nest::Stmt::Load(var, access) | nest::Stmt::Store(access, var) => b.ty(*var) != b.array(access.array).elem,
            _ => false,
        };
        let is_open =
            |it: &nest::Loop| !it.is_innermost() || it.marks.vector.is_none() || self.settings.schedules.has_users();
        if raised.all().any(is_mixed) || !raised.all().filter_map(nest::Stmt::as_loop).any(is_open) {
            self.nests.extend(emitted);
            return None;
        }
        unmark(&mut raised);
        let mut nests: Vec<Nest> = Vec::new();
        let scheduled: nest::Block = strategy::scheduled(&mut b, &raised, self.settings.schedules, &mut nests);
        let is_new: bool =
            nests.iter().any(|it| it.steps.iter().any(|&step| step != "vectorize") || !it.rules.is_empty());
        let is_forced: bool = nests.iter().flat_map(|it| &it.rules).any(|name| self.settings.schedules.forces(name));
        if !is_forced && (!is_new || price::of_block(&b, &scheduled).cycles * self.settings.schedules.margin > before) {
            self.nests.extend(nests.into_iter().zip(emitted).map(|(tried, kept)| tried.given_up_for(kept)));
            return None;
        }
        let scheduled: nest::Block = with_short_versions(&mut b, scheduled);
        let (words, own): (Vec<Var>, Vec<Var>) = inputs.into_iter().map(|[word, own]| (word, own)).unzip();
        let procedure: Procedure =
            flatten(&b, &own, &scheduled, &Settings { tunes: false, ..*self.settings }, &[], &mut []);
        self.code.enter(Scope::Arm(None));
        let values: Vec<Var> = self.code.inline(procedure, &words);
        self.renames.extend(results.into_iter().zip(values));
        self.nests.extend(nests);
        self.has_changed = true;
        Some(self.code.close(Vec::new()).stmts)
    }
}

/// Whether a statement could fault before the checks in the nests that it would pass.
fn divides(stmt: &Stmt) -> bool {
    matches!(stmt, Stmt::Let(_, Expr::Prim(crate::ir::Prim::Div | crate::ir::Prim::Rem, _)))
}
