//! What a file declares, by name, and what a function does to its names.

use lang_c::ast::{
    AsmStatement, BinaryOperator, BinaryOperatorExpression, Declaration, Declarator, DeclaratorKind, EnumType,
    Expression, ExternalDeclaration, FunctionDeclarator, FunctionDefinition, GenericSelection, InitDeclarator,
    Initializer, Label, Statement, StringLiteral, TranslationUnit, UnaryOperator, UnaryOperatorExpression,
};
use lang_c::span::{Node, Span};
use lang_c::visit::{self, Visit};
use rustc_hash::{FxHashMap, FxHashSet};

use super::super::preprocess::Text;
use crate::source::{Error, Result, one_of};

pub(super) type Definition<'a> = (&'a str, &'a Node<FunctionDefinition>);

/// One name of a declaration.
pub(super) type Declared<'a> = (&'a Node<Declaration>, &'a Node<InitDeclarator>);

pub(super) enum Global<'a> {
    Declared(Vec<Declared<'a>>),
    Enumerator(&'a EnumType, Span),
}

pub(super) struct File<'a> {
    unit: &'a TranslationUnit,
    pub functions: Vec<Definition<'a>>,
    pub globals: FxHashMap<&'a str, Global<'a>>,
    pub tags: FxHashMap<&'a str, (&'a EnumType, Span)>,
}

/// Collects the `enum`s that something defines in the scope where it stands, as a `struct` may.
#[derive(Default)]
pub(super) struct Enums<'a>(pub Vec<(&'a EnumType, Span)>);

impl<'a> Visit<'a> for Enums<'a> {
    fn visit_enum_type(&mut self, list: &'a EnumType, span: &'a Span) {
        self.0.extend((!list.enumerators.is_empty()).then_some((list, *span)));
    }

    fn visit_function_declarator(&mut self, _: &'a FunctionDeclarator, _: &'a Span) {}

    fn visit_statement(&mut self, _: &'a Statement, _: &'a Span) {}
}

/// Names go by their spelling alone, so one variable answers for all that share its name.
#[derive(Default)]
pub(super) struct Uses<'a> {
    pub assigned: FxHashSet<&'a str>,
    /// Those with `&` before them.
    pub addressed: FxHashSet<&'a str>,
    pub has_labels: bool,
}

pub(super) fn name_of(declarator: &Declarator) -> Option<&str> {
    match &declarator.kind.node {
        DeclaratorKind::Abstract => None,
        DeclaratorKind::Identifier(name) => Some(&name.node.name),
        DeclaratorKind::Declarator(inner) => name_of(&inner.node),
    }
}

impl<'a> File<'a> {
    pub fn new(unit: &'a TranslationUnit) -> File<'a> {
        let mut file: File =
            File { unit, functions: Vec::new(), globals: FxHashMap::default(), tags: FxHashMap::default() };
        for item in &unit.0 {
            match &item.node {
                ExternalDeclaration::FunctionDefinition(function) => {
                    file.functions.extend(name_of(&function.node.declarator.node).map(|name| (name, function)));
                }
                ExternalDeclaration::Declaration(declaration) => file.declare(declaration),
                ExternalDeclaration::StaticAssert(_) => {}
            }
        }
        let mut enums: Enums = Enums::default();
        enums.visit_translation_unit(unit);
        for (list, span) in enums.0 {
            let names = list.enumerators.iter().map(|item| item.node.identifier.node.name.as_str());
            file.globals.extend(names.map(|name| (name, Global::Enumerator(list, span))));
            file.tags.extend(list.identifier.as_ref().map(|tag| (tag.node.name.as_str(), (list, span))));
        }
        file
    }

    fn declare(&mut self, declaration: &'a Node<Declaration>) {
        for item in &declaration.node.declarators {
            if let Some(name) = name_of(&item.node.declarator.node)
                && let Global::Declared(all) = self.globals.entry(name).or_insert(Global::Declared(Vec::new()))
            {
                all.push((declaration, item));
            }
        }
    }

    /// The declarations of a name that has not been read.
    pub fn declarations(&self, name: &str) -> &[Declared<'a>] {
        if let Some(Global::Declared(all)) = self.globals.get(name) { all } else { &[] }
    }

    /// Whether a position lies inside the body of a function.
    pub fn is_in_function(&self, text: &Text, offset: usize) -> bool {
        let next: usize = self.functions.partition_point(|(_, function)| function.node.statement.span.start < offset);
        self.functions[..next].last().is_some_and(|(_, function)| offset <= text.inside(function.span).end)
    }

    pub fn function(&self, name: &str) -> Option<Definition<'a>> {
        self.functions.iter().rfind(|(other, _)| *other == name).copied()
    }

    /// The functions that do not come from a header.
    pub fn own_functions(&self, text: &Text) -> impl Iterator<Item = Definition<'a>> {
        self.functions.iter().copied().filter(|(_, function)| text.is_own(function.node.statement.span.start))
    }

    pub fn entry(&self, text: &Text, selector: Option<&str>) -> Result<Definition<'a>> {
        let (own, file): (Vec<Definition>, &str) = (self.own_functions(text).collect(), text.source.name());
        let Some(selector) = selector else {
            let found: Option<Definition> = self.function("main").or(own.last().copied());
            return found.ok_or_else(|| Error::input(format!("{file} defines no function")));
        };
        let numbered = || own.get(selector.parse::<usize>().ok()?.checked_sub(1)?).copied();
        self.function(selector).or_else(numbered).ok_or_else(|| {
            let names = || own.iter().map(|(name, _)| name);
            let known: String = match own.len() {
                0 => "it defines none".to_owned(),
                1..=12 => format!("expected {}", one_of(names())),
                count => format!("it has {count} others"),
            };
            Error::input(format!("{file} has no function `{selector}`: {known}")).suggest(selector, names())
        })
    }

    /// Whether every use of a name in the file only reads an element by this many subscripts, and it has no alias.
    pub fn only_reads(&self, text: &Text, name: &str, rank: usize) -> bool {
        let aliases = text.attributes.iter().filter(|attribute| ["alias", "weakref"].contains(&&*attribute.name));
        let weak = text.pragmas.iter().map(|pragma| &pragma.text).filter(|pragma| pragma.starts_with("weak"));
        let has_alias: bool = aliases.map(|alias| &alias.arguments).chain(weak).any(|other| has_word(other, name));
        let mut reader: Reader = Reader { name, rank, is_only_read: !has_alias, is_opaque: false };
        reader.visit_translation_unit(self.unit);
        reader.is_only_read
    }
}

/// [`File::only_reads`], for a name that only one function has.
pub(super) fn only_reads(function: &Node<FunctionDefinition>, name: &str, rank: usize) -> bool {
    let mut reader: Reader = Reader { name, rank, is_only_read: true, is_opaque: false };
    reader.visit_function_definition(&function.node, &function.span);
    reader.is_only_read
}

/// Whether an initializer has this name anywhere.
pub(super) fn mentions(initializer: &Node<Initializer>, name: &str) -> bool {
    let mut reader: Reader = Reader { name, rank: 0, is_only_read: true, is_opaque: true };
    reader.visit_initializer(&initializer.node, &initializer.span);
    !reader.is_only_read
}

fn has_word(text: &str, word: &str) -> bool {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|other| other == word)
}

impl<'a> Uses<'a> {
    pub fn of(function: &'a Node<FunctionDefinition>) -> Uses<'a> {
        let mut uses: Uses = Uses::default();
        uses.visit_function_definition(&function.node, &function.span);
        uses
    }
}

pub(super) fn named(expression: &Expression) -> Option<&str> {
    if let Expression::Identifier(name) = expression { Some(&name.node.name) } else { None }
}

impl<'a> Visit<'a> for Uses<'a> {
    fn visit_label(&mut self, label: &'a Label, _: &'a Span) {
        self.has_labels |= matches!(label, Label::Identifier(_));
    }

    fn visit_unary_operator_expression(&mut self, unary: &'a UnaryOperatorExpression, span: &'a Span) {
        let names: &mut FxHashSet<&str> =
            if unary.operator.node == UnaryOperator::Address { &mut self.addressed } else { &mut self.assigned };
        names.extend(named(&unary.operand.node).filter(|_| changes(&unary.operator.node)));
        visit::visit_unary_operator_expression(self, unary, span);
    }

    fn visit_binary_operator_expression(&mut self, binary: &'a BinaryOperatorExpression, span: &'a Span) {
        self.assigned.extend(named(&binary.lhs.node).filter(|_| assigns(&binary.operator.node)));
        visit::visit_binary_operator_expression(self, binary, span);
    }
}

/// Looks for a use of an array that could change it.
struct Reader<'n> {
    name: &'n str,
    rank: usize,
    is_only_read: bool,
    /// Whether every mention counts as a change, as it must in `asm` and wherever an lvalue is passed on.
    is_opaque: bool,
}

impl Reader<'_> {
    fn opaquely(&mut self, visit: impl FnOnce(&mut Self)) {
        let before: bool = std::mem::replace(&mut self.is_opaque, true);
        visit(self);
        self.is_opaque = before;
    }

    /// The subscripts of an expression, if it is the name with some of them.
    fn subscripts<'a>(&self, mut expression: &'a Expression) -> Option<Vec<&'a Node<Expression>>> {
        let mut subscripts: Vec<&Node<Expression>> = Vec::new();
        while let Expression::BinaryOperator(binary) = expression
            && binary.node.operator.node == BinaryOperator::Index
        {
            subscripts.push(&binary.node.rhs);
            expression = &binary.node.lhs.node;
        }
        (named(expression) == Some(self.name)).then_some(subscripts)
    }
}

impl<'a> Visit<'a> for Reader<'_> {
    fn visit_asm_statement(&mut self, statement: &'a AsmStatement, span: &'a Span) {
        self.opaquely(|this| visit::visit_asm_statement(this, statement, span));
    }

    fn visit_string_literal(&mut self, parts: &'a StringLiteral, _: &'a Span) {
        self.is_only_read &= !self.is_opaque || !parts.iter().any(|part| has_word(part, self.name));
    }

    fn visit_generic_selection(&mut self, selection: &'a GenericSelection, span: &'a Span) {
        self.opaquely(|this| visit::visit_generic_selection(this, selection, span));
    }

    fn visit_expression(&mut self, expression: &'a Expression, span: &'a Span) {
        let target: Option<&Node<Expression>> = match expression {
            Expression::SizeOfVal(_) if !self.is_opaque => return,
            Expression::Call(call) if named(&call.node.callee.node) == Some("__builtin_choose_expr") => {
                return self.opaquely(|this| visit::visit_expression(this, expression, span));
            }
            Expression::UnaryOperator(unary) => {
                Some(&*unary.node.operand).filter(|_| changes(&unary.node.operator.node))
            }
            Expression::BinaryOperator(binary) => {
                Some(&*binary.node.lhs).filter(|_| assigns(&binary.node.operator.node))
            }
            _ => None,
        };
        self.is_only_read &= target.is_none_or(|target| self.subscripts(&target.node).is_none());
        let Some(subscripts) = self.subscripts(expression) else {
            return visit::visit_expression(self, expression, span);
        };
        self.is_only_read &= subscripts.len() == self.rank && !self.is_opaque;
        subscripts.into_iter().for_each(|subscript| self.visit_expression(&subscript.node, &subscript.span));
    }
}

/// Whether an operator can change its operand, now or through the address that it takes.
fn changes(operator: &UnaryOperator) -> bool {
    use UnaryOperator::{Address, PostDecrement, PostIncrement, PreDecrement, PreIncrement};
    matches!(operator, Address | PostDecrement | PostIncrement | PreDecrement | PreIncrement)
}

fn assigns(operator: &BinaryOperator) -> bool {
    *operator == BinaryOperator::Assign || super::expression::compound(operator).is_some()
}
