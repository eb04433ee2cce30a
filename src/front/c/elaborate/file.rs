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

    /// Whether every use of a name, in any function, only reads an element by this many subscripts.
    pub fn only_reads(&self, name: &str, rank: usize) -> bool {
        let mut reader: Reader = Reader { name, rank, is_only_read: true };
        self.functions
            .iter()
            .for_each(|(_, function)| reader.visit_function_definition(&function.node, &function.span));
        reader.is_only_read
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
}

impl Reader<'_> {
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
    fn visit_expression(&mut self, expression: &'a Expression, span: &'a Span) {
        let target: Option<&Node<Expression>> = match expression {
            Expression::SizeOfVal(_) => return,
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
        self.is_only_read &= subscripts.len() == self.rank;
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
