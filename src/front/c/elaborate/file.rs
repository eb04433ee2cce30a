//! What a file declares, by name, and what a function does to its names.

use lang_c::ast::{
    BinaryOperator, BinaryOperatorExpression, Declaration, DeclarationSpecifier, Declarator, DeclaratorKind, EnumType,
    Expression, ExternalDeclaration, FunctionDefinition, InitDeclarator, Label, TranslationUnit, TypeSpecifier,
    UnaryOperator, UnaryOperatorExpression,
};
use lang_c::span::{Node, Span};
use lang_c::visit::{self, Visit};
use rustc_hash::{FxHashMap, FxHashSet};

use super::super::preprocess::Text;
use crate::source::{Error, Result, one_of};

pub(super) type Definition<'a> = (&'a str, &'a Node<FunctionDefinition>);

#[derive(Clone, Copy)]
pub(super) enum Global<'a> {
    Declared(&'a Declaration, &'a Node<InitDeclarator>),
    Enumerator(&'a EnumType),
}

pub(super) struct File<'a> {
    pub functions: Vec<Definition<'a>>,
    pub globals: FxHashMap<&'a str, Global<'a>>,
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
        let mut file: File = File { functions: Vec::new(), globals: FxHashMap::default() };
        for item in &unit.0 {
            match &item.node {
                ExternalDeclaration::FunctionDefinition(function) => {
                    file.functions.extend(name_of(&function.node.declarator.node).map(|name| (name, function)));
                }
                ExternalDeclaration::Declaration(declaration) => file.declare(&declaration.node),
                ExternalDeclaration::StaticAssert(_) => {}
            }
        }
        file
    }

    fn declare(&mut self, declaration: &'a Declaration) {
        for specifier in &declaration.specifiers {
            if let DeclarationSpecifier::TypeSpecifier(Node { node: TypeSpecifier::Enum(list), .. }) = &specifier.node {
                let names = list.node.enumerators.iter().map(|item| item.node.identifier.node.name.as_str());
                self.globals.extend(names.map(|name| (name, Global::Enumerator(&list.node))));
            }
        }
        for item in &declaration.declarators {
            let is_better = |name: &&str| item.node.initializer.is_some() || !self.globals.contains_key(name);
            if let Some(name) = name_of(&item.node.declarator.node).filter(is_better) {
                self.globals.insert(name, Global::Declared(declaration, item));
            }
        }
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

    /// Whether any function assigns to a variable of this name or takes its address.
    pub fn changes(&self, name: &str) -> bool {
        let mut uses = self.functions.iter().map(|(_, function)| Uses::of(function));
        uses.any(|uses| uses.assigned.contains(name) || uses.addressed.contains(name))
    }
}

impl<'a> Uses<'a> {
    pub fn of(function: &'a Node<FunctionDefinition>) -> Uses<'a> {
        let mut uses: Uses = Uses::default();
        uses.visit_function_definition(&function.node, &function.span);
        uses
    }
}

fn named(expression: &Expression) -> Option<&str> {
    if let Expression::Identifier(name) = expression { Some(&name.node.name) } else { None }
}

impl<'a> Visit<'a> for Uses<'a> {
    fn visit_label(&mut self, label: &'a Label, _: &'a Span) {
        self.has_labels |= matches!(label, Label::Identifier(_));
    }

    fn visit_unary_operator_expression(&mut self, unary: &'a UnaryOperatorExpression, span: &'a Span) {
        use UnaryOperator::{Address, PostDecrement, PostIncrement, PreDecrement, PreIncrement};
        match unary.operator.node {
            Address => self.addressed.extend(named(&unary.operand.node)),
            PostDecrement | PostIncrement | PreDecrement | PreIncrement => {
                self.assigned.extend(named(&unary.operand.node))
            }
            _ => {}
        }
        visit::visit_unary_operator_expression(self, unary, span);
    }

    fn visit_binary_operator_expression(&mut self, binary: &'a BinaryOperatorExpression, span: &'a Span) {
        let operator: &BinaryOperator = &binary.operator.node;
        if *operator == BinaryOperator::Assign || super::expression::compound(operator).is_some() {
            self.assigned.extend(named(&binary.lhs.node));
        }
        visit::visit_binary_operator_expression(self, binary, span);
    }
}
