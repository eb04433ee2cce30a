//! Parses with-loops in all their dialects, and set notation.

use super::ast::{Bound, Callee, Expr, Generator, Kind, Operation, Part, Place, Slot, Statement, With};
use super::expression::CONCATENATION;
use super::parser::Parser;
use crate::source::{Result, Span};

impl Parser<'_> {
    /// What follows `with`.
    pub fn with_loop(&mut self, span: Span) -> Result<Expr> {
        let bar_ends: bool = std::mem::replace(&mut self.bar_ends, false);
        let braced: bool = self.eat("{");
        if !braced && self.text(0) == "(" && self.text(2) == ")" && self.text(3) == "(" {
            // `with (iv)` names the index ahead of its generators.
            self.at += 3;
        }
        let mut with: With = With { parts: Vec::new(), operations: Vec::new() };
        while with.operations.is_empty() && self.eat("(") {
            let mut generator: Generator = Generator { span: self.span(), ..Generator::default() };
            self.range(&mut generator, false)?;
            self.expect(")")?;
            let block: Vec<Statement> = if self.text(0) == "{" { self.block(false)? } else { Vec::new() };
            let cell: Expr = if self.eat(":") {
                let cell: Expr = self.expression()?;
                self.eat(";");
                cell
            } else if braced {
                self.refuse_effects()?;
                return Err(self.expected("`:`"));
            } else {
                let (operation, cell) = self.operation_with_cell()?;
                with.operations.push(operation);
                cell
            };
            with.parts.push(Part { generator, block, cell });
        }
        if braced {
            self.expect("}")?;
            self.expect(":")?;
        }
        if with.operations.is_empty() {
            with.operations = if self.eat("(") { self.list(")", Parser::operation)? } else { vec![self.operation()?] };
        }
        self.bar_ends = bar_ends;
        Ok(Expr { kind: Kind::With(Box::new(with)), span })
    }

    /// A generator with no cell belongs to a with-loop that runs for its effects.
    fn refuse_effects(&self) -> Result<()> {
        if matches!(self.text(0), ";" | "}") { Err(self.unsupported("a with-loop with no value")) } else { Ok(()) }
    }

    /// The word, the function of a fold, and the other operands.
    fn operation_call(&mut self) -> Result<(&'static str, Option<Callee>, Vec<Expr>)> {
        const WORDS: [&str; 3] = ["genarray", "modarray", "fold"];
        let text: &str = self.text(0);
        if matches!(text, "propagate" | "foldfix" | "void") {
            return Err(self.unsupported(&format!("`{text}`")));
        }
        let unknown = || self.expected("`genarray`, `modarray` or `fold`").suggest(text, WORDS);
        let word: &str = WORDS.into_iter().find(|word| *word == text).ok_or_else(unknown)?;
        self.advance();
        self.expect("(")?;
        let function: Option<Callee> = (word == "fold").then(|| self.callee()).transpose()?;
        if function.is_some() && self.text(0) != ")" {
            self.expect(",")?;
        }
        Ok((word, function, self.list(")", Parser::expression)?))
    }

    fn operation(&mut self) -> Result<Operation> {
        let span: Span = self.span();
        let (word, function, operands) = self.operation_call()?;
        operation(word, function, operands).ok_or_else(|| {
            self.source
                .error(span, "expected `genarray(shape, default)`, `modarray(array)` or `fold(function, neutral)`")
        })
    }

    /// The 1997 dialect has the cell as the last operand.
    fn operation_with_cell(&mut self) -> Result<(Operation, Expr)> {
        let span: Span = self.span();
        let (word, function, mut operands) = self.operation_call()?;
        let cell: Option<Expr> = operands.pop();
        if word == "modarray" && operands.len() == 2 {
            operands.pop();
        }
        operation(word, function, operands).zip(cell).ok_or_else(|| {
            let usage: &str = "`genarray(shape, cell)`, `modarray(array, iv, cell)` or `fold(function, neutral, cell)`";
            self.source.error(span, format!("expected {usage}"))
        })
    }

    /// What follows the `{` of set notation.
    pub fn set(&mut self, span: Span) -> Result<Expr> {
        let bar_ends: bool = std::mem::replace(&mut self.bar_ends, true);
        let mut parts: Vec<Part> = Vec::new();
        while parts.is_empty() || (self.eat(";") && self.text(0) != "}") {
            let mut generator: Generator = Generator { span: self.span(), ..Generator::default() };
            let index: Expr = self.binary(CONCATENATION)?;
            self.index(index, &mut generator)?;
            self.expect("->")?;
            let cell: Expr = self.expression()?;
            if self.eat("|") {
                self.range(&mut generator, true)?;
            }
            parts.push(Part { generator, block: Vec::new(), cell });
        }
        self.expect("}")?;
        self.bar_ends = bar_ends;
        Ok(Expr { kind: Kind::With(Box::new(With { parts, operations: vec![Operation::Set] })), span })
    }

    /// `lo <= iv < hi step s width w`, of which all but the index can be missing. Set notation has `named` it before.
    fn range(&mut self, generator: &mut Generator, named: bool) -> Result<()> {
        let mut index: Expr = self.binary(CONCATENATION)?;
        let is_index = |expr: &Expr, generator: &Generator| match &expr.kind {
            _ if named => is_written(expr, generator),
            Kind::Vector(items) => items.iter().all(|item| matches!(item.kind, Kind::Variable(_))),
            kind => matches!(kind, Kind::Variable(_)),
        };
        if let Some(strict) = self.relation() {
            let second: Expr = self.binary(CONCATENATION)?;
            if matches!(self.text(0), "<" | "<=" | "=") || !is_index(&index, generator) {
                generator.lower = Some(Bound { value: std::mem::replace(&mut index, second), strict });
            } else {
                generator.upper = Some(Bound { value: second, strict });
            }
        }
        if !named {
            self.index(index, generator)?;
        } else if !is_written(&index, generator) {
            return Err(self.source.error(index.span, "expected the index that is written before `->`"));
        }
        if generator.upper.is_none()
            && let Some(strict) = self.relation()
        {
            generator.upper = Some(Bound { value: self.binary(CONCATENATION)?, strict });
        }
        generator.step = self.eat("step").then(|| self.binary(CONCATENATION)).transpose()?;
        generator.width = self.eat("width").then(|| self.binary(CONCATENATION)).transpose()?;
        Ok(())
    }

    /// Whether the relation that comes next, if one does, is strict.
    fn relation(&mut self) -> Option<bool> {
        matches!(self.text(0), "<" | "<=").then(|| self.advance() == "<")
    }

    /// Takes `written` as `iv` or `[i, j]`, and reads on if it starts `iv = [i, j]`.
    fn index(&mut self, mut written: Expr, generator: &mut Generator) -> Result<()> {
        if let Kind::Variable(vector) = written.kind {
            generator.vector = Some(vector);
            if !self.eat("=") {
                return Ok(());
            }
            written = self.binary(CONCATENATION)?;
        }
        let malformed = |span: Span| self.source.error(span, "expected an index, such as `iv` or `[i, j]`");
        let Kind::Vector(items) = &written.kind else { return Err(malformed(written.span)) };
        let scalars: &mut Vec<Slot> = generator.scalars.insert(Vec::new());
        for item in items {
            generator.layout.push(match item.kind {
                Kind::Variable(slot) if !scalars.contains(&slot) => {
                    scalars.push(slot);
                    Place::Index
                }
                Kind::Dot => Place::Dot,
                Kind::Dots if !generator.layout.contains(&Place::Dots) => Place::Dots,
                _ => return Err(malformed(item.span)),
            });
        }
        if scalars.len() == items.len() {
            generator.layout.clear();
        }
        Ok(())
    }
}

/// Whether `expr` spells the generator's index.
fn is_written(expr: &Expr, generator: &Generator) -> bool {
    match (&expr.kind, &generator.scalars) {
        (Kind::Variable(slot), scalars) => generator.vector == Some(*slot) || scalars.as_deref() == Some(&[*slot]),
        (Kind::Vector(items), Some(scalars)) => {
            let named: Vec<&Expr> = items.iter().filter(|item| !matches!(item.kind, Kind::Dot | Kind::Dots)).collect();
            named.len() == scalars.len() && named.iter().zip(scalars).all(|(item, &slot)| item.is_variable(slot))
        }
        _ => false,
    }
}

fn operation(word: &str, function: Option<Callee>, operands: Vec<Expr>) -> Option<Operation> {
    let mut operands = operands.into_iter();
    let operation: Operation = match function {
        Some(function) => Operation::Fold { function, neutral: operands.next() },
        None if word == "genarray" => Operation::Genarray { shape: operands.next()?, default: operands.next() },
        None => Operation::Modarray(operands.next()?),
    };
    operands.next().is_none().then_some(operation)
}
