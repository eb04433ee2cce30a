//! The names of the file's own scope. Each is read at its first use, from all its declarations.

use lang_c::ast::{Initializer, ParameterDeclaration, StorageClassSpecifier};
use lang_c::span::{Node, Span};

use super::attributes::{Role, asm_label};
use super::call::parameters;
use super::file::{Declared, Global};
use super::types::{CType, Specifiers};
use super::{Elaborator, Frame, Meaning, Scope};
use crate::source::Result;

impl<'a> Elaborator<'a> {
    /// Does `work` where no local name is in scope, and keeps what it declares.
    pub(super) fn in_file_scope<T>(&mut self, span: Span, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.frames.push(Frame { scopes: vec![Scope::default()], ..Frame::default() });
        self.depth += 1;
        self.grow(span)?;
        let value: T = work(self)?;
        self.depth -= 1;
        for Scope { names, tags, .. } in self.frames.pop().into_iter().flat_map(|frame| frame.scopes) {
            self.globals.extend(names);
            self.tags.extend(tags);
        }
        Ok(value)
    }

    pub(super) fn global(&mut self, name: &'a str, span: Span) -> Result<Option<Meaning>> {
        // While it is being read, it is not declared.
        match self.file.globals.remove(name) {
            Some(Global::Enumerator(list, whole)) => {
                self.in_file_scope(span, |this| this.enumerate(list, whole))?;
            }
            Some(Global::Declared(all)) => self.in_file_scope(span, |this| this.define_global(name, &all, span))?,
            None => {}
        }
        Ok(self.globals.get(name).cloned())
    }

    fn define_global(&mut self, name: &'a str, all: &[Declared<'a>], span: Span) -> Result<()> {
        let (mut merged, mut initializer): (Option<Specifiers>, Option<&Node<Initializer>>) = (None, None);
        let mut place: Span = span;
        for &(declaration, item) in all {
            self.attributes_of(declaration, item, Role::Other)?;
            let mut own: Specifiers = self.specifiers(&declaration.node.specifiers)?;
            if own.storage != Some(StorageClassSpecifier::Typedef) && parameters(&item.node.declarator.node).is_some() {
                return Err(self.unsupported(span, format!("a pointer to the function `{name}`")));
            }
            own.ty = self.declared(own.ty, &item.node.declarator.node)?;
            // The first declaration decides the linkage, and any may state an array's length.
            let first: &mut Specifiers = merged.get_or_insert_with(|| own.clone());
            if matches!(first.ty, CType::Array(_, None)) {
                first.ty = own.ty;
            }
            if initializer.is_none() {
                (initializer, place) = (item.node.initializer.as_ref(), item.node.declarator.span);
            }
        }
        let Some(specifiers) = merged else { return Ok(()) };
        let is_settled: bool = match specifiers.storage {
            Some(StorageClassSpecifier::Typedef) => true,
            Some(StorageClassSpecifier::Static) => {
                specifiers.is_const || self.file.only_reads(self.text, name, specifiers.ty.axes().1.len())
            }
            _ => specifiers.is_const && initializer.is_some(),
        };
        if !is_settled {
            return Err(self.changeable(name, span));
        }
        self.symbol_pragmas(name)?;
        let meaning: Meaning = self.define(name, specifiers, initializer, true, place)?;
        self.scope().names.insert(name, meaning);
        Ok(())
    }

    pub(super) fn changeable(&self, name: &str, span: Span) -> crate::source::Error {
        let error = self.unsupported(span, format!("the global `{name}`, which can change,"));
        error.help("pass it as a parameter, or make it `const` with a value")
    }

    /// Refuses a call of a library function that the file declares as something else than the library does.
    pub(super) fn check_library_declarations(&mut self, name: &'a str, span: Span) -> Result<()> {
        if !self.checked.insert(name) {
            return Ok(());
        }
        for (declaration, item) in self.file.declarations(name).to_vec() {
            if !self.text.is_system_at(item.span.start) {
                self.attributes_of(declaration, item, Role::Other)?;
                self.in_file_scope(span, |this| {
                    let base: CType = this.specifiers(&declaration.node.specifiers)?.ty;
                    this.check_library_declaration(name, base, &item.node.declarator)
                })?;
            }
        }
        self.symbol_pragmas(name)
    }

    /// `base` is the type before the declarator.
    pub(super) fn check_library_declaration(
        &mut self,
        name: &str,
        base: CType,
        declarator: &'a Node<lang_c::ast::Declarator>,
    ) -> Result<()> {
        if let Some((_, span)) = asm_label(&declarator.node) {
            return Err(self.unsupported(span, format!("an `asm` label on `{name}`")));
        }
        let Some(params) = parameters(&declarator.node) else {
            return Err(self.unsupported(declarator.span, format!("a call of `{name}`, which is no function here,")));
        };
        let Some((prim, operand, result)) = super::library::operator(name) else { return Ok(()) };
        let mut agrees: bool = base == CType::Number(result)
            && declarator.node.derived.len() == 1
            && (params.is_empty() || params.len() == prim.arity());
        for Node { node: ParameterDeclaration { specifiers, declarator, .. }, .. } in params {
            agrees &= self.specifiers(specifiers)?.ty == CType::Number(operand)
                && declarator.iter().all(|declarator| declarator.node.derived.is_empty());
        }
        match agrees {
            true => Ok(()),
            false => Err(self.unsupported(declarator.span, format!("`{name}` with another type than the C library's"))),
        }
    }
}
