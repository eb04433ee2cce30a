//! `printf`, and the token that keeps prints in order.
//!
//! The token is a hidden variable. A scope undoes changes to it like any assignment, so whatever joins the values of
//! a scope passes it along with them.

use rustc_hash::FxHashSet;

use super::Lowering;
use super::value::Value;
use crate::front::sac::syntax::ast::{Access, Expr, Kind, Statement, Unit};
use crate::ir::output::{self, Piece};
use crate::ir::{Id, Op, Scalar};
use crate::source::Result;

/// The names of the functions that may print, the user's and the standard ones.
pub(super) fn printers(unit: &Unit) -> FxHashSet<&str> {
    let mut calls: Vec<(&str, Vec<&str>)> = Vec::new();
    for function in &unit.functions {
        let mut names: Vec<&str> = Vec::new();
        called_in_block(&function.body, &mut names);
        calls.push((&function.name, names));
    }
    let mut pending: Vec<&str> = vec!["print", "printf"];
    let mut found: FxHashSet<&str> = pending.iter().copied().collect();
    while let Some(name) = pending.pop() {
        let callers = calls.iter().filter(|(_, names)| names.contains(&name)).map(|(caller, _)| *caller);
        pending.extend(callers.filter(|caller| found.insert(caller)));
    }
    found
}

fn called_in_block<'a>(block: &'a [Statement], names: &mut Vec<&'a str>) {
    for statement in block {
        match statement {
            Statement::Assign(assign) => {
                names.extend(assign.operator.as_ref().map(|operator| operator.name.as_str()));
                let paths = assign.targets.iter().flat_map(|target| &target.path).flat_map(Access::items);
                paths.chain([&assign.value]).for_each(|expr| called_in(expr, names));
            }
            Statement::If(branch) => {
                called_in(&branch.test, names);
                branch.arms.iter().for_each(|arm| called_in_block(arm, names));
            }
            Statement::Loop(repeat) => called_in_block(&repeat.body, names),
        }
    }
}

fn called_in<'a>(expr: &'a Expr, names: &mut Vec<&'a str>) {
    match &expr.kind {
        Kind::Call(callee, _) => names.push(&callee.name),
        Kind::Chain(_, links) => names.extend(links.iter().map(|(operator, _)| operator.name.as_str())),
        _ => {}
    }
    expr.operands(&mut |operand| called_in(operand, names));
}

impl<'a> Lowering<'a> {
    /// The token as a value, if the function has one.
    pub(super) fn token_value(&mut self) -> Option<Value> {
        self.token.map(|token| Value::Scalar(self.terms.num(token)))
    }

    /// Takes the token off the end of values that [`Lowering::token_value`] was added to.
    pub(super) fn take_token(&mut self, values: &mut Vec<impl Into<Option<Value>>>) {
        if self.token.is_some() {
            self.token = values.pop().and_then(|last| last.into()?.scalar()).map(|num| num.term);
        }
    }

    /// Does work that has no fixed order or number of runs, and so must not print.
    pub(super) fn silently<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let token: Option<Id> = self.token.take();
        let outcome: Result<T> = work(self);
        self.token = token;
        outcome
    }

    pub(super) fn current_token(&self) -> Result<Id> {
        let refusal = || self.error("printing inside a with-loop or in the test of a loop is not supported");
        self.token.ok_or_else(|| refusal().unsupported())
    }

    /// One `print`, whose format suits its value.
    pub(super) fn print(&mut self, format: &str, value: Option<Id>) -> Result<()> {
        let args: Vec<Id> = std::iter::once(self.current_token()?).chain(value).collect();
        self.token = Some(self.terms.add(Op::Print(output::intern(format)), &args));
        Ok(())
    }

    /// An element as `print` of an array shows it.
    pub(super) fn print_element(&mut self, ty: Scalar, term: Id) -> Result<()> {
        let format: &str = match ty {
            Scalar::F64 => "%e ",
            Scalar::F32 => "%4f ",
            Scalar::U64 => "%2lu ",
            _ => "%2ld ",
        };
        self.print(format, Some(term))
    }

    pub(super) fn printf(&mut self, operands: &'a [Expr]) -> Result<()> {
        let call = self.span;
        let Some((Expr { kind: Kind::Text(format), span }, operands)) = operands.split_first() else {
            return Err(self.error("the first argument of `printf` must be a string"));
        };
        let mut arguments: Vec<(&Expr, Option<Value>)> = Vec::new();
        for operand in operands {
            let is_text: bool = matches!(operand.kind, Kind::Text(_));
            arguments.push((operand, if is_text { None } else { Some(self.value(operand)?) }));
        }
        self.locate(*span);
        let pieces: Vec<Piece> = output::pieces(format)
            .map_err(|conversion| self.error(format!("the conversion `{conversion}` is not supported")))?;
        let wanted: usize = pieces.iter().filter(|piece| !matches!(piece, Piece::Text(_))).count();
        if wanted != arguments.len() {
            return Err(self.error(format!("this format takes {wanted} values, not {}", arguments.len())));
        }
        let (mut arguments, mut text, mut held) = (arguments.into_iter(), String::new(), None);
        for piece in pieces {
            let (Piece::Text(spelled) | Piece::Int(spelled) | Piece::Real(spelled) | Piece::String(spelled)) = piece;
            let Some((operand, value)) = (!matches!(piece, Piece::Text(_))).then(|| arguments.next()).flatten() else {
                text += spelled;
                continue;
            };
            self.locate(operand.span);
            match (piece, &operand.kind, value.as_ref().and_then(Value::scalar)) {
                (Piece::String(_), Kind::Text(string), _) => text += &padded(spelled, string).replace('%', "%%"),
                (_, _, Some(num)) if output::takes(spelled, Some(num.ty)) => {
                    if let Some(earlier) = held.replace(num.term) {
                        self.print(&std::mem::take(&mut text), Some(earlier))?;
                    }
                    text += spelled;
                }
                _ => {
                    let given: String = value.map_or("a string".to_owned(), |value| self.describe(&value));
                    return Err(self.error(format!("`{spelled}` cannot print {given}")));
                }
            }
        }
        self.span = call;
        self.print(&text, held)
    }
}

/// What a `%s` conversion makes of a string.
fn padded(conversion: &str, string: &str) -> String {
    let sizes: &str = conversion.trim_start_matches(['%', '-', '+', ' ', '#']).trim_end_matches('s');
    let (width, precision) = sizes.split_once('.').map_or((sizes, None), |(width, most)| (width, Some(most)));
    let most: usize = precision.map_or(usize::MAX, |most| most.parse().unwrap_or(0));
    let (shown, width): (String, usize) = (string.chars().take(most).collect(), width.parse().unwrap_or(0));
    if conversion.contains('-') { format!("{shown:<width$}") } else { format!("{shown:>width$}") }
}
