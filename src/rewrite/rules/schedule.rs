//! The `schedule` form: which loops a rule matches, and the steps that it takes on them.

use std::sync::Arc;

use super::formula::Formula;
use super::read_math;
use crate::ir::Math;
use crate::source::sexp::{Keyed, Sexp};
use crate::source::{Location, Result, Source, one_of};

/// The most loops of a pattern, and the most candidates of one match.
const LOOP_LIMIT: usize = 6;
const CANDIDATE_LIMIT: usize = 256;

/// How the loops of a pattern lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// Each is right inside the one before.
    Loops,
    /// They are around one body, in any order, and one is the outermost.
    Nest,
    /// Each name after the first stands for all the loops right inside those before.
    Sweeps,
    /// Two loops, of two nests that follow one another.
    Siblings,
}

const SHAPES: [(&str, Shape); 4] =
    [("loops", Shape::Loops), ("nest", Shape::Nest), ("sweeps", Shape::Sweeps), ("siblings", Shape::Siblings)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Split,
    Reorder,
    Hoist,
    Skew,
    Align,
    Cut,
    Distribute,
    Fuse,
    Unroll,
    Jam,
    Stage,
    Privatize,
    DoubleBuffer,
    Vectorize,
    Parallel,
}

/// Each step and its operands: `?x` is a loop, `?x'` names a new one, `[N]` may be left out and `X...` repeated.
const ACTIONS: [(&str, Action, &str); 15] = [
    ("split", Action::Split, "?i N ?outer' ?inner'"),
    ("reorder", Action::Reorder, "?a ?b..."),
    ("hoist", Action::Hoist, "?a..."),
    ("skew", Action::Skew, "?j ?i FACTOR"),
    ("align", Action::Align, "?j ?i"),
    ("cut", Action::Cut, "?i"),
    ("distribute", Action::Distribute, "?i"),
    ("fuse", Action::Fuse, "?a ?b [DEPTH]"),
    ("unroll", Action::Unroll, "?i [N]"),
    ("jam", Action::Jam, "?i N..."),
    ("stage", Action::Stage, "?i ?along"),
    ("privatize", Action::Privatize, "?i N"),
    ("double-buffer", Action::DoubleBuffer, "?t"),
    ("vectorize", Action::Vectorize, "?i [VECTORS]"),
    ("parallel", Action::Parallel, "?i"),
];

#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub action: Action,
    /// Positions among the rule's loops.
    pub loops: Vec<usize>,
    pub numbers: Vec<Formula>,
    /// It is left out unless all of these hold.
    pub conditions: Vec<Formula>,
    pub text: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Schedule {
    pub name: Arc<str>,
    pub location: Location,
    pub shipped: bool,
    pub is_off: bool,
    /// Whether it applies wherever it is legal, whatever it costs.
    pub is_forced: bool,
    pub math: Math,
    pub shape: Shape,
    /// The names of the pattern's loops, and then of those that steps make.
    pub loops: Vec<String>,
    /// How many the pattern has.
    pub matched: usize,
    pub conditions: Vec<Formula>,
    pub choices: Vec<(String, Vec<Formula>)>,
    /// What is tested at run time.
    pub guards: Vec<Formula>,
    pub steps: Vec<Step>,
    /// The loops that rules may match again.
    pub again: Vec<usize>,
    /// The pattern and the value of each key, as they were written.
    pub spelled: Vec<(&'static str, String)>,
}

/// The names that a formula or a step may use.
pub(super) struct Scope<'a> {
    pub source: &'a Source,
    pub loops: Vec<String>,
    pub matched: usize,
    pub parameters: Vec<String>,
}

const KEYS: [&str; 7] = [":when", ":math", ":choose", ":guard", ":steps", ":again", ":always"];

fn spelling(source: &Source, sexp: &Sexp) -> String {
    let text: &str = &source.text()[sexp.span.start..sexp.span.end];
    let code = text.lines().map(|line| line.split(';').next().unwrap_or_default());
    code.flat_map(str::split_whitespace).collect::<Vec<&str>>().join(" ")
}

/// The forms of a key that takes one or a list of them.
fn forms<'a>(source: &Source, value: Option<&'a Sexp>, what: &str) -> Result<&'a [Sexp]> {
    match value {
        Some(value) if value.call().is_some() => Ok(std::slice::from_ref(value)),
        Some(value) => value.list().ok_or_else(|| value.expected(source, what)),
        None => Ok(&[]),
    }
}

impl Schedule {
    pub(super) fn read(source: &Source, form: &Sexp, items: &[Sexp], shipped: bool) -> Result<Schedule> {
        let keyed: Keyed = Keyed::new(source, items, &KEYS)?;
        let ([name, pattern], Some(steps)) = (keyed.operands, keyed.get(":steps")) else {
            return Err(form.expected(source, "a name, a pattern such as `(loops ?i ?j)`, and `:steps`"));
        };
        let mut scope: Scope = Scope { source, loops: Vec::new(), matched: 0, parameters: Vec::new() };
        let shape: Shape = scope.pattern(pattern)?;
        let mut choices: Vec<(String, Vec<Formula>)> = Vec::new();
        for choice in forms(source, keyed.get(":choose"), "a list of choices")? {
            let Some([name, values @ ..]) = choice.list().filter(|items| items.len() > 1) else {
                return Err(choice.expected(source, "a variable and its values, as in `(?size 16 32)`"));
            };
            choices.push((scope.new_name(name)?, scope.formulas(values)?));
            scope.parameters.push(choices[choices.len() - 1].0.clone());
            if choices.iter().map(|(_, values)| values.len()).product::<usize>() > CANDIDATE_LIMIT {
                return Err(
                    source.error(choice.span, format!("this is past the limit of {CANDIDATE_LIMIT} candidates"))
                );
            }
        }
        let conditions: Vec<Formula> = scope.formulas(forms(source, keyed.get(":when"), "a list of conditions")?)?;
        let tests: &[Sexp] = forms(source, keyed.get(":guard"), "a list of comparisons")?;
        let guards: Vec<Formula> = scope.formulas(tests)?;
        if let Some((test, _)) = tests.iter().zip(&guards).find(|(_, guard)| !guard.is_testable()) {
            return Err(test.expected(source, "`(>= A B)`, where `A` is a product of `trips` and `B` has none"));
        }
        let steps: Vec<Step> = scope.steps(forms(source, Some(steps), "a list of steps")?, &[])?;
        let again: &[Sexp] = keyed.get(":again").map_or(&[], |it| it.list().unwrap_or(std::slice::from_ref(it)));
        let is_forced: bool = match keyed.get(":always").map(|value| (value, value.atom())) {
            None | Some((_, Some("false"))) => false,
            Some((_, Some("true"))) => true,
            Some((value, _)) => return Err(value.expected(source, "`true` or `false`")),
        };
        let spelled = KEYS.iter().filter_map(|&key| Some((key, spelling(source, keyed.get(key)?))));
        Ok(Schedule {
            name: name.expect_atom(source, "the rule's name")?.into(),
            location: source.at(name.span),
            math: keyed.get(":math").map_or(Ok(Math::Exact), |mode| read_math(source, mode))?,
            again: again.iter().map(|it| scope.known(it, scope.loops.len())).collect::<Result<_>>()?,
            spelled: [("", spelling(source, pattern))].into_iter().chain(spelled).collect(),
            loops: scope.loops,
            matched: scope.matched,
            is_off: false,
            shipped,
            is_forced,
            shape,
            conditions,
            choices,
            guards,
            steps,
        })
    }

    /// All its formulas.
    pub fn formulas(&self) -> impl Iterator<Item = &Formula> {
        let of_steps = self.steps.iter().flat_map(|step| step.numbers.iter().chain(&step.conditions));
        self.conditions.iter().chain(self.choices.iter().flat_map(|it| &it.1)).chain(&self.guards).chain(of_steps)
    }

    /// What was written for a key, or for `""` the pattern.
    pub fn text_of(&self, key: &str) -> Option<&str> {
        self.spelled.iter().find(|(other, _)| *other == key).map(|(_, text)| text.as_str())
    }
}

impl Scope<'_> {
    fn pattern(&mut self, pattern: &Sexp) -> Result<Shape> {
        let names = || SHAPES.iter().map(|(name, _)| *name);
        let (head, loops) =
            pattern.call().ok_or_else(|| pattern.expected(self.source, "a pattern such as `(loops ?i ?j)`"))?;
        let Some(&(_, shape)) = SHAPES.iter().find(|(name, _)| *name == head) else {
            let message: String = format!("unknown pattern `{head}`: expected {}", one_of(names()));
            return Err(self.source.error(pattern.head_span(), message).suggest(head, names()));
        };
        match (shape, loops.len()) {
            (Shape::Siblings, 2) | (Shape::Loops | Shape::Nest | Shape::Sweeps, 1..=LOOP_LIMIT) => {}
            (Shape::Siblings, _) => return Err(pattern.expected(self.source, "two loops")),
            _ => return Err(pattern.expected(self.source, &format!("from 1 to {LOOP_LIMIT} loops"))),
        }
        for name in loops {
            self.loops.push(self.new_name(name)?);
        }
        self.matched = loops.len();
        Ok(shape)
    }

    fn new_name(&self, name: &Sexp) -> Result<String> {
        let word: &str = name
            .atom()
            .filter(|it| it.len() > 1 && it.starts_with('?'))
            .ok_or_else(|| name.expected(self.source, "a variable such as `?i`"))?;
        match self.loops.iter().chain(&self.parameters).any(|other| other == word) {
            true => Err(self.source.error(name.span, format!("`{word}` names something else already"))),
            false => Ok(word.to_owned()),
        }
    }

    /// The position of one of the first `count` loops.
    pub fn known(&self, name: &Sexp, count: usize) -> Result<usize> {
        let (word, names): (&str, &[String]) = (name.expect_atom(self.source, "a loop")?, &self.loops[..count]);
        names.iter().position(|other| other == word).ok_or_else(|| {
            let message: String =
                format!("`{word}` is no loop here: expected {}", one_of(names.iter().map(String::as_str)));
            self.source.error(name.span, message)
        })
    }

    fn formulas(&self, items: &[Sexp]) -> Result<Vec<Formula>> {
        items.iter().map(|item| Formula::read(self, item)).collect()
    }

    fn steps(&mut self, forms: &[Sexp], conditions: &[Formula]) -> Result<Vec<Step>> {
        let mut steps: Vec<Step> = Vec::new();
        for form in forms {
            match form.call().ok_or_else(|| form.expected(self.source, "a step such as `(reorder ?j ?i)`"))? {
                ("when", [test, inner @ ..]) => {
                    steps.extend(self.steps(inner, &[conditions, &[Formula::read(self, test)?]].concat())?);
                }
                (head, operands) => {
                    steps.push(Step { conditions: conditions.to_vec(), ..self.step(form, head, operands)? })
                }
            }
        }
        Ok(steps)
    }

    fn step(&mut self, form: &Sexp, head: &str, operands: &[Sexp]) -> Result<Step> {
        let names = || ACTIONS.iter().map(|(name, ..)| *name);
        let Some(&(_, action, usage)) = ACTIONS.iter().find(|(name, ..)| *name == head) else {
            let message: String = format!("unknown step `{head}`: expected {}", one_of(names()));
            return Err(self.source.error(form.head_span(), message).suggest(head, names()));
        };
        let kinds: Vec<&str> = usage.split(' ').collect();
        let most: usize = if usage.ends_with("...") { usize::MAX } else { kinds.len() };
        if !(kinds.len() - usize::from(usage.ends_with(']'))..=most).contains(&operands.len()) {
            return Err(form.expected(self.source, &format!("`({head} {})`", usage.replace('\'', ""))));
        }
        let (mut loops, mut numbers): (Vec<usize>, Vec<Formula>) = Default::default();
        for (operand, kind) in operands.iter().zip(kinds.iter().chain(std::iter::repeat(&kinds[kinds.len() - 1]))) {
            let (is_new, earlier) = (kind.ends_with('\''), self.known(operand, self.loops.len()));
            match earlier {
                _ if !kind.starts_with('?') => numbers.push(Formula::read(self, operand)?),
                // One of the two new loops may take over the name of the old one.
                Ok(at) if is_new && loops[0] == at && !loops[1..].contains(&at) => loops.push(at),
                _ if is_new => {
                    loops.push(self.loops.len());
                    self.loops.push(self.new_name(operand)?);
                }
                Ok(at) if loops.contains(&at) => {
                    return Err(self.source.error(operand.span, "this loop is named twice"));
                }
                _ => loops.push(earlier?),
            }
        }
        Ok(Step { action, loops, numbers, conditions: Vec::new(), text: spelling(self.source, form) })
    }
}
