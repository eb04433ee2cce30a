//! The conditions and the numbers of schedule rules: arithmetic over what is known of the matched loops.

use super::schedule::Scope;
use crate::source::arithmetic::{OPERATIONS, Operation};
use crate::source::sexp::Sexp;
use crate::source::{Location, Result};

/// The name of the innermost loop of a match, in a question.
const INNERMOST: &str = "?innermost";

macro_rules! questions {
    ($($variant:ident $name:literal $arity:literal,)*) => {
        /// What a formula can ask of loops. `docs/schedules.md` describes each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(crate) enum Question {
            $($variant,)*
        }

        const QUESTIONS: &[(&str, Question, usize)] = &[$(($name, Question::$variant, $arity),)*];
    };
}

questions! {
    Parallel "parallel" 1,
    Reduction "reduction" 1,
    Triangular "triangular" 1,
    Reuses "reuses" 1,
    Revisits "revisits" 1,
    Overwrites "overwrites" 1,
    Strided "strided" 1,
    Adjacent "adjacent" 1,
    StoresAlong "stores-along" 1,
    InPlace "in-place" 2,
    Shares "shares" 2,
    Inside "inside" 2,
    Trips "trips" 1,
    Lanes "lanes" 1,
    Footprint "footprint" 1,
    Height "height" 1,
    Count "count" 1,
    Size "size" 1,
    Unrolled "unrolled" 1,
    Line "line" 1,
    Fingerprint "fingerprint" 1,
}

#[derive(Clone, Debug)]
pub(crate) enum Formula {
    Number(f64),
    Parameter(usize),
    /// A definition of the cost file, or `width` or `threads`.
    Name(String, Location),
    /// Of loops by their positions. `None` is the innermost.
    Ask(Question, Vec<Option<usize>>),
    /// Folds from the left.
    Apply(&'static str, Operation, Vec<Formula>),
    If(Box<[Formula; 3]>),
    Floor(Box<Formula>),
}

/// What a formula reads.
pub(crate) trait Facts {
    fn parameter(&self, position: usize) -> f64;
    fn name(&self, name: &str) -> f64;
    fn ask(&self, question: Question, loops: &[Option<usize>]) -> f64;
}

impl Formula {
    pub(super) fn read(scope: &Scope, sexp: &Sexp) -> Result<Formula> {
        let (source, read) = (scope.source, |sexp: &Sexp| Formula::read(scope, sexp));
        if let Some(word) = sexp.atom() {
            return match (word.parse::<f64>(), scope.parameters.iter().position(|other| other == word)) {
                (Ok(number), _) if !number.is_nan() => Ok(Formula::Number(number)),
                (_, Some(position)) => Ok(Formula::Parameter(position)),
                _ if word.starts_with('?') => {
                    let error = source.error(sexp.span, format!("`{word}` is no number: `:choose` gives it no values"));
                    Err(error.suggest(word, &scope.parameters))
                }
                _ => Ok(Formula::Name(word.to_owned(), source.at(sexp.span))),
            };
        }
        let (head, operands) = sexp.call().ok_or_else(|| sexp.expected(source, "a number or a condition"))?;
        let operation = OPERATIONS.iter().find(|(name, _)| *name == head);
        match (head, operands, operation, QUESTIONS.iter().find(|(name, ..)| *name == head)) {
            ("if", [test, then, otherwise], ..) => {
                Ok(Formula::If(Box::new([read(test)?, read(then)?, read(otherwise)?])))
            }
            ("floor", [number], ..) => Ok(Formula::Floor(Box::new(read(number)?))),
            ("not", [test], ..) => Ok(Formula::If(Box::new([read(test)?, Formula::Number(0.0), Formula::Number(1.0)]))),
            (_, [_, _, ..], Some(&(name, operation)), _) => {
                Ok(Formula::Apply(name, operation, operands.iter().map(read).collect::<Result<_>>()?))
            }
            (.., Some(&(_, question, arity))) if arity == operands.len() => {
                let position =
                    |it: &Sexp| (it.atom() != Some(INNERMOST)).then(|| scope.known(it, scope.matched)).transpose();
                Ok(Formula::Ask(question, operands.iter().map(position).collect::<Result<_>>()?))
            }
            (_, _, None, None) if !["if", "not", "floor"].contains(&head) => {
                let known = OPERATIONS
                    .iter()
                    .map(|it| it.0)
                    .chain(QUESTIONS.iter().map(|it| it.0))
                    .chain(["if", "not", "floor"]);
                Err(source.error(sexp.head_span(), format!("unknown function `{head}`")).suggest(head, known))
            }
            _ => Err(source.error(sexp.span, format!("`{head}` does not take {} operands", operands.len()))),
        }
    }

    /// It and all formulas in it.
    pub fn parts(&self) -> Vec<&Formula> {
        let inner: &[Formula] = match self {
            Formula::Apply(_, _, operands) => operands,
            Formula::If(parts) => &parts[..],
            Formula::Floor(number) => std::slice::from_ref(number),
            _ => &[],
        };
        inner.iter().flat_map(Formula::parts).chain([self]).collect()
    }

    pub fn has_parameters(&self) -> bool {
        self.parts().iter().any(|it| matches!(it, Formula::Parameter(_)))
    }

    /// The loops whose trips are multiplied, and the least that this may give, if it is such a comparison.
    pub fn as_test(&self) -> Option<(Vec<Option<usize>>, &Formula)> {
        let Formula::Apply(">=", _, sides) = self else { return None };
        let [product, least] = &sides[..] else { return None };
        let factors: &[Formula] =
            if let Formula::Apply("*", _, all) = product { all } else { std::slice::from_ref(product) };
        let trips = |it: &Formula| if let Formula::Ask(Question::Trips, loops) = it { Some(loops[0]) } else { None };
        let is_fixed: bool = least.parts().into_iter().all(|it| trips(it).is_none());
        Some((factors.iter().map(trips).collect::<Option<_>>().filter(|_| is_fixed)?, least))
    }

    pub(super) fn is_testable(&self) -> bool {
        self.as_test().is_some()
    }

    pub fn value(&self, facts: &dyn Facts) -> f64 {
        match self {
            Formula::Number(number) => *number,
            Formula::Parameter(position) => facts.parameter(*position),
            Formula::Name(name, _) => facts.name(name),
            Formula::Ask(question, loops) => facts.ask(*question, loops),
            // Questions take time, so none is asked in vain.
            Formula::Apply("and", _, operands) => f64::from(operands.iter().all(|it| it.holds(facts))),
            Formula::Apply("or", _, operands) => f64::from(operands.iter().any(|it| it.holds(facts))),
            Formula::Apply(_, operation, operands) => {
                operands.iter().map(|it| it.value(facts)).reduce(operation).unwrap_or_default()
            }
            Formula::Floor(number) => number.value(facts).floor(),
            Formula::If(parts) => parts[if parts[0].holds(facts) { 1 } else { 2 }].value(facts),
        }
    }

    pub fn holds(&self, facts: &dyn Facts) -> bool {
        self.value(facts) != 0.0
    }
}
