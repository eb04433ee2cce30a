//! `explain`: the rules that led from a program to its result, and the choices that lost.

use std::collections::BTreeSet;
use std::fmt::Write;

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::table::short;
use super::{PhaseReport, Report, json};
use crate::cover::Outline;
use crate::ir::Math;
use crate::ir::Sites;
use crate::rewrite::journal::{Refusal, Step};
use crate::rewrite::rules::Rule;
use crate::schedule::trace::Nest;
use crate::source::Location;

pub(crate) struct Explanation {
    pub report: Report,
    pub chapters: Vec<Chapter>,
    /// What the front end has to say of the source, such as why a loop stays sequential.
    pub notes: Vec<(Location, String)>,
    /// The nests, which for C are as an object has them.
    pub nests: Vec<Nest>,
    pub sites: Sites,
}

/// One cover of one function.
pub(crate) struct Chapter {
    pub function: String,
    /// The position among the report's phases of the one that it follows. The function as written has none.
    pub phase: Option<usize>,
    pub steps: Vec<Step>,
    pub outline: Outline,
    pub decisions: Vec<Decision>,
    /// The routines that could have been called, and the best cover that calls each.
    pub unused: Vec<(&'static str, Outline)>,
    /// The best cover that has a result of the rule that was asked about.
    pub forced: Option<Outline>,
}

/// A temporary or a call, and the best cover without it.
pub(crate) struct Decision {
    pub call: Option<&'static str>,
    pub term: String,
    pub ty: String,
    pub rival: Option<Outline>,
}

/// What keeps a rule from running at all.
pub(crate) enum Obstacle {
    NoRewriting,
    Off,
    Mode {
        needs: Math,
        has: Math,
    },
    /// No library has this symbol.
    Routine(String),
}

impl Obstacle {
    /// A word for programs, and the reason for people.
    pub fn fate(&self) -> (&'static str, String) {
        match self {
            Obstacle::NoRewriting => ("off", "did not run: `--no-opt` skips rewriting".to_owned()),
            Obstacle::Off => ("off", "did not run: it is turned off".to_owned()),
            Obstacle::Mode { needs, has } => (
                "wrong-mode",
                format!("did not run: it needs `--math {}`, and the mode is `{}`", needs.name(), has.name()),
            ),
            Obstacle::Routine(symbol) => ("no-routine", format!("did not run: no library provides `{symbol}`")),
        }
    }
}

fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

fn outlined(Outline { cost, temporaries, calls }: &Outline) -> String {
    let calls: String = match calls.len() {
        0 => "no library call".to_owned(),
        _ => format!("a call of {}", calls.iter().copied().collect::<Vec<&str>>().join(" and ")),
    };
    format!("cost {}, with {} and {calls}", short(*cost), counted(*temporaries, "temporary", "temporaries"))
}

fn outline_json(Outline { cost, temporaries, calls }: &Outline) -> Value {
    json!({ "cost": json::number(*cost), "temporaries": temporaries, "calls": calls })
}

impl Explanation {
    fn phase(&self, chapter: &Chapter) -> Option<&PhaseReport> {
        chapter.phase.map(|at| &self.report.phases[at])
    }

    /// The covers that the next phase started from.
    fn kept(&self) -> impl Iterator<Item = &Chapter> {
        self.chapters.iter().filter(|chapter| self.phase(chapter).is_none_or(|phase| phase.is_kept))
    }

    /// Each temporary and call of the result, with the cover in which it had a rival. A later phase starts from what
    /// an earlier one chose, so it no longer sees the rival.
    fn decisions(&self) -> Vec<(&Chapter, &Decision)> {
        let mut found: Vec<(&Chapter, &Decision)> = Vec::new();
        for chapters in self.kept().collect::<Vec<&Chapter>>().chunk_by(|_, next| next.phase.is_some()) {
            let contested = chapters.iter().flat_map(|&chapter| chapter.decisions.iter().map(move |it| (chapter, it)));
            let mut contested: Vec<(&Chapter, &Decision)> = contested.filter(|(_, it)| it.rival.is_some()).collect();
            let last: &Chapter = chapters[chapters.len() - 1];
            for decision in &last.decisions {
                let is_alike =
                    |(_, other): &(&Chapter, &Decision)| other.call == decision.call && other.ty == decision.ty;
                let same = contested.iter().position(|it| is_alike(it) && it.1.term == decision.term);
                found.push(
                    same.or_else(|| contested.iter().position(is_alike))
                        .map_or((last, decision), |at| contested.remove(at)),
                );
            }
        }
        found
    }

    fn unused(&self) -> Vec<(&Chapter, &'static str, &Outline)> {
        let mut seen: BTreeSet<&str> = self.decisions().iter().filter_map(|(_, decision)| decision.call).collect();
        let all =
            self.chapters.iter().flat_map(|chapter| chapter.unused.iter().map(move |(name, it)| (chapter, *name, it)));
        all.filter(|(_, name, _)| seen.insert(name)).collect()
    }

    /// `every` lists each step, where otherwise a rule is shown once in a phase, by its first.
    pub fn text(&self, every: bool) -> String {
        let mut out: String = self.notes.iter().map(|(location, note)| format!("{location}: {note}\n")).collect();
        out += &super::nests::text(&self.nests, &self.sites);
        for chapter in self.kept() {
            let Some(phase) = self.phase(chapter) else {
                _ = writeln!(out, "{} as written: {}", chapter.function, outlined(&chapter.outline));
                continue;
            };
            let mut groups: IndexMap<(&str, usize), (&Step, usize)> = IndexMap::new();
            for (at, step) in chapter.steps.iter().enumerate() {
                groups.entry((&step.rule, if every { at } else { 0 })).or_insert((step, 0)).1 += 1;
            }
            if !groups.is_empty() {
                _ = writeln!(out, "\nphase {}: {}", phase.name, outlined(&chapter.outline));
            }
            for (Step { rule, before, after }, count) in groups.into_values() {
                let times: String = if count > 1 { format!(", {count} times, first") } else { String::new() };
                _ = writeln!(out, "  {rule}{times}\n       {before}\n    => {after}");
            }
        }
        if self.kept().all(|chapter| chapter.steps.is_empty()) && self.nests.iter().all(|nest| nest.rules.is_empty()) {
            out += "\nNo rule has a part in the result.\n";
        }
        for (chapter, Decision { call, term, ty, rival }) in self.decisions() {
            let subject: String = call.map_or(format!("temporary {ty}"), |call| format!("call of {call}"));
            _ = writeln!(out, "\n{subject} for {term}\n  chosen: {}", outlined(&chapter.outline));
            _ = writeln!(
                out,
                "  lost:   {}",
                rival.as_ref().map_or("nothing: no rule offers a way without it".to_owned(), outlined)
            );
        }
        for (chapter, name, outline) in self.unused() {
            _ = writeln!(
                out,
                "\nno call of {name}\n  chosen: {}\n  lost:   {}",
                outlined(&chapter.outline),
                outlined(outline)
            );
        }
        out.extend(self.report.limits().map(|limit| format!("\n{limit}\n")));
        let [before, after] = self.report.cost.map(short);
        out + &format!("\ncost {before} -> {after}\n")
    }

    pub fn json(&self) -> Value {
        let steps = self.kept().filter_map(|chapter| Some((chapter, self.phase(chapter)?))).flat_map(|(chapter, phase)| {
            chapter.steps.iter().map(|Step { rule, before, after }| {
                json!({ "function": chapter.function, "phase": phase.name, "rule": rule, "before": before, "after": after })
            })
        });
        let choices = self.decisions().into_iter().map(|(chapter, Decision { call, term, ty, rival })| {
            let (chosen, lost) = (outline_json(&chapter.outline), rival.as_ref().map(outline_json));
            json!({ "call": call, "term": term, "type": ty, "chosen": chosen, "lost": lost })
        });
        let unused = self.unused().into_iter().map(|(chapter, name, outline)| {
            json!({ "call": name, "chosen": outline_json(&chapter.outline), "lost": outline_json(outline) })
        });
        json!({
            "cost": json::change(self.report.cost.map(json::number)),
            "notes": self.notes.iter().map(|(at, note)| json!({ "at": at.to_string(), "note": note })).collect::<Vec<Value>>(),
            "nests": super::nests::json(&self.nests, &self.sites),
            "steps": steps.collect::<Vec<Value>>(),
            "choices": choices.collect::<Vec<Value>>(),
            "unused_calls": unused.collect::<Vec<Value>>(),
        })
    }

    /// What became of one rule: a word for programs, and the reason for people.
    pub fn fate(&self, rule: &Rule, obstacle: Option<Obstacle>) -> (&'static str, String) {
        let activity = self.report.rules.get(&rule.name).copied().unwrap_or_default();
        let steps: Vec<&Step> =
            self.kept().flat_map(|chapter| &chapter.steps).filter(|step| step.rule == rule.name).collect();
        let refusals: Vec<(&Option<String>, &Refusal)> = self
            .report
            .refusals
            .iter()
            .filter(|((name, _), _)| *name == rule.name)
            .map(|((_, why), it)| (why, it))
            .collect();
        let refused = refusals.iter().map(|(condition, Refusal { count, example })| {
            let why: String = condition
                .as_ref()
                .map_or("its right side could not be made".to_owned(), |it| format!("the condition `{it}` failed"));
            format!("\n  {why} for {}, such as {example}", counted(*count, "match", "matches"))
        });
        let limits = self.report.limits().map(|limit| format!("\n  {limit}"));
        let (word, reason): (&str, String) = match obstacle {
            Some(obstacle) => return obstacle.fate(),
            None if !steps.is_empty() => {
                let Step { before, after, .. } = steps[0];
                let times: String = counted(steps.len(), "time", "times");
                return (
                    "chosen",
                    format!("fired, and is part of the result {times}, first\n       {before}\n    => {after}"),
                );
            }
            None if activity.applied > 0 => {
                let priced =
                    self.chapters.iter().find_map(|chapter| Some((&chapter.outline, chapter.forced.as_ref()?)));
                let costs: String = priced.map_or("\n  no cover can use its result".to_owned(), |(chosen, lost)| {
                    format!("\n  chosen: {}\n  lost:   {}", outlined(chosen), outlined(lost))
                });
                return (
                    "not-chosen",
                    format!("fired {}, but was not chosen{costs}", counted(activity.applied, "time", "times")),
                );
            }
            None if refusals.iter().any(|(condition, _)| condition.is_none()) => {
                ("no-result", "did not fire:".to_owned())
            }
            None if activity.matches > 0 => {
                ("nothing-new", "matched, but its results were in the graph already".to_owned())
            }
            None if !refusals.is_empty() => ("condition-failed", "did not fire:".to_owned()),
            None => ("no-match", "did not fire: no term matches its left side in the phases where it runs".to_owned()),
        };
        (word, reason + &refused.chain(limits).collect::<String>())
    }
}
