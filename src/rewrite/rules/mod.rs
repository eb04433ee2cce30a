//! Rule files: the shipped ones and users' go through this one loader.

mod formula;
pub(crate) mod pattern;
mod routine;
mod rule;
mod schedule;
mod scope;
pub(crate) mod types;
pub(crate) mod vocabulary;

use std::path::Path;

use clap::ValueEnum;

use crate::ir::{Math, Routine};
use crate::source::sexp::{self, Keyed, Sexp};
use crate::source::{Error, Location, Result, Source, one_of};
pub(crate) use formula::{Facts, Formula, Question};
use rule::Heading;
pub(crate) use rule::Rule;
pub(crate) use schedule::{Action, Schedule, Shape, Step};

macro_rules! shipped {
    ($($name:literal),*) => {
        &[$((concat!("rules/", $name, ".rules"), include_str!(concat!("../../../rules/", $name, ".rules")))),*]
    };
}

const SHIPPED: &[(&str, &str)] = shipped![
    "phases",
    "constants",
    "identities",
    "indices",
    "loops",
    "control",
    "withloops",
    "collections",
    "unroll",
    "algebra",
    "strength",
    "blas",
    "updates",
    "schedules/contractions",
    "schedules/triangles",
    "schedules/stencils",
    "schedules/recurrences",
    "schedules/order",
    "schedules/fusion"
];

/// The shipped rules and routines whose names no file can take. The list is closed: a saved file may have any other
/// name, so every other shipped one gives way.
const RESERVED: &str = include_str!("reserved.txt");

/// The phase whose rules apply as nodes are added, and replace what they match.
pub(crate) const EAGER: &str = "eager";

/// The name of all the shipped schedule rules together.
const SCHEDULES: &str = "schedules";

/// Like `EAGER`, but only for the program as it was written, so that they do not undo what costs have chosen.
const INPUT: &str = "input";

#[derive(Clone, Debug)]
pub(crate) struct Phase {
    pub name: String,
    /// How many nodes it may add.
    pub nodes: usize,
    pub iterations: usize,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RuleSet {
    /// The two directions of a `birewrite` are two rules of one name.
    pub rules: Vec<Rule>,
    pub schedules: Vec<Schedule>,
    pub phases: Vec<Phase>,
    pub routines: Vec<&'static Routine>,
    /// How many of the first routines are shipped.
    shipped_routines: usize,
}

impl RuleSet {
    /// The shipped phases and routines, the shipped rewrites unless `defaults` is off, and then `files`. The rules and
    /// the files that `without` names are turned off.
    pub fn load(defaults: bool, files: &[Source], without: &[String]) -> Result<RuleSet> {
        static LOADED: std::sync::OnceLock<Result<RuleSet>> = std::sync::OnceLock::new();
        let shipped = LOADED.get_or_init(|| {
            let mut set: RuleSet = RuleSet::default();
            SHIPPED.iter().try_for_each(|&(name, text)| set.read(&Source::new(name, text), true)).map(|()| set)
        });
        let mut set: RuleSet = shipped.clone()?;
        set.rules.retain(|_| defaults);
        set.schedules.retain(|_| defaults);
        files.iter().try_for_each(|file| set.read(file, false))?;
        for word in without {
            for name in set.named(word)? {
                set.rules.iter_mut().filter(|rule| rule.name == name).for_each(|rule| rule.is_off = true);
                set.schedules.iter_mut().filter(|rule| *rule.name == name).for_each(|rule| rule.is_off = true);
            }
        }
        Ok(set)
    }

    /// The one or two directions of each rule that is not turned off.
    pub fn by_name(&self) -> impl Iterator<Item = &[Rule]> {
        self.rules.chunk_by(|a, b| a.name == b.name).filter(|directions| !directions[0].is_off)
    }

    pub fn rule(&self, name: &str) -> Result<&Rule> {
        let unknown = || Error::input(format!("there is no rule named `{name}`"));
        let found: Option<&Rule> = self.rules.iter().find(|rule| rule.name == name);
        found.ok_or_else(|| unknown().suggest(name, self.all().map(|(name, _)| name)))
    }

    /// The name and the place of each rewrite and each schedule.
    fn all(&self) -> impl Iterator<Item = (&str, &Location)> {
        let schedules = self.schedules.iter().map(|rule| (&*rule.name, &rule.location));
        self.rules.iter().map(|rule| (rule.name.as_str(), &rule.location)).chain(schedules)
    }

    /// The rules of this name, or else of this file, which may lack its folder and its extension, or else of this
    /// folder of shipped files.
    pub fn named(&self, word: &str) -> Result<Vec<String>> {
        let those = |is_meant: &dyn Fn(&str, &Path) -> bool| {
            let meant = self.all().filter(|(name, at)| is_meant(name, Path::new(at.source.name())));
            Some(meant.map(|(name, _)| name.to_owned()).collect::<Vec<String>>()).filter(|all| !all.is_empty())
        };
        let stem = |path: &Path| path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let is_in_file = |_: &str, path: &Path| path.ends_with(word.trim_start_matches("./")) || stem(path) == word;
        let is_in_folder = |_: &str, path: &Path| {
            word == SCHEDULES && path.starts_with("rules/schedules") && SHIPPED.iter().any(|it| path == Path::new(it.0))
        };
        let found = those(&|name, _| name == word).or_else(|| those(&is_in_file).filter(|_| !word.is_empty()));
        found.or_else(|| those(&is_in_folder)).or((word == SCHEDULES).then(Vec::new)).ok_or_else(|| {
            let known = self.all().flat_map(|(name, at)| [name.to_owned(), stem(Path::new(at.source.name()))]);
            let error: Error = Error::input(format!("there is no rule and no rule file named `{word}`"));
            error.suggest(word, known.chain([SCHEDULES.to_owned()]))
        })
    }

    /// Has a schedule rule apply wherever it is legal.
    pub fn force(&mut self, name: &str) -> Result<()> {
        let names: Vec<String> = self.schedules.iter().map(|rule| rule.name.to_string()).collect();
        let found: Option<&mut Schedule> = self.schedules.iter_mut().find(|rule| *rule.name == *name);
        let unknown = || Error::input(format!("there is no schedule rule named `{name}`")).suggest(name, &names);
        found.map(|rule| (rule.is_forced, rule.is_off) = (true, false)).ok_or_else(unknown)
    }

    /// Makes room for a rule of this name. A shipped one gives way to a user's.
    fn claim(&mut self, source: &Source, name: &Sexp, shipped: bool) -> Result<()> {
        let word: &str = name.expect_atom(source, "the rule's name")?;
        if !shipped && !is_reserved(word) {
            self.rules.retain(|rule| !rule.shipped || rule.name != word);
            self.schedules.retain(|rule| !rule.shipped || *rule.name != *word);
        }
        match self.all().find(|(other, _)| *other == word) {
            Some((_, at)) => Err(source.error(name.span, format!("there is already a rule named `{word}`, at {at}"))),
            None => Ok(()),
        }
    }

    fn read(&mut self, source: &Source, shipped: bool) -> Result<()> {
        const FORMS: [&str; 5] = ["rewrite", "birewrite", "phase", "routine", "schedule"];
        for form in sexp::read(source)? {
            match form.call().ok_or_else(|| form.expected(source, &one_of(FORMS)))? {
                (word @ ("rewrite" | "birewrite"), items) => {
                    self.read_rule(source, &form, items, word == "birewrite", shipped)?
                }
                ("schedule", items) => {
                    let schedule: Schedule = Schedule::read(source, &form, items, shipped)?;
                    self.claim(source, &items[0], shipped)?;
                    self.schedules.push(schedule);
                }
                ("phase", items) => self.read_phase(source, &form, items)?,
                ("routine", items) => {
                    if let Some(name) = items.first().and_then(Sexp::atom).filter(|name| !shipped && !is_reserved(name))
                    {
                        self.retire_routine(name);
                    }
                    self.shipped_routines += usize::from(shipped);
                    let routine: Routine = routine::read(source, &form, items, &self.routines)?;
                    // Nodes name their routine by reference, so that an operator stays `Copy`.
                    self.routines.push(Box::leak(Box::new(routine)));
                }
                (word, _) => {
                    let message: String = format!("unknown form `{word}`: expected {}", one_of(FORMS));
                    return Err(source.error(form.head_span(), message).suggest(word, FORMS));
                }
            }
        }
        Ok(())
    }

    /// Drops the shipped routine of this name and the rules that call it, unless a user's rule is among them.
    fn retire_routine(&mut self, name: &str) {
        let calls = |rule: &Rule| rule.routines().iter().any(|routine| routine.name == name);
        let position: Option<usize> = self.routines[..self.shipped_routines].iter().position(|it| it.name == name);
        if let Some(position) = position.filter(|_| self.rules.iter().all(|rule| rule.shipped || !calls(rule))) {
            self.routines.remove(position);
            self.shipped_routines -= 1;
            self.rules.retain(|rule| !calls(rule));
        }
    }

    fn read_rule(
        &mut self,
        source: &Source,
        form: &Sexp,
        items: &[Sexp],
        both_ways: bool,
        shipped: bool,
    ) -> Result<()> {
        let keyed: Keyed = Keyed::new(source, items, &[":when", ":math", ":phase"])?;
        let [name, left, right] = keyed.operands else {
            return Err(form.expected(source, "a name, a left side and a right side"));
        };
        self.claim(source, name, shipped)?;
        let math: Math = keyed.get(":math").map_or(Ok(Math::Exact), |mode| read_math(source, mode))?;
        let listed: &[Sexp] =
            keyed.get(":phase").map_or(&[], |value| value.list().unwrap_or(std::slice::from_ref(value)));
        let name_of = |phase: &Sexp| match phase.atom() {
            Some(INPUT) => Ok(INPUT.to_owned()),
            _ => self.phase(source, phase).map(|position| self.phases[position].name.clone()),
        };
        let phases: Vec<String> = listed.iter().map(name_of).collect::<Result<_>>()?;
        let written: &[Sexp] = match keyed.get(":when") {
            Some(value) if value.call().is_some() => std::slice::from_ref(value),
            Some(value) => value.list().ok_or_else(|| value.expected(source, "a list of conditions"))?,
            None => &[],
        };
        let heading: Heading =
            Heading { source, routines: &self.routines, name, shipped, math, phases, conditions: written };
        for (from, to) in [(left, right), (right, left)].into_iter().take(1 + usize::from(both_ways)) {
            self.rules.push(heading.rule(from, to)?);
        }
        Ok(())
    }

    /// The position of the phase that `name` names.
    fn phase(&self, source: &Source, name: &Sexp) -> Result<usize> {
        let word: &str = name.expect_atom(source, "the name of a phase")?;
        let names = || self.phases.iter().map(|phase| phase.name.as_str());
        let unknown = || source.error(name.span, format!("unknown phase `{word}`: expected {}", one_of(names())));
        names().position(|other| other == word).ok_or_else(|| unknown().suggest(word, names()))
    }

    fn read_phase(&mut self, source: &Source, form: &Sexp, items: &[Sexp]) -> Result<()> {
        let keyed: Keyed = Keyed::new(source, items, &[":nodes", ":iterations", ":after"])?;
        let [name] = keyed.operands else { return Err(form.expected(source, "the phase's name")) };
        let word: &str = name.expect_atom(source, "the phase's name")?;
        if self.phase(source, name).is_ok() {
            return Err(source.error(name.span, format!("there is already a phase named `{word}`")));
        }
        let count = |key: &str, default: usize| match keyed.get(key) {
            Some(value) => {
                value.atom().and_then(|text| text.parse().ok()).ok_or_else(|| value.expected(source, "a whole number"))
            }
            None => Ok(default),
        };
        let phase: Phase =
            Phase { name: word.to_owned(), nodes: count(":nodes", 10_000)?, iterations: count(":iterations", 30)? };
        let position: usize =
            keyed.get(":after").map_or(Ok(self.phases.len()), |earlier| Ok(self.phase(source, earlier)? + 1))?;
        self.phases.insert(position, phase);
        Ok(())
    }
}

fn is_reserved(name: &str) -> bool {
    RESERVED.split_whitespace().any(|other| other == name)
}

/// The value of a `:math` key.
pub(crate) fn read_math(source: &Source, mode: &Sexp) -> Result<Math> {
    const MODES: [&str; 3] = ["exact", "reorder", "fast"];
    let word: &str = mode.expect_atom(source, &one_of(MODES))?;
    Math::from_str(word, false).map_err(|_| mode.expected(source, &one_of(MODES)).suggest(word, MODES))
}
