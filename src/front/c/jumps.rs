//! Replaces every jump by a flag, so that only branches and loops are left.
//!
//! A jump sets its label's flag. While one is set, statements are skipped, except that branches and loops which hold
//! the label are entered; the label clears it. A loop goes around the statements between a label and a jump back to it,
//! which also serves loops with several entries. A loop that no jump enters or leaves stays as it was.

use std::collections::{BTreeMap, BTreeSet};

use crate::ir::plain::{Branch, Expr, Loop, Plain, Stmt};
use crate::ir::{Prim, Scalar};
use crate::source::Location;

/// Past this many flags, one variable that says whether any is set is tested instead.
const FEW: usize = 4;

type Labels = BTreeSet<usize>;

/// The jumps of some statements, as far as they matter outside.
#[derive(Default)]
struct Jumps {
    /// The labels inside that something outside jumps to.
    entries: Labels,
    /// The labels that a jump is still on its way to at the end.
    exits: Labels,
    /// How many jumps there are inside, to each label that has others too or lies outside.
    counts: BTreeMap<usize, usize>,
}

struct Remover<'a> {
    /// By label: its flag, and how many jumps lead to it.
    labels: BTreeMap<usize, (usize, usize)>,
    /// Whether any flag is set.
    jumping: usize,
    /// Whether the loop that jumps back make goes on.
    again: usize,
    location: &'a Location,
}

/// `location` is that of the loops that backward jumps make.
pub(super) fn remove(plain: &mut Plain, location: &Location) {
    let mut body: Vec<Stmt> = std::mem::take(&mut plain.body);
    shorten(&mut body, &[]);
    let mut labels: BTreeMap<usize, (usize, usize)> = BTreeMap::new();
    Stmt::walk(&body, &mut |stmt| {
        if let Stmt::Goto(label) = stmt {
            labels.entry(*label).or_insert_with(|| (plain.variable("a jump", Scalar::Bool), 0)).1 += 1;
        }
    });
    let [jumping, again] = [(); 2].map(|()| plain.variable("a jump", Scalar::Bool));
    plain.body = Remover { labels, jumping, again, location }.block(body).0;
}

/// Drops the jumps to where control goes anyway. `if (c) { ...; continue; } rest` becomes a branch with two arms first.
/// `next` are the labels that directly follow the statements.
fn shorten(stmts: &mut Vec<Stmt>, next: &[usize]) {
    /// How many arms may come to lie inside one another.
    const NESTING: usize = 32;
    let (mut next, mut after, mut nested): (Vec<usize>, Vec<Stmt>, usize) = (next.to_vec(), Vec::new(), 0);
    // What lies between here and the labels in `ahead`, last first. It holds no label of its own level.
    let (mut run, mut ahead): (Vec<Stmt>, Vec<usize>) = (Vec::new(), next.clone());
    while let Some(mut stmt) = stmts.pop() {
        match &mut stmt {
            Stmt::Label(label) => {
                next.push(*label);
                ahead.clone_from(&next);
                after.append(&mut run);
                after.push(stmt);
                nested = 0;
                continue;
            }
            Stmt::Goto(label) if next.contains(label) => continue,
            Stmt::If(branch) => {
                let leaves = |arm: &Vec<Stmt>| matches!(arm.last(), Some(Stmt::Goto(label)) if ahead.contains(label));
                let leaving: Option<usize> = branch.arms.iter().position(leaves).filter(|_| nested < NESTING);
                let own: &[usize] = if leaving.is_some() { &ahead } else { &next };
                for (k, arm) in branch.arms.iter_mut().enumerate() {
                    shorten(arm, if leaving == Some(k) { own } else { &next });
                }
                if let Some(k) = leaving {
                    branch.arms[1 - k].extend(run.drain(..).rev());
                    nested += 1;
                }
            }
            Stmt::Loop(repeated) => shorten(&mut repeated.body, &[]),
            Stmt::Scope(_, body) => shorten(body, &next),
            _ => {}
        }
        next.clear();
        run.push(stmt);
    }
    after.append(&mut run);
    after.reverse();
    *stmts = after;
}

impl Jumps {
    fn absorb(&mut self, other: &Jumps) {
        self.entries.extend(&other.entries);
        self.exits.extend(&other.exits);
        other.counts.iter().for_each(|(&label, count)| *self.counts.entry(label).or_default() += count);
    }
}

impl Remover<'_> {
    fn flag(&self, label: usize) -> usize {
        self.labels[&label].0
    }

    fn any<'l>(&self, labels: impl IntoIterator<Item = &'l usize>) -> Expr {
        let mut flags: Vec<Expr> = labels.into_iter().map(|&label| Expr::Variable(self.flag(label))).collect();
        while flags.len() > 1 {
            let either = |pair: &[Expr]| pair.iter().cloned().reduce(|a, b| Expr::prim(Prim::Or, [a, b]));
            flags = flags.chunks(2).filter_map(either).collect();
        }
        flags.pop().unwrap_or(Expr::truth(false))
    }

    /// Whether no jump is on its way to one of `skipped`. Any other is to one of `entered`.
    fn runs(&self, skipped: &Labels, entered: &Labels) -> Expr {
        if skipped.len() <= FEW {
            return Expr::prim(Prim::Not, [self.any(skipped)]);
        }
        let is_idle: Expr = Expr::prim(Prim::Not, [Expr::Variable(self.jumping)]);
        if entered.is_empty() { is_idle } else { Expr::prim(Prim::Or, [is_idle, self.any(entered)]) }
    }

    fn statement(&self, stmt: Stmt) -> (Vec<Stmt>, Jumps) {
        let mut jumps: Jumps = Jumps::default();
        let set = |variable: usize, value: bool| Stmt::Assign(variable, Expr::truth(value));
        let stmts: Vec<Stmt> = match stmt {
            Stmt::Goto(label) => {
                (jumps.exits, jumps.counts) = ([label].into(), [(label, 1)].into());
                vec![set(self.flag(label), true), set(self.jumping, true)]
            }
            Stmt::Label(label) if self.labels.contains_key(&label) => {
                jumps.entries.insert(label);
                vec![set(self.flag(label), false), set(self.jumping, false)]
            }
            Stmt::Label(_) => Vec::new(),
            Stmt::If(branch) => {
                let Branch { test, arms, .. } = *branch;
                let [(then, first), (otherwise, second)] = arms.map(|arm| self.block(arm));
                let test: Expr = Expr::choose(self.any(&second.entries), Expr::truth(false), test);
                let test: Expr = Expr::choose(self.any(&first.entries), Expr::truth(true), test);
                jumps = first;
                jumps.absorb(&second);
                vec![Stmt::branch(test, then, otherwise)]
            }
            Stmt::Loop(repeated) => {
                let Loop { test, body, location, .. } = *repeated;
                let (body, inside) = self.block(body);
                let test: Expr = Expr::choose(self.any(&inside.entries), Expr::truth(true), test);
                let goes_on: Expr = Expr::prim(Prim::Not, [self.any(&inside.exits)]);
                jumps = inside;
                vec![Stmt::repeat(Expr::choose(goes_on, test, Expr::truth(false)), body, location)]
            }
            Stmt::Scope(array, body) => {
                let (body, inside) = self.block(body);
                jumps = inside;
                vec![Stmt::Scope(array, body)]
            }
            other => vec![other],
        };
        (stmts, jumps)
    }

    fn block(&self, stmts: Vec<Stmt>) -> (Vec<Stmt>, Jumps) {
        let parts: Vec<(Vec<Stmt>, Jumps)> = stmts.into_iter().map(|stmt| self.statement(stmt)).collect();
        let mut whole: Jumps = Jumps::default();
        let mut holders: BTreeMap<usize, usize> = BTreeMap::new();
        // The labels that are jumped back to, and the statements between the first of them and the last such jump.
        let (mut back, mut first, mut last) = (Labels::new(), usize::MAX, 0);
        for (at, (_, jumps)) in parts.iter().enumerate() {
            whole.absorb(jumps);
            holders.extend(jumps.entries.iter().map(|&label| (label, at)));
            for (label, holder) in jumps.exits.iter().filter_map(|label| Some((*label, *holders.get(label)?))) {
                back.insert(label);
                (first, last) = (first.min(holder), at);
            }
        }
        if whole.entries.is_empty() && whole.exits.is_empty() {
            return (parts.into_iter().flat_map(|(stmts, _)| stmts).collect(), whole);
        }
        whole.exits.retain(|label| !holders.contains_key(label));
        let own: Labels =
            holders.keys().copied().filter(|label| whole.counts.get(label) == Some(&self.labels[label].1)).collect();
        whole.entries.retain(|label| !own.contains(label));
        whole.counts.retain(|label, _| !own.contains(label));

        let clear = |variable: usize| Stmt::Assign(variable, Expr::truth(false));
        let mut done: Vec<Stmt> = own.iter().map(|&label| clear(self.flag(label))).collect();
        done.extend(whole.entries.is_empty().then(|| clear(self.jumping)));
        let (mut active, mut parts) = (whole.entries.clone(), parts.into_iter());
        if !back.is_empty() {
            done.extend(self.guarded(parts.by_ref().take(first), &mut active));
            active.extend(&back);
            let mut body: Vec<Stmt> = self.guarded(parts.by_ref().take(last + 1 - first), &mut active);
            active.retain(|label| !back.contains(label));
            body.push(Stmt::Assign(self.again, self.any(&back)));
            done.push(Stmt::Assign(self.again, Expr::truth(true)));
            done.push(Stmt::repeat(Expr::Variable(self.again), body, self.location.clone()));
        }
        done.extend(self.guarded(parts, &mut active));
        (done, whole)
    }

    /// The parts in order, each skipped while a jump passes it. `active` are the labels whose flags may be set.
    fn guarded(&self, parts: impl Iterator<Item = (Vec<Stmt>, Jumps)>, active: &mut Labels) -> Vec<Stmt> {
        let mut done: Vec<Stmt> = Vec::new();
        // Whether the last of `done` is a branch that the next part can join.
        let mut is_open: bool = false;
        for (stmts, Jumps { entries, exits, .. }) in parts {
            active.retain(|label| !entries.contains(label));
            match done.last_mut() {
                _ if active.is_empty() => done.extend(stmts),
                Some(Stmt::If(branch)) if is_open && entries.is_empty() => branch.arms[0].extend(stmts),
                _ => done.push(Stmt::branch(self.runs(active, &entries), stmts, Vec::new())),
            }
            is_open = !active.is_empty() && exits.is_empty();
            active.extend(exits);
        }
        done
    }
}
