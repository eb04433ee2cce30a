//! Parses expressions, by precedence climbing.

use super::ast::{Access, Callee, Expr, Kind, Pattern};
use super::literal;
use super::parser::Parser;
use super::token::Class;
use crate::ir::Const;
use crate::source::{Result, Span};

/// The precedence of `++`, the loosest operator that a generator's bound can hold.
pub(super) const CONCATENATION: u8 = 8;

fn precedence(operator: &str) -> Option<u8> {
    Some(match operator {
        "||" => 1,
        "&&" => 2,
        "|" => 3,
        "^" => 4,
        "&" => 5,
        "==" | "!=" => 6,
        "<" | "<=" | ">" | ">=" => 7,
        "++" | "++^" => CONCATENATION,
        "<<" | ">>" => 9,
        "+" | "-" => 10,
        "*" | "/" | "%" => 11,
        _ => return None,
    })
}

pub(super) fn is_operator(text: &str) -> bool {
    precedence(text).is_some() || matches!(text, "!" | "~")
}

impl Parser<'_> {
    pub fn expression(&mut self) -> Result<Expr> {
        let test: Expr = self.binary(0)?;
        if !self.eat("?") {
            return Ok(test);
        }
        self.descend()?;
        let first: Expr = self.expression()?;
        self.expect(":")?;
        let second: Expr = self.expression()?;
        self.depth -= 1;
        Ok(Expr { span: self.since(test.span), kind: Kind::Choice(Box::new([test, first, second])) })
    }

    /// An expression whose operators have at least this precedence.
    pub fn binary(&mut self, least: u8) -> Result<Expr> {
        let first: Expr = self.unary()?;
        let mut links: Vec<(Callee, Expr)> = Vec::new();
        loop {
            let operator: &str = self.text(if self.text(1) == "::" { 2 } else { 0 });
            match precedence(operator) {
                Some(level) if level >= least && !(self.bar_ends && operator == "|") => {
                    links.push((self.callee()?, self.binary(level + 1)?));
                }
                _ if links.is_empty() => return Ok(first),
                _ => return Ok(Expr { span: self.since(first.span), kind: Kind::Chain(Box::new(first), links) }),
            }
        }
    }

    /// The name of a function or an operator, with its module if it has one.
    pub fn callee(&mut self) -> Result<Callee> {
        let (start, qualified) = (self.span(), self.text(1) == "::");
        if qualified {
            self.module()?;
            self.advance();
        }
        let name: &str = if is_operator(self.text(0)) { self.advance() } else { self.name()? };
        Ok(Callee { name: name.to_owned(), qualified, span: self.since(start) })
    }

    fn unary(&mut self) -> Result<Expr> {
        let (start, depth) = (self.span(), self.depth);
        self.descend()?;
        let expr: Expr = if self.text(0) == "-" && self.peek(1).class == Class::Number {
            self.advance();
            Expr { kind: self.number(true)?, span: self.since(start) }
        } else if matches!(self.text(0), "-" | "+" | "!" | "~") {
            let (operator, operand) = (self.callee()?, self.unary()?);
            match operand.kind {
                Kind::Tuple(operands) => Expr { kind: Kind::Call(operator, operands), span: self.since(start) },
                _ if operator.name == "+" => operand,
                _ => Expr { kind: Kind::Call(operator, vec![operand]), span: self.since(start) },
            }
        } else if self.is_cast() {
            self.advance();
            self.eat(":");
            let pattern: Pattern = self.pattern()?;
            self.expect(")")?;
            Expr { kind: Kind::Cast(Box::new(pattern), Box::new(self.unary()?)), span: self.since(start) }
        } else {
            let mut expr: Expr = self.primary()?;
            while let Some(access) = self.access()? {
                expr = Expr { kind: Kind::Access(Box::new(expr), access), span: self.since(start) };
            }
            expr
        };
        self.depth = depth;
        Ok(expr)
    }

    fn is_cast(&self) -> bool {
        let holds_type = || self.type_ends(1).is_some_and(|end| self.text(end) == ")");
        self.text(0) == "(" && (self.text(1) == ":" || (holds_type() && !self.slots.contains_key(self.text(1))))
    }

    /// A selection or a field, which is one level of nesting. `a[[i, j]]` reads as `a[i, j]`.
    pub fn access(&mut self) -> Result<Option<Access>> {
        let access: Access = if self.eat("[") {
            let mut items: Vec<Expr> = self.list("]", Parser::expression)?;
            if let [Expr { kind: Kind::Vector(inner), .. }] = &mut items[..] {
                items = std::mem::take(inner);
            }
            Access::Select(items)
        } else if self.text(0) == "." && self.is_name(1) {
            self.advance();
            Access::Field(self.advance().to_owned())
        } else {
            return Ok(None);
        };
        self.descend().map(|()| Some(access))
    }

    fn number(&mut self, negative: bool) -> Result<Kind> {
        let (span, text) = (self.span(), self.advance());
        let malformed = || self.source.error(span, format!("`{text}` is no number in the range of its type"));
        literal::number(text, negative).map(Kind::Const).ok_or_else(malformed)
    }

    fn primary(&mut self) -> Result<Expr> {
        let (start, text): (Span, &str) = (self.span(), self.text(0));
        let class: Class = self.peek(0).class;
        let kind: Kind = match class {
            Class::Number => self.number(false)?,
            Class::Text => {
                let mut text: String = String::new();
                while self.peek(0).class == Class::Text {
                    text += &literal::unescape(self.advance());
                }
                Kind::Text(text)
            }
            Class::Character => return Err(self.unsupported("a string or a character as a value")),
            _ if matches!(text, "true" | "false") => Kind::Const(Const::bool(self.advance() == "true")),
            _ if self.eat("with") => return self.with_loop(start),
            _ if self.eat("{") => return self.set(start),
            _ if self.eat(".") => Kind::Dot,
            _ if self.eat("...") => Kind::Dots,
            _ if self.eat("(") => match <[Expr; 1]>::try_from(self.list(")", Parser::expression)?) {
                Ok([only]) => return Ok(only),
                Err(items) => Kind::Tuple(items),
            },
            _ if self.eat("[") => self.vector()?,
            _ if text == "struct" || (self.text(1) == "{" && self.types.contains_key(text)) => self.record()?,
            _ if self.text(1) == "::" || (self.text(1) == "(" && (self.is_name(0) || is_operator(text))) => {
                let callee: Callee = self.callee()?;
                self.expect("(")?;
                Kind::Call(callee, self.list(")", Parser::expression)?)
            }
            _ if self.is_name(0) => Kind::Variable(self.variable()?),
            _ => return Err(self.expected("an expression")),
        };
        Ok(Expr { kind, span: self.since(start) })
    }

    fn vector(&mut self) -> Result<Kind> {
        if !self.eat(":") {
            return self.list("]", Parser::expression).map(Kind::Vector);
        }
        let pattern: Pattern = self.pattern()?;
        self.expect("]").map(|()| Kind::Empty(Box::new(pattern)))
    }

    fn record(&mut self) -> Result<Kind> {
        self.eat("struct");
        let ty: usize = *self.types.get(self.text(0)).ok_or_else(|| self.expected("the name of a struct"))?;
        self.advance();
        self.expect("{")?;
        let fields: Vec<(Option<String>, Expr)> = self.list("}", |parser| {
            let name: Option<&str> = parser.eat(".").then(|| parser.name()).transpose()?;
            if name.is_some() {
                parser.expect("=")?;
            }
            Ok((name.map(str::to_owned), parser.expression()?))
        })?;
        Ok(Kind::Record(ty, fields))
    }
}
