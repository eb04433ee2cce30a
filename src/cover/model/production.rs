//! One production of a tree grammar, and the check that the scheduler can emit what it asks for.

use super::expr::{Definitions, Expr};
use crate::cover::{Action, Goal};
use crate::ir::{Math, Op, Prim, Routine};
use crate::rewrite::rules::pattern::{Head, Kind, Parser, Pattern, Side, Variable};
use crate::rewrite::rules::read_math;
use crate::source::sexp::{Keyed, Sexp};
use crate::source::{Location, Result, Source, one_of};

/// The nonterminals with a meaning of their own. Any other name is one more way to have a value in registers.
pub(crate) const GOALS: [(&str, Goal); 7] = [
    ("reg", Goal::Value),
    ("view", Goal::View),
    ("places", Goal::Places),
    ("fill", Goal::Fill),
    ("writes", Goal::Writes),
    ("step", Goal::Step),
    ("strided", Goal::View),
];

/// A nonterminal, by its position among a model's names. The first are those of [`GOALS`].
pub(crate) type Nonterminal = usize;

pub(crate) fn goal(nonterminal: Nonterminal) -> Goal {
    GOALS.get(nonterminal).map_or(Goal::Value, |(_, goal)| *goal)
}

#[derive(Clone, Debug)]
pub(crate) struct Production {
    pub name: String,
    pub location: Location,
    pub nonterminal: Nonterminal,
    pub pattern: Pattern,
    pub variables: usize,
    /// The pattern's nonterminals, in the order in which they are written.
    pub leaves: Vec<(Variable, Nonterminal)>,
    /// `None` emits the operator that the pattern matched.
    pub action: Option<Action>,
    /// The leaves that the action takes, by position. `None` is all of them in order.
    pub order: Option<Vec<usize>>,
    pub cost: Expr,
    pub when: Option<Expr>,
    pub math: Math,
}

pub(super) struct Reader<'a> {
    pub source: &'a Source,
    pub routines: &'a [&'static Routine],
    pub definitions: &'a Definitions,
    pub nonterminals: &'a mut Vec<String>,
}

impl Reader<'_> {
    pub fn production(&mut self, form: &Sexp, items: &[Sexp]) -> Result<Production> {
        let source: &Source = self.source;
        let keyed: Keyed = Keyed::new(source, items, &[":cost", ":when", ":math", ":emit"])?;
        let [name, left, tree] = keyed.operands else {
            return Err(form.expected(source, "a name, a nonterminal and a pattern"));
        };
        let nonterminal: Nonterminal = self.nonterminal(left.expect_atom(source, "a nonterminal")?);
        let mut parser: Parser = Parser::new(source, self.routines, Side::Production);
        let pattern: Pattern = parser.pattern(tree)?;
        let is_leaf = |(_, declared): &(usize, &crate::rewrite::rules::pattern::Declared)| {
            matches!(declared.kind, Kind::Term | Kind::Rest) && !declared.binds
        };
        let leaves: Vec<(Variable, Nonterminal)> = (parser.variables.iter().enumerate().filter(is_leaf))
            .map(|(variable, declared)| (variable, self.nonterminal(declared.name.trim_end_matches("..."))))
            .collect();
        let expr =
            |key: &str| keyed.get(key).map(|value| Expr::parse(source, value, self.definitions, false)).transpose();
        let mut production: Production = Production {
            name: name.expect_atom(source, "the production's name")?.to_owned(),
            location: source.at(tree.span),
            nonterminal,
            pattern,
            variables: parser.variables.len(),
            leaves,
            action: None,
            order: None,
            cost: expr(":cost")?.unwrap_or(Expr::Number(1.0)),
            when: expr(":when")?,
            math: keyed.get(":math").map_or(Ok(Math::Exact), |mode| read_math(source, mode))?,
        };
        keyed.get(":emit").map_or(Ok(()), |emit| self.emit(emit, &mut production))?;
        production.check().map_err(|cause| source.error(tree.span, cause))?;
        Ok(production)
    }

    fn nonterminal(&mut self, name: &str) -> Nonterminal {
        self.nonterminals.iter().position(|other| other == name).unwrap_or_else(|| {
            self.nonterminals.push(name.to_owned());
            self.nonterminals.len() - 1
        })
    }

    fn emit(&self, emit: &Sexp, production: &mut Production) -> Result<()> {
        let (word, order) = emit.call().map_or((emit.atom(), None), |(word, order)| (Some(word), Some(order)));
        let word: &str = word.ok_or_else(|| emit.expected(self.source, "what to emit"))?;
        let actions = || Action::NAMED.into_iter().chain(Prim::ALL.iter().map(|&prim| Action::Op(Op::Prim(prim))));
        let is_own: bool =
            matches!(&production.pattern, Pattern::Form(head, _) if head.op().is_some_and(|op| op.name() == word));
        production.action = actions().find(|action| action.name() == word);
        if production.action.is_none() && !is_own {
            let message: String =
                format!("cannot emit `{word}`: expected an operator, or {}", one_of(Action::NAMED.map(Action::name)));
            return Err(self.source.error(emit.head_span(), message).suggest(word, actions().map(Action::name)));
        }
        let count: usize = production.leaves.len();
        let position = |sexp: &Sexp| {
            let position: Option<usize> =
                sexp.atom().and_then(|word| word.parse().ok()).filter(|k| (1..=count).contains(k));
            position
                .map(|k| k - 1)
                .ok_or_else(|| sexp.expected(self.source, &format!("the position of a nonterminal, from 1 to {count}")))
        };
        production.order = order.map(|order| order.iter().map(position).collect()).transpose()?;
        Ok(())
    }
}

impl Production {
    /// Whether it calls a routine whose declaration states a price.
    pub(super) fn has_own_price(&self) -> bool {
        matches!(self.pattern, Pattern::Form(Head::Op(Op::Routine(routine)), _) if routine.price.is_some())
    }

    /// Whether it makes a product and a sum one operation, which rounds once.
    pub fn fuses(&self) -> bool {
        let is_fused = matches!(
            self.action,
            Some(Action::CombineFused | Action::Op(Op::Prim(Prim::Fma | Prim::Fms | Prim::Fnma)))
        );
        is_fused && self.math > Math::Exact
    }

    /// Whether the pattern and the operands are what the action needs.
    fn check(&self) -> std::result::Result<(), String> {
        let all: Vec<usize> = (0..self.leaves.len()).collect();
        let operands: Vec<Goal> = self.order.as_ref().unwrap_or(&all).iter().map(|&k| goal(self.leaves[k].1)).collect();
        let is_flat = |args: &[Pattern]| args.iter().all(|arg| matches!(arg, Pattern::Variable(_) | Pattern::Rest(_)));
        let (action, fits): (Action, bool) = match (self.action, &self.pattern) {
            (Some(action @ (Action::Op(Op::Prim(_)) | Action::CombineFused)), pattern) => {
                let arity: usize = if let Action::Op(op) = action { op.arity().0 } else { 2 };
                (action, is_arithmetic(pattern) && operands.len() == arity)
            }
            (_, _) if self.order.is_some() => {
                return Err("only an operator's operands can be given in another order".to_owned());
            }
            (Some(Action::Select), Pattern::Form(Head::Op(Op::If), args)) => (Action::Select, is_flat(args)),
            (Some(Action::Scatter), Pattern::Form(Head::Op(Op::Paste), args)) => (Action::Scatter, is_flat(args)),
            (Some(action), pattern) => {
                (action, matches!(pattern, Pattern::Variable(_)) && !matches!(action, Action::Select | Action::Scatter))
            }
            (None, Pattern::Form(head, args)) => (Action::Op(head.op().unwrap_or(Op::Prim(Prim::Add))), is_flat(args)),
            (None, pattern) => (Action::Pass, matches!(pattern, Pattern::Variable(_))),
        };
        if !fits {
            return Err(format!(
                "`{}` cannot be emitted for this pattern: `:emit` must name what computes all of it",
                action.name()
            ));
        }
        if action == Action::Pass && goal(self.nonterminal) == Goal::View && operands == [Goal::View] {
            return Ok(());
        }
        let wanted: Option<Vec<Goal>> = signature(goal(self.nonterminal), action);
        let wanted: Vec<Goal> = wanted.ok_or_else(|| format!("`{}` does not give this nonterminal", action.name()))?;
        match operands.iter().enumerate().find(|&(k, goal)| wanted[k.min(wanted.len() - 1)] != *goal) {
            Some((k, _)) => Err(format!(
                "operand {} of `{}` must be `{}` here",
                k + 1,
                action.name(),
                wanted[k.min(wanted.len() - 1)].name()
            )),
            None => Ok(()),
        }
    }
}

fn is_arithmetic(pattern: &Pattern) -> bool {
    match pattern {
        Pattern::Form(Head::Op(Op::Prim(_) | Op::Convert(_)), args) => args.iter().all(is_arithmetic),
        _ => matches!(pattern, Pattern::Variable(_) | Pattern::Literal(_)),
    }
}

/// What the scheduler needs each operand as, to reach `goal` by `action`. The last stands for any further ones.
fn signature(goal: Goal, action: Action) -> Option<Vec<Goal>> {
    use Goal::{Fill, Places, Step, Value, View, Writes};
    let Action::Op(op) = action else {
        return Some(match (goal, action) {
            (Value, Action::Allocate) => vec![Fill],
            (Fill, Action::Copy) | (Writes, Action::Scatter) => vec![View],
            (Value, Action::Select) | (Value | View | Places, Action::Pass) | (Fill, Action::Store) => vec![Value],
            (Step, Action::Combine | Action::CombineFused) => vec![Value],
            _ => return None,
        });
    };
    Some(match (goal, op) {
        (Value | Fill, Op::Routine(routine)) if routine.result.is_empty() == (goal == Value) => routine
            .params()
            .iter()
            .map(|param| if param.dims.is_empty() { Value } else { View })
            .chain([Value])
            .collect(),
        (
            Value,
            Op::Prim(_) | Op::Convert(_) | Op::If | Op::Tuple | Op::Field(_) | Op::Checked | Op::Loop | Op::Call(..),
        ) => vec![Value],
        (Value, Op::Collect | Op::Print(_)) => vec![Value],
        (Value | Fill | View, Op::Shaped) => vec![goal, Value],
        (Value | Fill, Op::Require) => vec![Value, goal, Value],
        (Value | View, Op::Get) | (Value, Op::Extent(_)) => vec![View, Value],
        (Value, Op::Reduce(_)) => vec![Step],
        (Value, Op::Fold(_)) => vec![Value, Step],
        (Value, Op::Update) => vec![Value, Fill],
        (Value, Op::Scatter) => vec![Value, Writes],
        (Fill | View | Places, Op::Build) | (Fill, Op::Join | Op::Stack) | (Writes, Op::Each | Op::Then) => vec![goal],
        (Fill | Writes, Op::If) => vec![Value, goal],
        (Writes, Op::Put | Op::Bucket(_) | Op::Skip(_)) => vec![Value],
        (Writes, Op::Paste) => vec![Fill, Places],
        _ => return None,
    })
}
