//! Finds the variables that a right side takes out of their loops.

use super::Rule;
use super::pattern::{Head, Pattern, Variable};
use super::vocabulary::{Builder, Condition, Test};
use crate::ir::Op;

/// A variable that the right side uses outside a loop that is around it on the left.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Departure {
    pub variable: Variable,
    pub index: Variable,
    /// Whether it is then in an arm of an `if`.
    pub is_guarded: bool,
}

pub(super) fn departures(rule: &Rule) -> Vec<Departure> {
    let mut walk: Walk = Walk { rule, bound: Vec::new(), found: Vec::new() };
    walk.term(&rule.right, false);
    walk.found
}

impl Rule {
    /// Whether a condition says that `variable` does not depend on `index`.
    pub fn keeps_apart(&self, variable: Variable, index: Variable) -> bool {
        self.requires(Test::Invariant, &[variable, index]) || self.requires(Test::Const, &[variable])
    }

    /// Whether one of the conditions is this test of these variables.
    pub fn requires(&self, test: Test, variables: &[Variable]) -> bool {
        self.conditions.iter().any(|condition| condition.is(test, variables))
    }
}

impl Condition {
    pub fn is(&self, test: Test, variables: &[Variable]) -> bool {
        let names = |(arg, &variable): (&Pattern, &Variable)| matches!(arg, Pattern::Variable(own) if *own == variable);
        matches!(self, Condition::Test(own, args) if *own == test && args.iter().zip(variables).all(names))
    }
}

struct Walk<'a> {
    rule: &'a Rule,
    bound: Vec<Variable>,
    found: Vec<Departure>,
}

impl Walk<'_> {
    fn term(&mut self, pattern: &Pattern, is_guarded: bool) {
        let outside: usize = self.bound.len();
        match pattern {
            Pattern::Variable(variable) | Pattern::Rest(variable) => {
                let declared = &self.rule.variables[*variable];
                let around: &[Variable] = if declared.binds { &[*variable] } else { &declared.scope };
                let left = around.iter().filter(|index| !self.bound.contains(index));
                self.found.extend(left.map(|&index| Departure { variable: *variable, index, is_guarded }));
            }
            Pattern::Form(head, args) => {
                for (k, arg) in args.iter().enumerate() {
                    match arg {
                        Pattern::Variable(index) if head.binder() == Some(k) => self.bound.push(*index),
                        Pattern::Index(index, range) => {
                            range.iter().for_each(|bound| self.term(bound, is_guarded));
                            self.bound.push(*index);
                        }
                        _ => self.term(arg, is_guarded || (k > 0 && matches!(head, Head::Op(Op::If)))),
                    }
                }
            }
            Pattern::Built(Builder::Lo | Builder::Hi | Builder::Step | Builder::Count, _) => {}
            Pattern::Built(Builder::Subst | Builder::Reindex, args) => {
                self.term(&args[2], is_guarded);
                self.bound.extend(if let Pattern::Variable(index) = args[1] { Some(index) } else { None });
                self.term(&args[0], is_guarded);
            }
            Pattern::Built(Builder::When, args) => {
                args.iter().enumerate().for_each(|(k, arg)| self.term(arg, is_guarded || k > 0))
            }
            Pattern::Built(_, args) => args.iter().for_each(|arg| self.term(arg, is_guarded)),
            Pattern::Literal(_) | Pattern::As(..) | Pattern::Scaled(..) | Pattern::Index(..) => {}
        }
        self.bound.truncate(outside);
    }
}
