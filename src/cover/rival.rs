//! What a cover would cost if one of its choices had gone the other way.

use std::collections::BTreeSet;

use super::Action;
use super::label::{Derivation, Labels};
use crate::extract::{ChoiceGraph, Effort, Extractor, Selection, extract};
use crate::ir::{Id, Node, Op};

/// An array that is stored on the way to the results, or a call of a routine.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Subject {
    pub class: Id,
    /// The routine's family. A temporary has none.
    pub call: Option<&'static str>,
}

/// One cover in outline.
#[derive(Clone, Debug)]
pub(crate) struct Outline {
    pub cost: f64,
    pub temporaries: usize,
    pub calls: BTreeSet<&'static str>,
}

impl Labels<'_> {
    fn subject(&self, choice: u32) -> Option<Subject> {
        let class: Id = self.wants[self.choices.choices[choice as usize].class as usize].class;
        match self.derivations[choice as usize].action {
            Action::Allocate | Action::Op(Op::Collect) => Some(Subject { class, call: None }),
            Action::Op(Op::Routine(routine)) => Some(Subject { class, call: Some(&routine.family) }),
            _ => None,
        }
    }

    /// The temporaries and the calls of a selection.
    pub fn subjects(&self, selection: &Selection) -> Vec<Subject> {
        // A result's buffer is found through whatever hands it on.
        let (mut results, mut pending) = (BTreeSet::new(), self.choices.roots.clone());
        while let Some(want) = pending.pop() {
            let (_, Derivation { action, leaves, .. }) = self.chosen(selection, want);
            let handed: &[u32] = match action {
                _ if !results.insert(want) => &[],
                Action::Op(Op::Shaped | Op::Update | Op::Scatter | Op::Field(_) | Op::Loop) => &leaves[..1],
                Action::Op(Op::Require) => &leaves[1..2],
                Action::Pass | Action::Op(Op::If | Op::Tuple) => leaves,
                _ => &[],
            };
            pending.extend(handed);
        }
        let subject = |want: u32| {
            self.subject(selection.chosen[want as usize]?).filter(|it| it.call.is_some() || !results.contains(&want))
        };
        self.in_order(selection).into_iter().filter_map(subject).collect()
    }

    pub fn outline(&self, selection: &Selection) -> Outline {
        let subjects: Vec<Subject> = self.subjects(selection);
        Outline {
            cost: selection.chosen.iter().flatten().map(|&choice| self.derivations[choice as usize].price).sum(),
            temporaries: subjects.iter().filter(|subject| subject.call.is_none()).count(),
            calls: subjects.iter().filter_map(|subject| subject.call).collect(),
        }
    }

    /// The cheapest cover that does without `subject`, if there is one.
    pub fn without(&self, subject: Subject, extractor: Extractor, effort: &Effort) -> Option<Outline> {
        let mut choices: ChoiceGraph = self.choices.clone();
        // A choice that needs its own class is in no cover.
        for (choice, at) in choices.choices.iter_mut().zip(0..) {
            choice.needs.extend((self.subject(at) == Some(subject)).then_some(choice.class));
        }
        extract(&choices, extractor, effort).ok().map(|selection| self.outline(&selection))
    }

    /// The cheapest cover that calls a routine of this family.
    pub fn with_call(&self, family: &str, best: f64, effort: &Effort) -> Option<Outline> {
        self.with(&|choice| self.subject(choice).is_some_and(|subject| subject.call == Some(family)), best, effort)
    }

    /// The cheapest cover that has one of these members.
    pub fn with_member(&self, members: &[Node], best: f64, effort: &Effort) -> Option<Outline> {
        self.with(&|choice| self.member(choice).is_some_and(|member| members.contains(member)), best, effort)
    }

    /// Pays for taking the choices that are `wanted`, more and more, until one is taken.
    fn with(&self, wanted: &dyn Fn(u32) -> bool, best: f64, effort: &Effort) -> Option<Outline> {
        let wanted: Vec<u32> = (0..self.derivations.len() as u32).filter(|&choice| wanted(choice)).collect();
        [1e-3, 0.1, 1.0, 30.0, 1e4].into_iter().filter(|_| !wanted.is_empty()).find_map(|share: f64| {
            let mut choices: ChoiceGraph = self.choices.clone();
            wanted.iter().for_each(|&choice| choices.choices[choice as usize].cost -= share * (best.abs() + 1.0));
            let selection: Selection = extract(&choices, Extractor::Search, effort).ok()?;
            let is_taken: bool = selection.chosen.iter().flatten().any(|choice| wanted.binary_search(choice).is_ok());
            is_taken.then(|| self.outline(&selection))
        })
    }

    /// The families of the routines that some derivation calls.
    pub fn offered_calls(&self) -> BTreeSet<&'static str> {
        (0..self.derivations.len() as u32).filter_map(|choice| self.subject(choice)?.call).collect()
    }
}
