//! Requirements, such as that two shapes agree.
//!
//! Each belongs to the innermost open scope, whose value it will wrap, and is a fact for the rest of that scope. No
//! selection rests on one: every index is checked against its own array.

use std::rc::Rc;

use super::Lowering;
use super::value::{Ids, Value};
use crate::front::sac::terms::Num;
use crate::ir::typing::{Known, SHOWN_LIMIT};
use crate::ir::{Id, Op, Prim, Site, Type};
use crate::source::{Result, Span};

#[derive(Clone)]
pub(super) struct Requirement {
    pub test: Id,
    /// Has a `{}` for each term that is shown.
    text: Rc<str>,
    shown: Rc<[Id]>,
    span: Span,
}

impl Lowering<'_> {
    /// Runs `work` in a scope of its own, and gives what it requires.
    pub(super) fn scoped<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, Vec<Requirement>)> {
        let (facts, token): (usize, Option<Id>) = (self.terms.mark(), self.token);
        self.scopes.push(Vec::new());
        let outcome: T = self.locally(work)?;
        self.terms.forget(facts);
        self.token = token;
        Ok((outcome, self.scopes.pop().expect("the scope is open")))
    }

    /// [`Lowering::scoped`], for work that is done only if `test` has this outcome.
    pub(super) fn guarded<T>(
        &mut self,
        test: Id,
        outcome: bool,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Vec<Requirement>)> {
        self.scoped(|lowering| {
            lowering.terms.assume(test, outcome);
            work(lowering)
        })
    }

    /// `term`, failing at the first requirement that does not hold.
    pub(super) fn wrap(&mut self, term: Id, requirements: &[Requirement]) -> Id {
        requirements.iter().rev().fold(term, |term, Requirement { test, text, shown, span }| {
            let site: Site = self.shared.sites.add(self.source.at(*span), &**text);
            self.terms.add_at(Op::Require, &[&[*test, term], &shown[..]].concat(), site)
        })
    }

    /// A requirement whose message has each of `shown`, a scalar or a list, at a `{}` of `template`.
    fn requirement(&mut self, test: Id, template: &str, shown: &[Value]) -> Requirement {
        let mut terms: Vec<Id> = Vec::new();
        let mut word = |item: &Num| match self.terms.constant(item.wide) {
            Some(value) => value.to_string(),
            None if terms.len() == SHOWN_LIMIT => "?".to_owned(),
            None => {
                terms.push(item.wide);
                "{}".to_owned()
            }
        };
        let mut text: String = String::new();
        for (k, piece) in template.split("{}").enumerate() {
            if let Some(value) = k.checked_sub(1).and_then(|k| shown.get(k)) {
                let items: String =
                    value.items().unwrap_or_default().iter().map(&mut word).collect::<Vec<_>>().join(", ");
                text += &if value.rank() == 0 { items } else { format!("[{items}]") };
            }
            text += piece;
        }
        Requirement { test, text: text.into(), shown: terms.into(), span: self.span }
    }

    /// The message of a requirement, as far as it is known at compile time.
    pub(super) fn message(&mut self, template: &str, shown: &[Value]) -> String {
        let test: Id = self.terms.boolean(false);
        self.requirement(test, template, shown).text.replace("{}", "?")
    }

    pub(super) fn require(&mut self, test: Id, template: &str, shown: &[Value]) -> Result<()> {
        if self.terms.truth(test) == Some(true) {
            return Ok(());
        }
        let requirement: Requirement = self.requirement(test, template, shown);
        self.demand(&requirement)
    }

    /// [`Lowering::require`], for a message that shows vectors of `i64` terms.
    pub(super) fn require_showing(&mut self, test: Id, template: &str, vectors: &[&[Id]]) -> Result<()> {
        if self.terms.truth(test) == Some(true) {
            return Ok(());
        }
        let shown: Vec<Value> = vectors.iter().map(|vector| self.int_vector(vector)).collect();
        self.require(test, template, &shown)
    }

    /// Adds each conjunct that is not plainly true. One that is plainly false and certain to be reached is an error.
    fn demand(&mut self, requirement: &Requirement) -> Result<()> {
        let mut pending: Vec<Id> = vec![requirement.test];
        while let Some(test) = pending.pop() {
            let outcome: Option<bool> = match (self.terms[test].op, &self.terms[test].args[..]) {
                (Op::Prim(prim), &[a, b]) if prim.compares() && self.terms.ty(a) == Type::INDEX => {
                    self.terms.decide(prim, a, b)
                }
                _ => self.terms.truth(test),
            };
            if outcome == Some(false) && self.given.is_some() && self.scopes.len() == 1 {
                return Err(self.source.error(requirement.span, requirement.text.replace("{}", "?")));
            }
            if outcome == Some(true) || !self.terms.is_new_requirement(test) {
                continue;
            }
            if let Some([first, second]) = self.terms.conjuncts(test) {
                pending.extend([second, first]);
            } else {
                self.terms.assume(test, true);
                self.scopes.last_mut().expect("a scope is open").push(Requirement { test, ..requirement.clone() });
            }
        }
        Ok(())
    }

    /// Whether the requirement can be checked early: it is cheap and mentions none of these indices.
    pub(super) fn is_invariant(&mut self, requirement: &Requirement, indices: &[Id]) -> bool {
        let mut terms = std::iter::once(&requirement.test).chain(&*requirement.shown);
        terms.all(|&term| self.terms.is_cheap(term) && !indices.iter().any(|&index| self.terms.mentions(term, index)))
    }

    /// Moves what a cell requires of no index to the current scope, for when it is not `empty`. Gives the rest.
    pub(super) fn hoist(&mut self, inner: Vec<Requirement>, indices: &[Id], empty: Id) -> Result<Vec<Requirement>> {
        let mut staying: Vec<Requirement> = Vec::new();
        for requirement in inner {
            if self.terms.is_cheap(empty) && self.is_invariant(&requirement, indices) {
                let test: Id = self.terms.either(empty, requirement.test);
                self.demand(&Requirement { test, ..requirement })?;
            } else {
                staying.push(requirement);
            }
        }
        Ok(staying)
    }

    /// Whether each pair compares so.
    pub(super) fn all_pairs(&mut self, prim: Prim, pairs: impl IntoIterator<Item = (Id, Id)>) -> Id {
        let start: Id = self.terms.boolean(true);
        pairs.into_iter().fold(start, |all, (a, b)| {
            let test: Id = self.terms.compare(prim, a, b);
            self.terms.both(all, test)
        })
    }

    pub(super) fn require_same_extents(&mut self, a: &[Id], b: &[Id], what: &str) -> Result<()> {
        if a == b {
            return Ok(());
        }
        let template: String = format!("{what} must have the same shape, not {{}} and {{}}");
        if a.len() != b.len() {
            let shown: [Value; 2] = [self.int_vector(a), self.int_vector(b)];
            let message: String = self.message(&template, &shown);
            return Err(self.error(message));
        }
        let test: Id = self.all_pairs(Prim::Eq, a.iter().zip(b).map(|(&a, &b)| (a.min(b), a.max(b))));
        self.require_showing(test, &template, &[a, b])
    }

    /// For records of one type, the fields must agree too.
    pub(super) fn require_same_shape(&mut self, a: &Value, b: &Value, what: &str) -> Result<()> {
        let (first, second): (Ids, Ids) = (self.extents(a), self.extents(b));
        self.require_same_extents(&first, &second, what)?;
        match (a, b) {
            (Value::Record(a), Value::Record(b)) if a.ty == b.ty => {
                a.fields.iter().zip(&b.fields).try_for_each(|(a, b)| self.require_same_shape(a, b, what))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn require_natural(&mut self, extents: &[Id]) -> Result<()> {
        let zero: Id = self.terms.number(0);
        let test: Id = self.all_pairs(Prim::Le, extents.iter().map(|&extent| (zero, extent)));
        self.require_showing(test, "the shape {} has a negative extent", &[extents])
    }

    /// Makes sure that `requirements` hold each equality by itself, whatever the facts, so that a `Shaped` can rest
    /// on them.
    pub(super) fn restate(&mut self, own: &[Id], stated: &[Id], requirements: &mut Vec<Requirement>) {
        for (&a, &b) in own.iter().zip(stated).filter(|(a, b)| a != b) {
            let test: Id = self.terms.prim(Prim::Eq, &[a.min(b), a.max(b)]);
            if requirements.iter().all(|requirement| requirement.test != test) {
                let shown: [Value; 2] = [self.int_vector(own), self.int_vector(stated)];
                requirements.push(self.requirement(test, "the shapes {} and {} must be the same", &shown));
            }
        }
    }

    /// The value of an `i64` term that a rank rests on. It may come from the request, and is then a precondition.
    pub(super) fn rely_on(&mut self, term: Id) -> Option<i64> {
        let term: Id = self.terms.representative(term);
        let known = |atom: Id| self.given.as_ref()?.values.get(&atom).copied();
        let (value, atoms) = self.terms.evaluate(term, known)?;
        for (atom, value) in atoms {
            let stated: Id = self.terms.number(value);
            let test: Id = self.terms.prim(Prim::Eq, &[atom, stated]);
            let shown: [Value; 2] = [stated, atom].map(|term| Value::Scalar(self.terms.num(term)));
            let template: &str = "this program was compiled for a shape of {} axes here, not {}";
            let requirement: Requirement = self.requirement(test, template, &shown);
            let relied_on: &mut Vec<Requirement> = &mut self.given.as_mut()?.relied_on;
            if relied_on.iter().all(|other| other.test != test) {
                relied_on.push(requirement);
            }
        }
        Some(value)
    }
}
