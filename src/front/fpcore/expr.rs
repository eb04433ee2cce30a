//! Expressions, variables and branches.

use std::ops::RangeInclusive;

use num_rational::BigRational;
use rustc_hash::FxHashMap;

use super::arithmetic;
use super::calls::Linker;
use super::file::{File, Properties, symbol};
use super::number::{self, CONSTANTS, LENGTH_LIMIT};
use crate::ir::guard::Guard;
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Op, Prim, Scalar, Type};
use crate::source::sexp::Sexp;
use crate::source::{Error, Result, Span};

/// The most expressions that are lowered for one program.
const STEP_LIMIT: usize = 4_000_000;

const FORMS: [&str; 19] = [
    "if", "let", "let*", "while", "while*", "for", "for*", "tensor", "tensor*", "array", "cast", "!", "digits", "and",
    "or", "not", "dim", "size", "ref",
];

/// A boolean, a number or a tensor. A number's precision is the type of its term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Value {
    pub term: Id,
    pub whole: Option<Whole>,
}

/// The same number as an `i64`, which keeps indices affine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Whole {
    pub term: Id,
    /// A bound on its magnitude, which saturates.
    pub reach: u64,
}

impl From<Id> for Value {
    fn from(term: Id) -> Value {
        Value { term, whole: None }
    }
}

/// Why an expression has no value.
pub(super) enum Stop {
    Error(Error),
    /// It needs a function whose result type is not known yet.
    Untyped,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Error(error)
    }
}

pub(super) type Lowered<T> = std::result::Result<T, Stop>;

/// The variables in sight.
#[derive(Default)]
pub(super) struct Scope<'a> {
    values: FxHashMap<&'a str, Vec<Value>>,
    /// The names in the order in which they were bound.
    trail: Vec<&'a str>,
}

impl<'a> Scope<'a> {
    pub fn bind(&mut self, name: &'a str, value: Value) {
        self.values.entry(name).or_default().push(value);
        self.trail.push(name);
    }

    fn get(&self, name: &str) -> Option<Value> {
        self.values.get(name)?.last().copied()
    }
}

/// Lowers the expressions of one function.
pub(super) struct Lowering<'a, 'f> {
    pub file: &'f File<'a>,
    pub linker: &'f mut Linker,
    pub guard: Guard<'f>,
    pub scope: Scope<'a>,
    /// That of the rounding context.
    pub precision: Scalar,
    /// The value of each call that was inlined, by core and arguments.
    pub inlined: FxHashMap<(usize, Vec<Value>), Value>,
}

impl<'a> Lowering<'a, '_> {
    pub fn ty(&self, value: Value) -> Type {
        self.guard.function.dag.ty(value.term)
    }

    pub fn elem(&self, value: Value) -> Scalar {
        self.ty(value).elem().expect("a value is a scalar or an array")
    }

    pub fn refuse<T>(&self, span: Span, message: impl Into<String>) -> Lowered<T> {
        Err(self.file.source.error(span, message).into())
    }

    pub fn spend(&mut self) -> Result<()> {
        self.linker.steps += 1;
        if self.linker.steps > STEP_LIMIT {
            return Err(self.guard.error(format!("this program expands past the limit of {STEP_LIMIT} expressions")));
        }
        Ok(())
    }

    /// Runs `inner`, and then forgets what it bound.
    pub fn scoped<T>(&mut self, inner: impl FnOnce(&mut Self) -> T) -> T {
        let (mark, span): (usize, Span) = (self.scope.trail.len(), self.guard.span);
        let result: T = inner(self);
        for name in self.scope.trail.drain(mark..) {
            self.scope.values.entry(name).and_modify(|values| _ = values.pop());
        }
        self.guard.span = span;
        result
    }

    pub fn in_precision<T>(&mut self, precision: Scalar, inner: impl FnOnce(&mut Self) -> T) -> T {
        let outer: Scalar = std::mem::replace(&mut self.precision, precision);
        let result: T = inner(self);
        self.precision = outer;
        result
    }

    pub fn expr(&mut self, form: &'a Sexp) -> Lowered<Value> {
        self.scoped(|this| {
            this.guard.span = form.span;
            this.spend()?;
            match (form.atom(), form.call()) {
                (Some(word), _) => this.atom(word),
                (_, Some((head, operands))) => this.form(form, head, operands),
                _ => Err(form.expected(this.file.source, "an expression").into()),
            }
        })
    }

    pub fn number(&mut self, form: &'a Sexp) -> Lowered<Value> {
        let value: Value = self.expr(form)?;
        match self.ty(value) {
            Type::Scalar(elem) if elem != Scalar::Bool => Ok(value),
            ty => self.refuse(form.span, format!("expected a number, found {}", describe(ty))),
        }
    }

    pub fn condition(&mut self, form: &'a Sexp) -> Lowered<Id> {
        let value: Value = self.expr(form)?;
        match self.ty(value) {
            Type::BOOL => Ok(value.term),
            ty => self.refuse(form.span, format!("expected a boolean, found {}", describe(ty))),
        }
    }

    fn atom(&mut self, word: &str) -> Lowered<Value> {
        if number::is_number(word) {
            return self.literal(|| number::parse(word));
        }
        if let Some(value) = self.scope.get(word) {
            return Ok(value);
        }
        if let "TRUE" | "FALSE" = word {
            return Ok(self.guard.dag().value(Const::bool(word == "TRUE")).into());
        }
        let Some(&(_, value)) = CONSTANTS.iter().find(|(name, _)| *name == word) else {
            let known =
                self.scope.trail.iter().copied().chain(CONSTANTS.map(|(name, _)| name)).chain(["TRUE", "FALSE"]);
            return Err(self.guard.error(format!("unknown variable `{word}`")).suggest(word, known).into());
        };
        let value: Value = self.constant(Const::f64(value));
        Ok(self.round(value, self.precision)?)
    }

    fn literal(&mut self, exact: impl FnOnce() -> Option<BigRational>) -> Lowered<Value> {
        let span: Span = self.guard.span;
        if span.end - span.start > LENGTH_LIMIT {
            return self.refuse(span, format!("this number is past the limit of {LENGTH_LIMIT} characters"));
        }
        let Some(exact) = exact() else { return self.refuse(span, "this is no well-formed number") };
        match number::round(&exact, self.precision) {
            Some(value) => Ok(self.constant(value)),
            None => self.refuse(span, "this number is out of the range of 64-bit integers"),
        }
    }

    fn form(&mut self, form: &'a Sexp, head: &str, operands: &'a [Sexp]) -> Lowered<Value> {
        let in_order: bool = head.ends_with('*');
        let usage: &str = match (head, operands) {
            ("if", [test, then, otherwise]) => return self.branch(test, then, otherwise),
            ("if", _) => "CONDITION THEN ELSE",
            ("let" | "let*", [bindings, body]) => {
                let bindings: Vec<(&str, &[Sexp; 1])> = self.bindings(bindings, "`[NAME VALUE]`")?;
                self.bind_all(bindings.iter().map(|&(name, [value])| (name, value)), in_order)?;
                return self.expr(body);
            }
            ("let" | "let*", _) => "([NAME VALUE]...) BODY",
            ("while" | "while*", [test, variables, body]) => return self.while_loop(test, variables, body, in_order),
            ("while" | "while*", _) => "CONDITION ([NAME INIT UPDATE]...) BODY",
            ("for" | "for*", [indices, variables, body]) => return self.for_loop(indices, variables, body, in_order),
            ("tensor*", [indices, variables, element]) => return self.scan(indices, variables, element),
            ("for" | "for*" | "tensor*", _) => "([INDEX SIZE]...) ([NAME INIT UPDATE]...) BODY",
            ("tensor", [indices, element]) => return self.tensor(indices, element),
            ("tensor", _) => "([INDEX SIZE]...) ELEMENT",
            ("!", _) => match Properties::split(operands) {
                (properties, [body]) => {
                    let precision: Scalar = properties.precision(self.file.source, self.precision)?;
                    return self.in_precision(precision, |this| this.expr(body));
                }
                _ => "PROPERTY... BODY",
            },
            ("#", [body]) => return self.in_precision(Scalar::I64, |this| this.expr(body)),
            ("#" | "cast" | "not" | "dim", [] | [_, _, ..]) => "OPERAND",
            ("digits", [m, e, b]) => return self.literal(|| number::digits([m.atom()?, e.atom()?, b.atom()?])),
            ("digits", _) => "MANTISSA EXPONENT BASE",
            ("size", [tensor, axis]) => return self.size(tensor, axis),
            ("size", _) => "TENSOR AXIS",
            ("ref", [tensor, indices @ ..]) => return self.select(tensor, indices),
            ("ref", _) => "TENSOR INDEX...",
            _ => return self.operation(form, head, operands),
        };
        self.refuse(form.span, format!("expected `({head} {usage})`"))
    }

    /// An operator keeps its meaning even if a core has its name, so a core `sqrt` can use `sqrt`.
    fn operation(&mut self, form: &'a Sexp, head: &str, operands: &'a [Sexp]) -> Lowered<Value> {
        if let Some(&core) = self.file.callable.get(head).filter(|_| !is_operator(head)) {
            return self.call(form.span, core, operands);
        }
        match head {
            "array" => self.array(operands),
            "and" | "or" => self.connect(head == "and", operands),
            "not" => {
                let operand: Id = self.condition(&operands[0])?;
                Ok(self.guard.dag().prim(Prim::Not, &[operand]).into())
            }
            "cast" => {
                let operand: Value = self.number(&operands[0])?;
                Ok(self.round(operand, self.precision)?)
            }
            "dim" => {
                let tensor: Value = self.expr(&operands[0])?;
                Ok(self.constant(Const::int(self.precision, self.ty(tensor).rank() as i128)))
            }
            _ if is_operator(head) => self.arithmetic(head, operands),
            _ => {
                let known = arithmetic::operators().chain(FORMS).chain(self.file.callable.keys().copied());
                Err(self
                    .file
                    .source
                    .error(form.head_span(), format!("unknown operator `{head}`"))
                    .suggest(head, known)
                    .into())
            }
        }
    }

    pub fn check_count(&self, head: &str, operands: &[Sexp], allowed: RangeInclusive<usize>) -> Result<()> {
        if allowed.contains(&operands.len()) {
            return Ok(());
        }
        let (least, most) = allowed.into_inner();
        let (bound, plural) = (if least == most { "" } else { "at least " }, if least == 1 { "" } else { "s" });
        Err(self.guard.error(format!("`{head}` takes {bound}{least} operand{plural}, not {}", operands.len())))
    }

    /// A list of lists, each a name and `N` expressions.
    pub fn bindings<const N: usize>(&self, list: &'a Sexp, shape: &str) -> Result<Vec<(&'a str, &'a [Sexp; N])>> {
        let source = self.file.source;
        let binding = |form: &'a Sexp| {
            let (name, rest) =
                form.list().and_then(<[Sexp]>::split_first).ok_or_else(|| form.expected(source, shape))?;
            Ok((symbol(source, name)?, rest.try_into().map_err(|_| form.expected(source, shape))?))
        };
        list.list().ok_or_else(|| list.expected(source, &format!("a list of {shape}")))?.iter().map(binding).collect()
    }

    /// Binds names to the values of expressions, one after the other or all at once, and gives the values.
    pub fn bind_all(
        &mut self,
        bindings: impl Iterator<Item = (&'a str, &'a Sexp)>,
        in_order: bool,
    ) -> Lowered<Vec<Value>> {
        let mut bound: Vec<(&str, Value)> = Vec::new();
        for (name, form) in bindings {
            let value: Value = self.expr(form)?;
            bound.push((name, value));
            if in_order {
                self.scope.bind(name, value);
            }
        }
        if !in_order {
            bound.iter().for_each(|&(name, value)| self.scope.bind(name, value));
        }
        Ok(bound.into_iter().map(|(_, value)| value).collect())
    }

    fn branch(&mut self, test: &'a Sexp, then: &'a Sexp, otherwise: &'a Sexp) -> Lowered<Value> {
        let test: Option<Id> = typed(self.condition(test))?;
        let (test, a, b) = match (test, typed(self.expr(then))?, typed(self.expr(otherwise))?) {
            (Some(test), Some(a), Some(b)) => (test, a, b),
            (_, a, b) => return a.or(b).ok_or(Stop::Untyped),
        };
        let ty: Type = self.common_type(self.ty(a), self.ty(b))?;
        let (a, b) = (self.widen(a, ty)?, self.widen(b, ty)?);
        let whole: Option<Whole> = self.whole(a).zip(self.whole(b)).map(|(a, b)| Whole {
            term: self.guard.dag().add(Op::If, &[test, a.term, b.term]),
            reach: a.reach.max(b.reach),
        });
        Ok(Value { term: self.guard.plain(Op::If, &[test, a.term, b.term], "")?, whole })
    }

    /// `and` if `all`, else `or`. An operand that can fail is evaluated only if those before it leave the answer open.
    pub fn connect(&mut self, all: bool, operands: impl IntoIterator<Item = &'a Sexp>) -> Lowered<Value> {
        let decided: Id = self.guard.dag().value(Const::bool(!all));
        let mut so_far: Option<Id> = None;
        for operand in operands {
            let Some(next) = typed(self.condition(operand))? else { continue };
            so_far = Some(match so_far {
                None => next,
                Some(first) if self.guard.can_fail(next) => {
                    self.guard.plain(Op::If, &if all { [first, next, decided] } else { [first, decided, next] }, "")?
                }
                Some(first) => {
                    self.guard.plain(Op::Prim(if all { Prim::And } else { Prim::Or }), &[first, next], "")?
                }
            });
        }
        Ok(so_far.unwrap_or_else(|| self.guard.dag().value(Const::bool(all))).into())
    }

    /// The narrowest type that holds the values of both.
    pub fn common_type(&self, a: Type, b: Type) -> Result<Type> {
        let is_boolean = |ty: Type| ty.elem() == Some(Scalar::Bool);
        if a.rank() != b.rank() || is_boolean(a) != is_boolean(b) {
            return Err(self.guard.error(format!(
                "this is {} in one case and {} in another",
                describe(a),
                describe(b)
            )));
        }
        Ok(if a == b { a } else { Type::of_rank(Scalar::F64, a.rank() as u8) })
    }

    pub fn widen(&mut self, value: Value, ty: Type) -> Result<Value> {
        self.round(value, ty.elem().expect("a value is a scalar or an array"))
    }
}

fn is_operator(head: &str) -> bool {
    arithmetic::operators().chain(FORMS).any(|name| name == head)
}

/// `None` in place of [`Stop::Untyped`].
fn typed<T>(lowered: Lowered<T>) -> Result<Option<T>> {
    match lowered {
        Ok(value) => Ok(Some(value)),
        Err(Stop::Untyped) => Ok(None),
        Err(Stop::Error(error)) => Err(error),
    }
}

pub(super) fn describe(ty: Type) -> String {
    match ty {
        Type::BOOL => "a boolean".to_owned(),
        Type::Array(Scalar::Bool, rank) => format!("a boolean tensor of rank {rank}"),
        Type::Array(_, rank) => format!("a tensor of rank {rank}"),
        _ => "a number".to_owned(),
    }
}
