//! Parses statements. `for` and `do` become `while`, and what follows an early `return` moves into the other arm.

use std::sync::OnceLock;

use super::ast::{Access, Assign, Base, Callee, Expr, If, Kind, Loop, Pattern, Slot, Statement, Target};
use super::parser::Parser;
use crate::ir::{Const, LOOP_LIMIT};
use crate::source::{Error, Result, Span};

const UPDATES: [&str; 10] = ["+=", "-=", "*=", "/=", "%=", "&=", "|=", "^=", "<<=", ">>="];

fn assign(slots: &[Slot], value: Expr, is_return: bool, span: Span) -> Statement {
    let targets: Vec<Target> = slots.iter().map(|&slot| Target { slot, path: Vec::new(), span }).collect();
    Statement::Assign(Assign { targets, operator: None, value, is_return, span })
}

fn repeat(test: Expr, body: Vec<Statement>, is_do: bool, span: Span) -> Statement {
    Statement::Loop(Box::new(Loop { test, body, is_do, span, flow: OnceLock::new() }))
}

/// Whether every path through the block ends in a `return`.
fn returns(block: &[Statement]) -> bool {
    match block.last() {
        Some(Statement::Assign(assign)) => assign.is_return,
        Some(Statement::If(branch)) => branch.arms.iter().rev().all(|arm| returns(arm)),
        _ => false,
    }
}

/// The place of a `return` in the block. Those in tail position count only if it is not the function's `tail`.
fn misplaced_return(block: &[Statement], tail: bool) -> Option<Span> {
    block.iter().enumerate().find_map(|(at, statement)| {
        let tail: bool = tail && at + 1 == block.len();
        match statement {
            Statement::Assign(assign) => (assign.is_return && !tail).then_some(assign.span),
            Statement::If(branch) => branch.arms.iter().find_map(|arm| misplaced_return(arm, tail)),
            Statement::Loop(repeat) => misplaced_return(&repeat.body, false),
        }
    })
}

/// The one place at the end of the block where a path goes on, if all others have returned.
fn open_arm(block: &mut [Statement]) -> Option<&mut Vec<Statement>> {
    let Statement::If(branch) = block.last_mut()? else { return None };
    let [first, second] = &mut branch.arms;
    match (returns(first), returns(second)) {
        (true, false) => Some(second),
        (false, true) => Some(first),
        _ => None,
    }
}

impl Parser<'_> {
    pub fn function_body(&mut self, name: Span) -> Result<Vec<Statement>> {
        let body: Vec<Statement> = self.block(true)?;
        if !self.results.is_empty() && !returns(&body) {
            return Err(self.source.error(name, "this function must end in a `return`"));
        }
        Ok(body)
    }

    /// Statements in braces, which may end in a `return` if they are a function's `tail`.
    pub fn block(&mut self, tail: bool) -> Result<Vec<Statement>> {
        let mut block: Vec<Statement> = Vec::new();
        self.expect("{")?;
        self.rest_of_block(&mut block)?;
        match misplaced_return(&block, tail) {
            Some(span) => {
                let message: &str = "a `return` that other statements can follow is not supported";
                Err(self.source.error(span, message).unsupported())
            }
            None => Ok(block),
        }
    }

    fn rest_of_block(&mut self, block: &mut Vec<Statement>) -> Result<()> {
        let depth: usize = self.depth;
        self.descend()?;
        loop {
            if self.text(0) != "}"
                && let Some(arm) = open_arm(block)
            {
                self.rest_of_block(arm)?;
                break;
            }
            if self.eat("}") {
                break;
            }
            self.statement(block)?;
        }
        self.depth = depth;
        Ok(())
    }

    /// The body of a branch or a loop.
    fn body(&mut self) -> Result<Vec<Statement>> {
        let mut block: Vec<Statement> = Vec::new();
        self.descend()?;
        self.statement(&mut block)?;
        self.depth -= 1;
        Ok(block)
    }

    fn loop_body(&mut self) -> Result<Vec<Statement>> {
        if self.loops == LOOP_LIMIT {
            return Err(self.source.error(self.span(), format!("loops are nested past the limit of {LOOP_LIMIT}")));
        }
        self.loops += 1;
        let body: Vec<Statement> = self.body()?;
        self.loops -= 1;
        Ok(body)
    }

    fn test(&mut self) -> Result<Expr> {
        self.expect("(")?;
        let test: Expr = self.expression()?;
        self.expect(")").map(|()| test)
    }

    fn statement(&mut self, block: &mut Vec<Statement>) -> Result<()> {
        let span: Span = self.span();
        if self.eat("{") {
            return self.rest_of_block(block);
        } else if self.eat("if") {
            let (test, first) = (self.test()?, self.body()?);
            let second: Vec<Statement> = if self.eat("else") { self.body()? } else { Vec::new() };
            block.push(Statement::If(Box::new(If { test, arms: [first, second], merged: OnceLock::new() })));
        } else if self.eat("while") {
            block.push(repeat(self.test()?, self.loop_body()?, false, span));
        } else if self.eat("do") {
            self.do_loop(span, block)?;
        } else if self.eat("for") {
            self.for_loop(span, block)?;
        } else if self.eat("return") {
            let nothing: Expr = Expr { kind: Kind::Tuple(Vec::new()), span };
            let value: Expr = if self.text(0) == ";" { nothing } else { self.expression()? };
            block.push(assign(&self.results, value, true, self.since(span)));
            self.expect(";")?;
        } else if let word @ ("break" | "continue" | "goto" | "switch") = self.text(0) {
            return Err(self.unsupported(&format!("`{word}`")));
        } else {
            self.simple_statements(";", block)?;
        }
        Ok(())
    }

    fn do_loop(&mut self, span: Span, block: &mut Vec<Statement>) -> Result<()> {
        let again: Slot = self.hidden_variable("the test");
        let mut body: Vec<Statement> = self.loop_body()?;
        self.expect("while")?;
        let test: Expr = self.test()?;
        let place: Span = test.span;
        body.push(assign(&[again], test, false, place));
        block.push(assign(&[again], Expr { kind: Kind::Const(Const::bool(true)), span }, false, span));
        block.push(repeat(Expr { kind: Kind::Variable(again), span: place }, body, true, span));
        self.expect(";")
    }

    fn for_loop(&mut self, span: Span, block: &mut Vec<Statement>) -> Result<()> {
        self.expect("(")?;
        self.simple_statements(";", block)?;
        let test: Expr = self.expression()?;
        self.expect(";")?;
        let mut step: Vec<Statement> = Vec::new();
        self.simple_statements(")", &mut step)?;
        let mut body: Vec<Statement> = self.loop_body()?;
        body.append(&mut step);
        block.push(repeat(test, body, false, span));
        Ok(())
    }

    /// A declaration, or assignments and calls between commas, up to and with `close`.
    fn simple_statements(&mut self, close: &str, block: &mut Vec<Statement>) -> Result<()> {
        if self.type_ends(0).is_some_and(|end| self.is_name(end)) {
            let pattern: Pattern = self.pattern()?;
            block.extend(self.list(close, |parser| parser.declared(&pattern))?.into_iter().flatten());
            return Ok(());
        }
        let mut more: bool = self.text(0) != close;
        while more {
            block.push(Statement::Assign(self.assignment()?));
            more = self.eat(",");
        }
        self.expect(close)
    }

    /// One name of a declaration. A struct starts as zeros, so that its fields can be set one by one.
    fn declared(&mut self, pattern: &Pattern) -> Result<Option<Statement>> {
        let (span, known) = (self.span(), self.variables.len());
        let slot: Slot = self.variable()?;
        let value: Expr = match pattern.base {
            _ if self.eat("=") => self.expression()?,
            Base::Defined(ty) if pattern.axes.is_empty() && slot == known => {
                Expr { kind: Kind::Record(ty, Vec::new()), span }
            }
            _ => return Ok(None),
        };
        Ok(Some(assign(&[slot], value, false, span)))
    }

    fn assignment(&mut self) -> Result<Assign> {
        let start: Span = self.span();
        if self.text(0) == "with" || (self.is_name(0) && matches!(self.text(1), "(" | "::")) {
            let value: Expr = self.expression()?;
            return Ok(Assign { targets: Vec::new(), operator: None, value, is_return: false, span: start });
        }
        let prefix: Option<&str> = matches!(self.text(0), "++" | "--").then(|| self.advance());
        let mut targets: Vec<Target> = vec![self.target()?];
        while prefix.is_none() && self.eat(",") {
            targets.push(self.target()?);
        }
        let (span, sign): (Span, &str) = (self.span(), prefix.unwrap_or(self.text(0)));
        let counts: bool = matches!(sign, "++" | "--");
        if sign != "=" && (targets.len() > 1 || !(counts || UPDATES.contains(&sign))) {
            let error: Error = self.expected("`=`");
            let word: &str = &self.variables[targets[0].slot];
            return Err(if self.is_name(0) {
                error.suggest(word, ["return", "double", "float", "int"])
            } else {
                error
            });
        }
        self.at += usize::from(prefix.is_none());
        let name: &str = &sign[..sign.len() - 1];
        let operator: Option<Callee> = (sign != "=").then(|| Callee { name: name.to_owned(), qualified: false, span });
        let value: Expr = if counts { Expr { kind: Kind::One, span } } else { self.expression()? };
        Ok(Assign { targets, operator, value, is_return: false, span: self.since(start) })
    }

    fn target(&mut self) -> Result<Target> {
        if !self.is_name(0) {
            return Err(self.expected("a statement"));
        }
        let (start, depth) = (self.span(), self.depth);
        let slot: Slot = self.variable()?;
        let mut path: Vec<Access> = Vec::new();
        while let Some(access) = self.access()? {
            path.push(access);
        }
        self.depth = depth;
        Ok(Target { slot, path, span: self.since(start) })
    }
}
