//! How a sequence of steps finds its loops, and how a step declines.

use crate::nest::copy::Step;
use crate::nest::depend::Dependence;
use crate::nest::normal::outermost;
use crate::nest::{Block, Builder, Copier, Loop, Stmt};
use crate::schedule::loops::Var;

/// The name by which steps know a loop. Copies of a loop keep it, so several loops may have one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label(pub usize);

/// Why a step cannot be taken.
#[derive(Clone, Debug)]
pub(crate) enum Refusal {
    Dependence(Dependence),
    /// What is the matter with the loops.
    Shape(&'static str),
}

impl From<Dependence> for Refusal {
    fn from(dependence: Dependence) -> Refusal {
        Refusal::Dependence(dependence)
    }
}

/// The results of the loop that a step has replaced. After a refusal, what the step has written is to be thrown away.
pub(crate) type Outcome = Result<Vec<Var>, Refusal>;

pub(crate) type Attempt<'a> = &'a mut dyn FnMut(&mut Builder, Loop) -> Outcome;

pub(super) fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::Shape(otherwise)) }
}

/// Refuses a nest whose iterations cannot be rearranged at all.
pub(super) fn ensure_plain(repeated: &Loop) -> Result<(), Refusal> {
    ensure(repeated.test.is_none(), "the loop is not counted")?;
    ensure(!repeated.has_others(), "the nest checks, allocates or calls")?;
    let has_lanes: bool = repeated.inner_loops().chain([repeated]).any(|it| it.marks.vector.is_some());
    ensure(!has_lanes, "the nest has vectors already")
}

/// Lends `attempt` to `write` as a step that cannot fail, and fails if it did.
pub(crate) fn attempting<T>(attempt: Attempt, write: impl FnOnce(Step) -> T) -> Result<T, Refusal> {
    let mut refusal: Option<Refusal> = None;
    let written: T = write(&mut |b, repeated| {
        let (inits, depth): (Vec<Var>, usize) = (repeated.inits(), b.depth());
        let outcome: Outcome = refusal.take().map_or_else(|| attempt(b, repeated), Err);
        outcome.unwrap_or_else(|why| {
            b.unwind(depth);
            refusal = Some(why);
            inits
        })
    });
    refusal.map_or(Ok(written), Err)
}

/// A copy of a closed block, with a step taken on the outermost loops that have one of these labels, or without any
/// on all the outermost.
pub(crate) fn at(b: &mut Builder, block: &Block, labels: &[Label], attempt: Attempt) -> Result<Block, Refusal> {
    b.sketch(|b| attempting(attempt, |step| Copier::seeking(labels).block_with(b, block, step)))
}

impl Loop {
    pub fn is(&self, label: Label) -> bool {
        self.marks.label == Some(label)
    }

    /// For each outermost loop in this one that is `such`: the loops from this one down to that.
    pub fn chains(&self, such: &dyn Fn(&Loop) -> bool) -> Vec<Vec<&Loop>> {
        let below = |inner| if such(inner) { vec![vec![inner]] } else { Loop::chains(inner, such) };
        outermost(&self.body).into_iter().flat_map(below).map(|chain| [vec![self], chain].concat()).collect()
    }

    /// Changes this loop and all those inside it.
    pub fn for_each_loop(&mut self, change: &mut impl FnMut(&mut Loop)) {
        change(self);
        self.for_each_mut(&mut |stmt| {
            if let Stmt::Loop(inner) = stmt {
                change(inner);
            }
        });
    }

    /// This loop with no label on it or in it, so that later steps pass it by.
    pub fn unlabelled(mut self) -> Loop {
        self.for_each_loop(&mut |it| it.marks.label = None);
        self
    }
}
