//! Functions: the entry's signature, and calls, which are inlined.

use std::rc::Rc;

use lang_c::ast::{
    CallExpression, Declarator, DeclaratorKind, DerivedDeclarator, Ellipsis, Expression, FunctionDefinition,
    ParameterDeclaration,
};
use lang_c::span::{Node, Span};

use super::file::{Uses, name_of};
use super::types::{CType, Specifiers, is_restrict};
use super::value::{Object, Value};
use super::{Elaborator, Frame, Meaning};
use crate::ir::plain::{Array, Expr, Input, Stmt};
use crate::ir::{Prim, Scalar};
use crate::source::Result;

/// The parameters, if a declarator declares a function.
pub(super) fn parameters(declarator: &Declarator) -> Option<&[Node<ParameterDeclaration>]> {
    if let DeclaratorKind::Declarator(inner) = &declarator.kind.node
        && (!inner.node.derived.is_empty() || parameters(&inner.node).is_some())
    {
        return parameters(&inner.node);
    }
    declarator.derived.iter().find_map(|derived| match &derived.node {
        DerivedDeclarator::Function(function) => Some(&function.node.parameters[..]),
        DerivedDeclarator::KRFunction(_) => Some(&[]),
        _ => None,
    })
}

/// A parameter, with its type as it is written.
struct Parameter<'a> {
    name: &'a str,
    ty: CType,
    specifiers: Specifiers,
    is_restrict: bool,
    span: Span,
}

impl<'a> Elaborator<'a> {
    fn parameter(&mut self, declaration: &'a Node<ParameterDeclaration>) -> Result<Parameter<'a>> {
        let specifiers: Specifiers = self.specifiers(&declaration.node.specifiers)?;
        let declarator: Option<&'a Declarator> =
            declaration.node.declarator.as_ref().map(|declarator| &declarator.node);
        let (name, span) = (declarator.and_then(name_of), declaration.span);
        let name: &str = name.ok_or_else(|| self.error(span, "this parameter has no name"))?;
        let ty: CType =
            declarator.into_iter().try_fold(specifiers.ty.clone(), |ty, declarator| self.declared(ty, declarator))?;
        if let Some(obstacle) = ty.clone().decayed().obstacle() {
            return Err(self.unsupported(span, format!("the type of `{name}`, {obstacle},")));
        } else if self.scope().names.contains_key(name) {
            return Err(self.error(span, format!("two parameters are named `{name}`")));
        }
        Ok(Parameter { name, ty, specifiers, is_restrict: declarator.is_some_and(is_restrict), span })
    }

    /// Reads a function's body, after `start` has named its parameters. Gives the variable that holds its result,
    /// and what stands before its name.
    fn inline(
        &mut self,
        name: &'a str,
        function: &'a Node<FunctionDefinition>,
        start: impl FnOnce(&mut Self, &'a [Node<ParameterDeclaration>]) -> Result<()>,
    ) -> Result<(Option<Object>, Specifiers)> {
        if self.checked.insert(name) {
            self.function_pragmas(name, function.span)?;
            self.function_attributes(name, function)?;
            let declarations = self.file.declarations(name).iter().map(|(declaration, _)| declaration.span);
            declarations.chain([function.span]).try_for_each(|span| self.check_variants(span))?;
        }
        let (declarator, span): (&'a Declarator, Span) =
            (&function.node.declarator.node, function.node.declarator.span);
        let mut params: &'a [Node<ParameterDeclaration>] = parameters(declarator).unwrap_or_default();
        let mut pointers: usize = 0;
        for derived in &declarator.derived {
            match &derived.node {
                DerivedDeclarator::Pointer(_) => pointers += 1,
                DerivedDeclarator::Function(list) if list.node.ellipsis == Ellipsis::None => {}
                DerivedDeclarator::KRFunction(names) if names.is_empty() => {}
                _ => {
                    return Err(
                        self.unsupported(span, format!("`{name}`, whose parameters are `...` or in the old style,"))
                    );
                }
            }
        }
        if matches!(&declarator.kind.node, DeclaratorKind::Declarator(inner) if !inner.node.derived.is_empty()) {
            return Err(self.unsupported(span, format!("the type that `{name}` returns")));
        }
        let end: usize = self.label();
        self.frames.push(Frame { name, uses: Uses::of(function), end, ..Frame::default() });
        let specifiers: Specifiers = self.scoped(|this| {
            if let [only] = params
                && only.node.declarator.is_none()
                && this.specifiers(&only.node.specifiers)?.ty == CType::Void
            {
                params = &[];
            }
            let specifiers: Specifiers = this.specifiers(&function.node.specifiers)?;
            let ty: CType = (0..pointers).fold(specifiers.ty.clone(), |ty, _| CType::Pointer(Rc::new(ty)));
            let result: Option<Object> = (ty != CType::Void).then(|| this.variable(name, &ty, span)).transpose()?;
            // A result that is never set would seem to be carried from one call to the next.
            let zero: Value = Value::Number(Expr::int(Scalar::I32, 0), Scalar::I32);
            result.clone().map_or(Ok(()), |result| this.store(result, zero, span))?;
            this.frame().result = result;
            start(this, params)?;
            this.statement(&function.node.statement).map(|()| specifiers)
        })?;
        self.check_directives(function.span)?;
        self.out.push(Stmt::Label(end));
        let frame: Frame = self.frames.pop().unwrap_or_default();
        match frame.labels.into_iter().filter(|(_, (_, is_defined, _))| !is_defined).min_by_key(|(_, label)| label.0) {
            Some((label, (.., span))) => Err(self.error(span, format!("`{name}` has no label `{label}`"))),
            None => Ok((frame.result, specifiers)),
        }
    }

    pub(super) fn enter(&mut self, name: &'a str, function: &'a Node<FunctionDefinition>) -> Result<()> {
        let start = |this: &mut Self, params: &'a [Node<ParameterDeclaration>]| {
            let inputs: Vec<(Parameter, Value)> =
                params.iter().map(|param| this.input(param)).collect::<Result<_>>()?;
            for (Parameter { name, ty, span, .. }, value) in inputs {
                let object: Object = this.bind(name, &ty.decayed(), Some(value), span)?;
                this.scope().names.insert(name, Meaning::Object(object));
            }
            Ok(())
        };
        let (result, specifiers) = self.inline(name, function, start)?;
        match result {
            Some(Object::Variable(result, ty)) => {
                self.plain.result = Some(result);
                self.plain.spellings.push(specifiers.spelling(ty));
            }
            Some(_) => return Err(self.unsupported(function.node.declarator.span, "an entry that returns a pointer")),
            None => {}
        }
        Ok(())
    }

    /// Adds a parameter of the entry. The extents of later ones can name it.
    fn input(&mut self, declaration: &'a Node<ParameterDeclaration>) -> Result<(Parameter<'a>, Value)> {
        let param: Parameter = self.parameter(declaration)?;
        let elem: Option<Scalar> = if let CType::Pointer(cell) = &param.ty { cell.elem() } else { param.ty.elem() };
        self.plain.spellings.extend(elem.map(|elem| param.specifiers.spelling(elem)));
        let value: Value = match &param.ty {
            &CType::Number(ty) => {
                let variable: usize = self.plain.variable(param.name, ty);
                self.steady.insert(variable);
                self.plain.inputs.push(Input::Variable(variable));
                Value::Number(Expr::Variable(variable), ty)
            }
            other => {
                let ty: CType =
                    if let CType::Pointer(cell) = other { CType::Array(cell.clone(), None) } else { other.clone() };
                let value: Value = Value::Pointer(self.add_array(param.name, ty, param.span)?.first());
                let (at, inputs) = (self.plain.arrays.len() - 1, &self.plain.inputs);
                let is_computed = |extent: &Expr| {
                    extent.any(&mut |part| match part {
                        Expr::Variable(variable) => !inputs.contains(&Input::Variable(*variable)),
                        Expr::Prim(Prim::Div | Prim::Rem, args, _) => {
                            !args[1].constant().is_some_and(|by| by.is_true())
                        }
                        _ => matches!(part, Expr::Address(_)),
                    })
                };
                let array: &mut Array = &mut self.plain.arrays[at];
                (array.is_const, array.is_restrict) = (param.specifiers.is_const, param.is_restrict);
                array.extents[0].take_if(|extent| is_computed(extent));
                if array.extents.iter().flatten().any(is_computed) {
                    return Err(
                        self.unsupported(param.span, "a row length that reads an array or divides by a variable")
                    );
                }
                self.plain.inputs.push(Input::Array(at));
                value
            }
        };
        self.scope().names.insert(param.name, Meaning::Object(Object::Value(value.clone())));
        Ok((param, value))
    }

    pub(super) fn call(&mut self, call: &'a CallExpression, span: Span) -> Result<Object> {
        let Expression::Identifier(callee) = &call.callee.node else {
            return Err(self.unsupported(span, "a call through a pointer"));
        };
        let name: &'a str = &callee.node.name;
        if self.local_meaning(name).is_some_and(|meaning| !matches!(meaning, Meaning::Outer)) {
            return Err(self.error(span, format!("`{name}` is not a function here")));
        }
        let Some((_, function)) = self.file.function(name) else {
            return self.library(name, &call.arguments, span).map(Object::computed);
        };
        if self.frames.iter().any(|frame| frame.name == name) {
            return Err(self.unsupported(span, format!("the recursive call of `{name}`")));
        }
        let mut arguments: Vec<Value> = Vec::new();
        for argument in &call.arguments {
            let value: Value = self.value(argument)?;
            arguments.push(self.kept("an argument", value));
        }
        let start = |this: &mut Self, params: &'a [Node<ParameterDeclaration>]| {
            if params.len() != arguments.len() {
                let (wanted, given) = (params.len(), arguments.len());
                return Err(
                    this.error(span, format!("`{name}` has {wanted} parameters, but is given {given} arguments"))
                );
            }
            for ((param, value), argument) in params.iter().zip(arguments).zip(&call.arguments) {
                let Parameter { name, ty, .. } = this.parameter(param)?;
                let object: Object = this.bind(name, &ty.decayed(), Some(value), argument.span)?;
                this.scope().names.insert(name, Meaning::Object(object));
            }
            Ok(())
        };
        let (result, _) = self.inline(name, function, start)?;
        result.map_or(Ok(Value::Void), |result| self.load(result, span)).map(Object::Value)
    }
}
