//! Reads functions and their statements.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::VERSION;
use super::term::{Callee, Context, Terms};
use super::words::read_name;
use crate::ir::guard::Guard;
use crate::ir::typing::Known;
use crate::ir::{Const, Dag, Function, Id, Op, Output, Param, Program, Routine, Scalar, Sites, Type};
use crate::source::sexp::{self, Keyed, Sexp};
use crate::source::{Error, Result, Source, Span};

const STATEMENTS: [&str; 4] = ["input", "assume", "let", "output"];

/// Reads a `.core` file, which may call these routines.
pub(crate) fn read(source: &Source, routines: &[&'static Routine]) -> Result<Program> {
    let forms: Vec<Sexp> = sexp::read(source)?;
    let mut context: Context = Context { source, routines, element: None, callees: FxHashMap::default() };
    let mut bodies: Vec<Body> = Vec::new();
    for form in after_version(source, &forms)? {
        let Some(("function", [name, statements @ ..])) = form.call() else {
            return Err(form.expected(source, "`(function NAME ...)`"));
        };
        let body: Body = Body::new(&context, read_name(source, name)?, statements.iter())?;
        let callee: Callee = body.signature(&context, bodies.len())?;
        if context.callees.insert(body.name, callee).is_some() {
            return Err(source.error(name.span, format!("the function `{}` is defined twice", body.name)));
        }
        bodies.push(body);
    }
    if bodies.is_empty() {
        return Err(source.error(Span::default(), "this file holds no function"));
    }
    let mut sites: Sites = Sites::default();
    let mut functions: Vec<Function> = vec![Function::default(); bodies.len()];
    for position in callees_first(&context, &bodies) {
        let body: &Body = &bodies[position];
        functions[position] = body.read(&context, Some(&mut sites), position == 0)?;
        context.callees.entry(body.name).and_modify(|callee| callee.result = Some(functions[position].result_type()));
    }
    Ok(Program { functions, sites, notes: Vec::new() })
}

/// Reads the statements of one function, in which `T` stands for `element`. Its failures have no sites.
pub(crate) fn read_function(source: &Source, name: &str, forms: &[&Sexp], element: Scalar) -> Result<Function> {
    let context: Context = Context { source, routines: &[], element: Some(element), callees: FxHashMap::default() };
    Body::new(&context, name, forms.iter().copied())?.read(&context, None, false)
}

fn after_version<'a>(source: &Source, forms: &'a [Sexp]) -> Result<&'a [Sexp]> {
    match forms.first().and_then(Sexp::call) {
        Some(("core", [version])) if version.atom() == Some(VERSION) => Ok(&forms[1..]),
        Some(("core", _)) => Err(forms[0].expected(source, &format!("`(core {VERSION})`, the only known version"))),
        _ => Ok(forms),
    }
}

/// An order in which a function whose result type is not stated comes before its callers, cycles aside.
fn callees_first(context: &Context, bodies: &[Body]) -> Vec<usize> {
    let mut order: Vec<usize> = Vec::new();
    let mut seen: FxHashSet<usize> = FxHashSet::default();
    let mut pending: Vec<(usize, bool)> = (0..bodies.len()).rev().map(|position| (position, false)).collect();
    while let Some((position, expanded)) = pending.pop() {
        if expanded {
            order.push(position);
        } else if seen.insert(position) {
            pending.push((position, true));
            let callees = bodies[position].first_operands("call").filter_map(|name| context.callees.get(name));
            pending.extend(callees.filter(|callee| callee.result.is_none()).map(|callee| (callee.position, false)));
        }
    }
    order
}

/// A function's statements, split into their parts.
struct Body<'a> {
    name: &'a str,
    statements: Vec<Statement<'a>>,
}

struct Statement<'a> {
    keyword: &'a str,
    /// The message of an `assume`.
    name: &'a str,
    name_span: Span,
    /// A type or a term.
    value: &'a Sexp,
    keys: Keyed<'a>,
}

const ASSUME_USAGE: &str = "`(assume TERM \"MESSAGE\" SHOWN...)`";

impl<'a> Statement<'a> {
    fn new(source: &Source, form: &'a Sexp) -> Result<Statement<'a>> {
        let expected = || form.expected(source, "`(input NAME TYPE)`, `(let NAME TERM)` or `(output NAME TERM)`");
        let (keyword, rest) = form.call().ok_or_else(expected)?;
        if !STATEMENTS.contains(&keyword) {
            return Err(expected().suggest(keyword, STATEMENTS));
        }
        let keys: Keyed = Keyed::new(source, rest, &[":type", ":into"])?;
        match keys.operands {
            [value, message, ..] if keyword == "assume" && keys.operands.len() == rest.len() => {
                let name: &str = message.text().ok_or_else(|| form.expected(source, ASSUME_USAGE))?;
                Ok(Statement { keyword, name, name_span: form.span, value, keys })
            }
            _ if keyword == "assume" => Err(form.expected(source, ASSUME_USAGE)),
            [name, value] if keyword == "output" || rest.len() == 2 => {
                Ok(Statement { keyword, name: read_name(source, name)?, name_span: name.span, value, keys })
            }
            _ => Err(expected()),
        }
    }

    fn twice(&self, source: &Source) -> Error {
        source.error(self.name_span, format!("`{}` is defined twice", self.name))
    }
}

impl<'a> Body<'a> {
    fn new(context: &Context, name: &'a str, forms: impl Iterator<Item = &'a Sexp>) -> Result<Body<'a>> {
        Ok(Body { name, statements: forms.map(|form| Statement::new(context.source, form)).collect::<Result<_>>()? })
    }

    fn all(&self, keyword: &'static str) -> impl Iterator<Item = &Statement<'a>> {
        self.statements.iter().filter(move |statement| statement.keyword == keyword)
    }

    /// The names that directly follow `head` in any form.
    fn first_operands(&self, head: &'static str) -> impl Iterator<Item = &'a str> {
        let mut pending: Vec<&Sexp> = self.statements.iter().map(|statement| statement.value).collect();
        let forms = std::iter::from_fn(move || {
            let form: &Sexp = pending.pop()?;
            pending.extend(form.list().unwrap_or_default());
            Some(form)
        });
        forms.filter_map(move |form| match form.call()? {
            (word, [first, ..]) if word == head => first.atom().or(first.text()),
            _ => None,
        })
    }

    fn signature(&self, context: &Context, position: usize) -> Result<Callee> {
        let params: Vec<Param> =
            self.all("input").map(|input| context.param(input.name, input.value)).collect::<Result<_>>()?;
        let stated = self.all("output").map(|output| output.keys.get(":type").map(|ty| context.ty(ty)).transpose());
        let types: Option<Vec<Type>> = stated.collect::<Result<_>>()?;
        let result: Option<Type> = types.map(|types| if let [only] = types[..] { only } else { Type::tuple(&types) });
        let overwrites: bool = self.all("output").any(|output| output.keys.get(":into").is_some());
        Ok(Callee { position, params, result, overwrites })
    }

    fn read(&self, context: &Context, mut sites: Option<&mut Sites>, is_entry: bool) -> Result<Function> {
        let main = self.statements.iter().filter(|statement| statement.keyword != "assume");
        let Some(last) = self.statements.iter().rposition(|statement| statement.keyword == "assume") else {
            return self.read_statements(context, sites, is_entry, main);
        };
        if !is_entry {
            let message: &str = "only the first function of a program can have an `assume`";
            return Err(context.source.error(self.statements[last].name_span, message));
        }
        let assumed = self.statements.iter().enumerate().filter_map(|(at, statement)| {
            (statement.keyword == "input" || (at <= last && statement.keyword != "output")).then_some(statement)
        });
        let precondition: Function = self.read_statements(context, sites.as_deref_mut(), is_entry, assumed)?;
        let dag: &Dag = &precondition.dag;
        if dag.reachable(precondition.roots()).into_iter().any(|id| matches!(dag[id].op, Op::Call(..))) {
            return Err(context.source.error(self.statements[last].name_span, "an `assume` cannot call a function"));
        }
        let function: Function = self.read_statements(context, sites, is_entry, main)?;
        Ok(Function { precondition: Some(Arc::new(precondition)), ..function })
    }

    fn read_statements<'s>(
        &'s self,
        context: &Context,
        sites: Option<&mut Sites>,
        is_entry: bool,
        statements: impl Iterator<Item = &'s Statement<'a>>,
    ) -> Result<Function> {
        let source: &Source = context.source;
        let guard: Guard = Guard::new(source, Function::new(self.name), sites);
        let built: FxHashSet<&str> = self.first_operands("build").collect();
        let mut terms: Terms = Terms { context, guard, names: FxHashMap::default() };
        let mut outputs: FxHashSet<&str> = FxHashSet::default();
        for statement in statements {
            let Statement { name, value, .. } = *statement;
            let fresh: bool = match statement.keyword {
                "input" => {
                    let term: Id = terms.guard.function.declare(context.param(name, value)?);
                    terms.names.insert(name, term).is_none()
                }
                "let" => {
                    let term: Id = if built.contains(name) { terms.build_index(value)? } else { terms.read(value)? };
                    terms.names.insert(name, term).is_none()
                }
                "assume" => {
                    let output: Output = assumption(&mut terms, statement)?;
                    terms.guard.function.outputs.push(output);
                    true
                }
                _ => {
                    let output: Output = output(&mut terms, statement, is_entry)?;
                    terms.guard.function.outputs.push(output);
                    outputs.insert(name)
                }
            };
            if !fresh {
                return Err(statement.twice(source));
            }
        }
        Ok(terms.guard.function)
    }
}

/// An output of a precondition.
fn assumption(terms: &mut Terms, statement: &Statement) -> Result<Output> {
    let mut args: Vec<Id> = vec![terms.read(statement.value)?, terms.guard.function.dag.value(Const::bool(true))];
    for shown in &statement.keys.operands[2..] {
        args.push(terms.read(shown)?);
    }
    terms.guard.span = statement.name_span;
    let term: Id = terms.guard.plain(Op::Require, &args, statement.name)?;
    if !terms.guard.function.dag.free(term).is_empty() {
        return Err(terms
            .context
            .source
            .error(statement.name_span, "an index escapes: no loop in this `assume` binds it"));
    }
    Ok(Output { name: String::new(), term, into: None })
}

fn output(terms: &mut Terms, statement: &Statement, is_entry: bool) -> Result<Output> {
    let source: &Source = terms.context.source;
    let refuse = |message: String| Err(source.error(statement.value.span, message));
    let term: Id = terms.read(statement.value)?;
    let ty: Type = terms.guard.function.dag.ty(term);
    if ty.tensor().is_none() {
        return refuse(format!("an output must be a scalar or an array, not {ty}"));
    }
    if let Some(&index) = terms.guard.function.dag.free(term).last() {
        let name: Option<&str> = terms.names.iter().filter(|(_, id)| **id == index).map(|(name, _)| *name).min();
        return refuse(format!("the index `{}` escapes: no loop around it binds it", name.unwrap_or("iota")));
    }
    if let Some(stated) = statement.keys.get(":type")
        && terms.context.ty(stated)? != ty
    {
        return Err(source.error(stated.span, format!("this output has type {ty}")));
    }
    terms.guard.span = statement.value.span;
    let mut term: Id = terms.guard.whole(term)?;
    let mut into: Option<usize> = None;
    if let Some(target) = statement.keys.get(":into") {
        let position: usize = overwritten(source, &terms.guard.function, target, ty, is_entry)?;
        term = terms.guard.like(term, terms.names[read_name(source, target)?])?;
        into = Some(position);
    }
    Ok(Output { name: statement.name.to_owned(), term, into })
}

/// The position of the input that `target` names, if an output of type `ty` may overwrite it.
fn overwritten(source: &Source, function: &Function, target: &Sexp, ty: Type, is_entry: bool) -> Result<usize> {
    let name: &str = read_name(source, target)?;
    let refuse = |message: String| Err(source.error(target.span, message));
    match function.params.iter().position(|param| param.name == name) {
        _ if !is_entry => refuse("only the first function of a program can overwrite its inputs".to_owned()),
        None => refuse(format!("`{name}` is no input")),
        Some(at) if ty.rank() == 0 || function.params[at].ty() != ty => {
            refuse(format!("`:into` needs an array input of the output's type, which is {ty}"))
        }
        Some(at) if function.outputs.iter().any(|output| output.into == Some(at)) => {
            refuse(format!("two outputs overwrite `{name}`"))
        }
        Some(at) => Ok(at),
    }
}
