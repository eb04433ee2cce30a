//! Reads terms and types.

use rustc_hash::FxHashMap;

use super::words::{is_literal, parse_literal, read_name};
use crate::ir::guard::Guard;
use crate::ir::typing::{self, Known};
use crate::ir::{Const, Dim, ELEMENT_LIMIT, Id, Op, Param, Prim, RANK_LIMIT, Routine, Scalar, Tensor, Type, convert};
use crate::source::sexp::Sexp;
use crate::source::{Error, Result, Source};

/// The forms that [`Op::plain`] does not list.
const SPECIAL: [&str; 12] =
    ["bucket", "when", "skip", "print", "iota", "table", "field", "extent", "reduce", "fold", "carried", "call"];

/// What all functions of a file can name.
pub(super) struct Context<'a> {
    pub source: &'a Source,
    pub routines: &'a [&'static Routine],
    /// What `T` stands for.
    pub element: Option<Scalar>,
    pub callees: FxHashMap<&'a str, Callee>,
}

pub(super) struct Callee {
    pub position: usize,
    pub params: Vec<Param>,
    /// Known once the function is read, or from the start if its outputs state their types.
    pub result: Option<Type>,
    pub overwrites: bool,
}

impl Context<'_> {
    fn scalar(&self, form: &Sexp) -> Result<Scalar> {
        let word: &str = form.expect_atom(self.source, "a type")?;
        Scalar::named(word).or(self.element.filter(|_| word == "T")).ok_or_else(|| {
            self.source.error(form.span, format!("unknown type `{word}`")).suggest(word, Scalar::ALL.map(Scalar::name))
        })
    }

    pub fn param(&self, name: &str, ty: &Sexp) -> Result<Param> {
        let (elem, dims): (&Sexp, &[Sexp]) = match ty.call() {
            Some(("array", [elem, dims @ ..])) if !dims.is_empty() => (elem, dims),
            Some(_) => return Err(ty.expected(self.source, "a scalar type or `(array TYPE EXTENT...)`")),
            None => (ty, &[]),
        };
        self.check_rank(ty, dims.len())?;
        let dim = |form: &Sexp| match form.atom() {
            Some("_") => Ok(Dim::Any),
            Some(word) if is_literal(word) => Ok(Dim::Fixed(self.count(form)? as i64)),
            _ => Ok(Dim::Named(read_name(self.source, form)?.to_owned())),
        };
        Ok(Param {
            name: name.to_owned(),
            elem: self.scalar(elem)?,
            dims: dims.iter().map(dim).collect::<Result<_>>()?,
        })
    }

    pub fn ty(&self, form: &Sexp) -> Result<Type> {
        if let Some(("tuple", fields)) = form.call() {
            return Ok(Type::tuple(&fields.iter().map(|field| self.ty(field)).collect::<Result<Vec<Type>>>()?));
        }
        let param: Param = self.param("", form)?;
        if param.dims.iter().any(|dim| *dim != Dim::Any) {
            return Err(self.source.error(form.span, "only an input's type states extents: write `_`"));
        }
        Ok(param.ty())
    }

    fn check_rank(&self, form: &Sexp, rank: usize) -> Result<()> {
        if rank > usize::from(RANK_LIMIT) {
            return Err(self.source.error(form.span, format!("this array's rank is past the limit of {RANK_LIMIT}")));
        }
        Ok(())
    }

    fn count(&self, form: &Sexp) -> Result<usize> {
        let count: Option<usize> = form.atom().and_then(|word| word.parse().ok());
        let expected = || form.expected(self.source, &format!("a whole number below the limit of {ELEMENT_LIMIT}"));
        count.filter(|&count| count < ELEMENT_LIMIT as usize).ok_or_else(expected)
    }

    /// An axis or a field. No term has as many as `u32::MAX`.
    fn position(&self, form: &Sexp) -> Result<u32> {
        Ok(u32::try_from(self.count(form)?).unwrap_or(u32::MAX))
    }

    fn prim(&self, form: &Sexp) -> Result<Prim> {
        form.atom().and_then(Prim::named).ok_or_else(|| form.expected(self.source, "an operator, such as `+`"))
    }

    fn table(&self, form: &Sexp, operands: &[Sexp]) -> Result<Tensor> {
        let usage = || form.expected(self.source, "`(table TYPE (EXTENT...) VALUE...)`");
        let [elem, extents, values @ ..] = operands else { return Err(usage()) };
        let elem: Scalar = self.scalar(elem)?;
        let shape: Vec<usize> =
            extents.list().ok_or_else(usage)?.iter().map(|extent| self.count(extent)).collect::<Result<_>>()?;
        self.check_rank(extents, shape.len())?;
        if Tensor::count(&shape) != Some(values.len()) {
            return Err(self.source.error(extents.span, format!("{} values do not fill this shape", values.len())));
        }
        let value = |form: &Sexp| {
            let value: Option<Const> = form.atom().and_then(|word| parse_literal(word, Some(elem)));
            value
                .filter(|value| value.ty == elem)
                .ok_or_else(|| form.expected(self.source, &format!("a value of {elem}")))
        };
        Tensor::collect(elem, &shape, values.iter().map(value).collect::<Result<Vec<Const>>>()?)
    }

    /// The operator that its name alone determines.
    fn op(&self, form: &Sexp, head: &str) -> Result<Op> {
        let known = || Op::plain().chain(self.routines.iter().map(|routine| Op::Routine(routine)));
        known().find(|op| op.name() == head).ok_or_else(|| {
            let error: Error = self.source.error(form.head_span(), format!("unknown operator `{head}`"));
            error.suggest(head, known().map(Op::name).chain(SPECIAL))
        })
    }
}

/// Reads the terms of one function.
pub(super) struct Terms<'a> {
    pub context: &'a Context<'a>,
    pub guard: Guard<'a>,
    pub names: FxHashMap<&'a str, Id>,
}

impl Terms<'_> {
    pub fn read(&mut self, form: &Sexp) -> Result<Id> {
        let context: &Context = self.context;
        let Some((head, operands)) = form.call() else { return self.leaf(form) };
        let (op, operands): (Op, &[Sexp]) = match (head, operands) {
            ("table", _) => return Ok(self.guard.function.literal(&context.table(form, operands)?)),
            ("call", [callee, args @ ..]) => return self.call(form, callee, args),
            ("T", [operand]) if context.element.is_some() => return self.as_element(form, operand),
            ("require", [_, _, message, ..]) | ("checked", [_, _, _, _, message]) => {
                let text: &str = message.text().ok_or_else(|| message.expected(context.source, "a string"))?;
                let args: Vec<Id> = self.read_all(operands.iter().filter(|operand| operand.span != message.span))?;
                self.guard.span = form.span;
                return self.guard.plain(context.op(form, head)?, &args, text);
            }
            ("build", [index, body]) => {
                let args: Vec<Id> = vec![self.build_index(index)?, self.read(body)?];
                return self.apply(form, Op::Build, args);
            }
            ("iota", _) => (self.guard.function.dag.fresh_index(), operands),
            ("field", [k, rest @ ..]) => (Op::Field(context.position(k)?), rest),
            ("extent", [k, rest @ ..]) => (Op::Extent(context.position(k)?), rest),
            ("reduce", [prim, rest @ ..]) => (Op::Reduce(context.prim(prim)?), rest),
            ("fold", [prim, rest @ ..]) => (Op::Fold(context.prim(prim)?), rest),
            ("bucket", [prim, rest @ ..]) => (Op::Bucket(context.prim(prim)?), rest),
            ("skip", [elem, rank]) => {
                context.check_rank(rank, context.count(rank)?)?;
                (Op::Skip(Type::Writes(context.scalar(elem)?, context.count(rank)? as u8)), &[])
            }
            ("when", [test, writes]) => {
                let (test, writes) = (self.read(test)?, self.read(writes)?);
                let ty: Type = self.guard.function.dag.ty(writes);
                if (self.guard.function.dag.ty(test), matches!(ty, Type::Writes(..))) != (Type::BOOL, true) {
                    return Err(context.source.error(form.span, "`when` takes a bool and writes"));
                }
                return Ok(self.guard.function.dag.when(test, writes));
            }
            ("print", [token, format, value @ ..]) => {
                let format: &str = format.text().ok_or_else(|| format.expected(context.source, "a string"))?;
                let args: Vec<Id> = self.read_all(std::iter::once(token).chain(value))?;
                return self.apply(form, Op::Print(crate::ir::output::intern(format)), args);
            }
            ("carried", [_, ty]) => (Op::Carried(context.ty(ty)?), &operands[..1]),
            ("carried", _) => return Err(form.expected(context.source, "`(carried INDEX TYPE)`")),
            _ if SPECIAL.contains(&head) => return Err(form.expected(context.source, &format!("operands of `{head}`"))),
            _ => (context.op(form, head)?, operands),
        };
        let args: Vec<Id> = self.read_all(operands)?;
        self.apply(form, op, args)
    }

    /// Reads a term that a `build` binds. An `iota` here fails if it starts below zero.
    pub fn build_index(&mut self, form: &Sexp) -> Result<Id> {
        let Some(("iota", operands @ [_, _, _])) = form.call() else { return self.read(form) };
        let mut args: Vec<Id> = self.read_all(operands)?;
        self.guard.span = operands[0].span;
        args[0] = self.guard.start(args[0])?;
        let op: Op = self.guard.function.dag.fresh_index();
        self.apply(form, op, args)
    }

    fn read_all<'f>(&mut self, forms: impl IntoIterator<Item = &'f Sexp>) -> Result<Vec<Id>> {
        forms.into_iter().map(|form| self.read(form)).collect()
    }

    fn apply(&mut self, form: &Sexp, op: Op, args: Vec<Id>) -> Result<Id> {
        self.guard.span = form.span;
        typing::check_arity(op, args.len()).map_err(|cause| self.context.source.error(form.span, cause))?;
        self.guard.safe(op, args)
    }

    fn leaf(&mut self, form: &Sexp) -> Result<Id> {
        let source: &Source = self.context.source;
        if let Some(word) = form.atom().filter(|word| is_literal(word)) {
            let malformed = || source.error(form.span, format!("`{word}` is no number in the range of its type"));
            return Ok(self.guard.function.dag.value(parse_literal(word, None).ok_or_else(malformed)?));
        }
        let name: &str = form.atom().or(form.text()).ok_or_else(|| form.expected(source, "a term"))?;
        self.names.get(name).copied().or_else(|| self.guard.function.size(name)).ok_or_else(|| {
            let mut known: Vec<&str> = self.names.keys().copied().collect();
            known.sort_unstable();
            source.error(form.span, format!("`{name}` is not defined before this point")).suggest(name, known)
        })
    }

    fn as_element(&mut self, form: &Sexp, operand: &Sexp) -> Result<Id> {
        let element: Scalar = self.context.element.expect("`T` stands for a type");
        let operand: Id = self.read(operand)?;
        match self.guard.function.dag.constant(operand) {
            Some(value) => Ok(self.guard.function.dag.value(convert(value, element))),
            None => self.apply(form, Op::Convert(element), vec![operand]),
        }
    }

    fn call(&mut self, form: &Sexp, callee: &Sexp, operands: &[Sexp]) -> Result<Id> {
        let Context { source, callees, .. } = self.context;
        let name: &str = read_name(source, callee)?;
        let refuse = |cause: &str| source.error(callee.span, format!("the function `{name}` {cause}"));
        let target: &Callee =
            callees.get(name).ok_or_else(|| refuse("is not defined").suggest(name, callees.keys()))?;
        let result: Type =
            target.result.ok_or_else(|| refuse("is recursive, so each of its outputs needs a `:type`"))?;
        if target.overwrites {
            return Err(refuse("overwrites an input, so it cannot be called"));
        }
        let mut args: Vec<Id> = self.read_all(operands)?;
        if !args.iter().map(|&arg| self.guard.function.dag.ty(arg)).eq(target.params.iter().map(Param::ty)) {
            let types: Vec<String> = target.params.iter().map(|param| param.ty().to_string()).collect();
            return Err(refuse(&format!("takes operands of type ({})", types.join(", "))));
        }
        self.guard.span = form.span;
        self.guard.arguments(&mut args, &target.params)?;
        self.guard.plain(Op::Call(target.position as u32, result), &args, "")
    }
}
