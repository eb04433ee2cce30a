//! One rule, and the `rewrite` form that states it.

use super::pattern::{Head, Parser, Pattern, Side, Variable, Variables};
use super::scope::{Departure, departures};
use super::types::{Mismatch, Place, Typing};
use super::vocabulary::{Builder, Condition, Test};
use super::{EAGER, INPUT, Phase};
use crate::ir::{Math, Op, Routine};
use crate::source::sexp::{self, Sexp};
use crate::source::{Location, Result, Source, Span};

#[derive(Clone, Debug)]
pub(crate) struct Rule {
    pub name: String,
    pub location: Location,
    pub shipped: bool,
    /// Whether the user has turned it off.
    pub is_off: bool,
    /// The variable that `as` gives the whole left side.
    pub root: Option<Variable>,
    pub left: Pattern,
    pub right: Pattern,
    pub conditions: Vec<Condition>,
    /// Each condition as text. Those that the sides imply are there too.
    pub spelled: Vec<String>,
    pub variables: Variables,
    /// The strictest mode in which it may run.
    pub math: Math,
    /// Empty for every phase that saturates.
    pub phases: Vec<String>,
}

/// What both directions of a rule share.
pub(super) struct Heading<'a> {
    pub source: &'a Source,
    pub routines: &'a [&'static Routine],
    pub name: &'a Sexp,
    pub shipped: bool,
    pub math: Math,
    pub phases: Vec<String>,
    pub conditions: &'a [Sexp],
}

impl Rule {
    pub fn is_eager(&self) -> bool {
        self.phases.iter().any(|phase| phase == EAGER || phase == INPUT)
    }

    pub fn is_for_input(&self) -> bool {
        self.phases.iter().any(|phase| phase == INPUT)
    }

    /// Whether this is `(get (build ?i ?body) ?at)` to `(subst ?body ?i ?at)` under `once` alone.
    pub fn folds_once(&self) -> bool {
        let reads: bool = matches!(self.left, Pattern::Form(Head::Op(Op::Get), _));
        reads
            && matches!(
                (&self.conditions[..], &self.right),
                ([Condition::Test(Test::Once, _)], Pattern::Built(Builder::Subst, _))
            )
    }

    /// Whether this is `(field ?k ?t)` to `(field ?k (live ?t))`. Like `once`, that takes the whole program to answer,
    /// so the importer carries it out.
    pub fn drops_dead_fields(&self) -> bool {
        let is_field = |head: &Head| matches!(head.op(), Some(Op::Field(_)));
        matches!(&self.right, Pattern::Form(head, args) if is_field(head) && matches!(args[..], [Pattern::Built(Builder::Live, _)]))
    }

    /// An eager rule also runs in every later phase, where unions may give it new matches.
    pub fn runs_in(&self, phase: &Phase) -> bool {
        (self.phases.is_empty() || self.is_eager() || self.phases.contains(&phase.name)) && !self.drops_dead_fields()
    }

    /// The routines that the right side calls.
    pub fn routines(&self) -> Vec<&'static Routine> {
        let found: std::cell::RefCell<Vec<&Routine>> = Default::default();
        self.right.all_ops(&|op| {
            found.borrow_mut().extend(if let Op::Routine(routine) = op { Some(routine) } else { None });
            true
        });
        found.into_inner()
    }

    /// This rule under one more condition, if that is well formed.
    pub fn with_condition(&self, text: &str) -> Option<Rule> {
        let (source, mut rule) = (Source::new("", text), self.clone());
        let mut parser: Parser = Parser::new(&source, &[], Side::Right);
        parser.variables = rule.variables.clone();
        rule.conditions.push(Condition::parse(&mut parser, sexp::read(&source).ok()?.first()?).ok()?);
        rule.spelled.push(text.to_owned());
        Some(rule)
    }

    /// Whether the loader would refuse it, or add a condition, for a term that leaves its loop.
    #[cfg(test)]
    pub fn departs_unchecked(&self) -> bool {
        departures(self).into_iter().any(|Departure { variable, index, is_guarded }| {
            let is_safe: bool = [Test::Safe, Test::Const].into_iter().any(|test| self.requires(test, &[variable]));
            !self.keeps_apart(variable, index) || !(is_guarded || is_safe)
        })
    }

    fn imply(&mut self, test: Test, variables: &[Variable]) {
        if !self.requires(test, variables) {
            let names: Vec<&str> = variables.iter().map(|&variable| self.variables[variable].name.as_str()).collect();
            self.spelled.push(format!("({} {})", test.name(), names.join(" ")));
            self.conditions.push(Condition::Test(test, variables.iter().copied().map(Pattern::Variable).collect()));
        }
    }
}

impl Heading<'_> {
    /// The rule that takes `from` to `to`.
    pub fn rule(&self, from: &Sexp, to: &Sexp) -> Result<Rule> {
        let source: &Source = self.source;
        let mut parser: Parser = Parser::new(source, self.routines, Side::Left);
        let (root, left): (Option<Variable>, Pattern) = match parser.pattern(from)? {
            Pattern::As(variable, inner) => (Some(variable), *inner),
            pattern => (None, pattern),
        };
        if !matches!(left, Pattern::Form(..)) {
            return Err(source.error(from.span, "a side that is matched must start with an operator"));
        }
        parser.side = Side::Right;
        let conditions: Vec<Condition> =
            self.conditions.iter().map(|condition| Condition::parse(&mut parser, condition)).collect::<Result<_>>()?;
        let spell = |form: &Sexp| {
            source.text()[form.span.start..form.span.end].split_whitespace().collect::<Vec<_>>().join(" ")
        };
        let mut rule: Rule = Rule {
            name: self.name.atom().unwrap_or_default().to_owned(),
            location: source.at(self.name.span),
            shipped: self.shipped,
            is_off: false,
            root,
            left,
            right: parser.pattern(to)?,
            conditions,
            spelled: self.conditions.iter().map(spell).collect(),
            variables: parser.variables,
            math: self.math,
            phases: self.phases.clone(),
        };
        if root.is_some() && rule.is_eager() {
            return Err(source.error(from.span, "an eager rule replaces what it matches, so it cannot name all of it"));
        }
        // The tests of `rules check` type the shipped rules, so that no run has to.
        if let Some(Mismatch { place, word, message }) = (!self.shipped).then(|| Typing::of(&rule).err()).flatten() {
            let form: &Sexp = match place {
                Place::Left => from,
                Place::Right => to,
                Place::Condition(k) => &self.conditions[k],
            };
            let span: Span = word
                .and_then(|word| find(form, &|part| part.call().is_some_and(|call| call.0 == word)))
                .unwrap_or(form.span);
            return Err(source.error(span, format!("this rule has no type: {message}")));
        }
        parser.apart.iter().for_each(|&(term, index)| rule.imply(Test::Invariant, &[term, index]));
        departures(&rule).into_iter().try_for_each(|departure| self.depart(&mut rule, departure, to))?;
        Ok(rule)
    }

    /// A term may leave a loop only if it does not depend on the index. It then runs even if the loop is empty, so it
    /// must not be able to fail, unless the right side guards it.
    fn depart(
        &self,
        rule: &mut Rule,
        Departure { variable, index, is_guarded }: Departure,
        right: &Sexp,
    ) -> Result<()> {
        if rule.keeps_apart(variable, index) {
            if !is_guarded && !rule.requires(Test::Const, &[variable]) {
                rule.imply(Test::Safe, &[variable]);
            }
            return Ok(());
        }
        let (name, index) = (&rule.variables[variable].name, &rule.variables[index].name);
        let span: Span = find(right, &|part| part.atom() == Some(name)).unwrap_or(right.span);
        Err(match name == index {
            true => self.source.error(span, format!("the index `{index}` escapes its loop")),
            false => (self
                .source
                .error(span, format!("`{name}` may depend on the index `{index}`, which then escapes its loop")))
            .help(format!("add the condition `(invariant {name} {index})`, or give the index a value with `subst`")),
        })
    }
}

/// The first part of a form that passes a test.
fn find(form: &Sexp, test: &dyn Fn(&Sexp) -> bool) -> Option<Span> {
    if test(form) { Some(form.span) } else { form.list()?.iter().find_map(|part| find(part, test)) }
}
