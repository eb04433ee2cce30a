//! C's types, as far as they are supported, and how declarations spell them.

use std::rc::Rc;

use lang_c::ast::{
    ArraySize, DeclarationSpecifier, Declarator, DeclaratorKind, DerivedDeclarator, Expression, PointerQualifier,
    SpecifierQualifier, StorageClassSpecifier, StructKind, TypeName, TypeOf, TypeQualifier, TypeSpecifier,
};
use lang_c::span::{Node, Span};
use lang_c::visit::Visit;

use super::file::Enums;
use super::value::Value;
use super::{Elaborator, Meaning};
use crate::ir::plain::Expr;
use crate::ir::{Prim, RANK_LIMIT, Scalar};
use crate::source::Result;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum CType {
    Void,
    Number(Scalar),
    Pointer(Rc<CType>),
    /// The extent is a steady `i64`.
    Array(Rc<CType>, Option<Expr>),
    /// What it is called when it is refused.
    Other(&'static str),
}

/// What stands before the declarators, or what a `typedef` stands for.
#[derive(Clone)]
pub(super) struct Specifiers {
    pub ty: CType,
    /// Whether the numbers that the type is made of, or points to, are `const`.
    pub is_const: bool,
    /// The name of their type where C tells apart some that are alike here: `char`, and the two `long long`s.
    pub twin: Option<&'static str>,
    pub storage: Option<StorageClassSpecifier>,
}

impl Specifiers {
    fn of(ty: CType) -> Specifiers {
        Specifiers { ty, is_const: false, twin: None, storage: None }
    }

    /// How a header spells the numbers, which have this type.
    pub fn spelling(&self, ty: Scalar) -> &'static str {
        self.twin.unwrap_or(match ty {
            Scalar::Bool => "bool",
            Scalar::I8 => "signed char",
            Scalar::I16 => "short",
            Scalar::I32 => "int",
            Scalar::I64 => "long",
            Scalar::U8 => "unsigned char",
            Scalar::U16 => "unsigned short",
            Scalar::U32 => "unsigned",
            Scalar::U64 => "unsigned long",
            Scalar::F32 => "float",
            Scalar::F64 => "double",
        })
    }
}

impl CType {
    /// The type inside all axes, and their extents.
    pub fn axes(&self) -> (&CType, Vec<Option<Expr>>) {
        let (mut inner, mut extents) = (self, Vec::new());
        while let CType::Array(cell, extent) = inner {
            extents.push(extent.clone());
            inner = cell;
        }
        (inner, extents)
    }

    /// The type of a number, or of the numbers in an array.
    pub fn elem(&self) -> Option<Scalar> {
        if let CType::Number(elem) = self.axes().0 { Some(*elem) } else { None }
    }

    /// How many numbers it holds.
    pub fn count(&self) -> Option<Expr> {
        self.elem()?;
        let mut extents = self.axes().1.into_iter();
        extents.try_fold(Expr::int(Scalar::I64, 1), |count, extent| Some(Expr::prim(Prim::Mul, [extent?, count])))
    }

    /// Whether some extent in it is not a constant.
    fn is_variable(&self) -> bool {
        match self {
            CType::Array(cell, extent) => extent.iter().any(|extent| extent.constant().is_none()) || cell.is_variable(),
            CType::Pointer(target) => target.is_variable(),
            _ => false,
        }
    }

    /// A parameter's type, in which an array is a pointer.
    pub fn decayed(self) -> CType {
        if let CType::Array(cell, _) = self { CType::Pointer(cell) } else { self }
    }

    /// What it is called if a variable cannot have it.
    pub fn obstacle(&self) -> Option<&'static str> {
        match self {
            CType::Number(_) => None,
            CType::Void => Some("`void`"),
            CType::Other(name) => Some(name),
            CType::Pointer(inner) | CType::Array(inner, _) => match (self, &**inner) {
                (CType::Pointer(_), CType::Void) => None,
                (CType::Pointer(_), CType::Pointer(_)) => Some("a pointer to a pointer"),
                (_, CType::Pointer(_)) => Some("an array of pointers"),
                (_, CType::Array(_, None)) => Some("an array whose rows have no stated length"),
                _ => inner.obstacle(),
            },
        }
    }
}

/// Whether the outermost pointer or array of a parameter is `restrict`.
pub(super) fn is_restrict(declarator: &Declarator) -> bool {
    let is_it = |qualifier: &Node<TypeQualifier>| qualifier.node == TypeQualifier::Restrict;
    let marks = |derived: &Node<DerivedDeclarator>| match &derived.node {
        DerivedDeclarator::Array(array) => array.node.qualifiers.iter().any(is_it),
        DerivedDeclarator::Pointer(qualifiers) => {
            qualifiers.iter().any(|item| matches!(&item.node, PointerQualifier::TypeQualifier(q) if is_it(q)))
        }
        _ => false,
    };
    declarator.derived.iter().any(marks)
        || matches!(&declarator.kind.node, DeclaratorKind::Declarator(inner) if is_restrict(&inner.node))
}

impl<'a> Elaborator<'a> {
    pub(super) fn specifiers(&mut self, list: &'a [Node<DeclarationSpecifier>]) -> Result<Specifiers> {
        let (mut words, mut qualifiers, mut storage) = (Vec::new(), Vec::new(), None);
        for item in list {
            match &item.node {
                DeclarationSpecifier::TypeSpecifier(word) => words.push(word),
                DeclarationSpecifier::TypeQualifier(qualifier) => qualifiers.push(qualifier),
                // It stands beside `static` or `extern`, and what never changes is the same on every thread.
                DeclarationSpecifier::StorageClass(Node { node: StorageClassSpecifier::ThreadLocal, .. }) => {}
                DeclarationSpecifier::StorageClass(class) => storage = Some(class.node.clone()),
                // Alignment shows in nothing that is supported, and attributes are not in the tree.
                DeclarationSpecifier::Function(_)
                | DeclarationSpecifier::Alignment(_)
                | DeclarationSpecifier::Extension(_) => {}
            }
        }
        Ok(Specifiers { storage, ..self.qualified(&words, &qualifiers)? })
    }

    fn qualified(
        &mut self,
        words: &[&'a Node<TypeSpecifier>],
        qualifiers: &[&Node<TypeQualifier>],
    ) -> Result<Specifiers> {
        let mut base: Specifiers = self.base_type(words)?;
        for qualifier in qualifiers {
            match qualifier.node {
                TypeQualifier::Volatile => return Err(self.unsupported(qualifier.span, "`volatile`")),
                TypeQualifier::Atomic => return Err(self.unsupported(qualifier.span, "`_Atomic`")),
                // On the name of a pointer type, it is the pointer that cannot change.
                TypeQualifier::Const => base.is_const |= !matches!(base.ty, CType::Pointer(_)),
                _ => {}
            }
        }
        Ok(base)
    }

    pub(super) fn type_name(&mut self, name: &'a Node<TypeName>) -> Result<Specifiers> {
        let (mut words, mut qualifiers) = (Vec::new(), Vec::new());
        for item in &name.node.specifiers {
            match &item.node {
                SpecifierQualifier::TypeSpecifier(word) => words.push(word),
                SpecifierQualifier::TypeQualifier(qualifier) => qualifiers.push(qualifier),
                SpecifierQualifier::Extension(_) => {}
            }
        }
        let base: Specifiers = self.qualified(&words, &qualifiers)?;
        let ty: CType = name.node.declarator.iter().try_fold(base.ty, |ty, last| self.declared(ty, &last.node))?;
        Ok(Specifiers { ty, ..base })
    }

    fn base_type(&mut self, words: &[&'a Node<TypeSpecifier>]) -> Result<Specifiers> {
        let count = |wanted: TypeSpecifier| words.iter().filter(|word| word.node == wanted).count();
        let has = |wanted: TypeSpecifier| count(wanted) > 0;
        if has(TypeSpecifier::Complex) {
            return Ok(Specifiers::of(CType::Other("`_Complex`")));
        }
        for word in words {
            return Ok(Specifiers::of(match &word.node {
                TypeSpecifier::Void => CType::Void,
                TypeSpecifier::Bool => CType::Number(Scalar::Bool),
                TypeSpecifier::Float => CType::Number(Scalar::F32),
                TypeSpecifier::Double if has(TypeSpecifier::Long) => CType::Other("`long double`"),
                TypeSpecifier::Double => CType::Number(Scalar::F64),
                TypeSpecifier::TS18661Float(_) => CType::Other("a `_FloatN` type"),
                TypeSpecifier::Atomic(_) => CType::Other("`_Atomic`"),
                TypeSpecifier::Struct(record) => {
                    let mut enums: Enums = Enums::default();
                    enums.visit_struct_type(&record.node, &record.span);
                    enums.0.into_iter().try_for_each(|(list, span)| self.enumerate(list, span).map(drop))?;
                    CType::Other(if record.node.kind.node == StructKind::Union { "a `union`" } else { "a `struct`" })
                }
                TypeSpecifier::Enum(list) => self.enum_type(&list.node, list.span)?,
                TypeSpecifier::TypedefName(name) => match self.lookup(&name.node.name, name.span)? {
                    Some(Meaning::Type(named)) => return Ok(named),
                    // The parser takes it for the type.
                    Some(_) => return Err(self.unsupported(name.span, "a variable with the name of a type")),
                    None => CType::Other("a built-in type of the compiler"),
                },
                TypeSpecifier::TypeOf(of) => match &of.node {
                    TypeOf::Type(name) => return self.type_name(name),
                    TypeOf::Expression(expression) => self.type_of(expression, true)?,
                },
                _ => continue,
            }));
        }
        let widths: [(TypeSpecifier, [Scalar; 2]); 3] = [
            (TypeSpecifier::Char, [Scalar::I8, Scalar::U8]),
            (TypeSpecifier::Short, [Scalar::I16, Scalar::U16]),
            (TypeSpecifier::Long, [Scalar::I64, Scalar::U64]),
        ];
        let pair = widths.into_iter().find(|(word, _)| has(word.clone())).map(|(_, pair)| pair);
        let ty: Scalar = pair.unwrap_or([Scalar::I32, Scalar::U32])[usize::from(has(TypeSpecifier::Unsigned))];
        let twin: Option<&str> = match (ty, count(TypeSpecifier::Long)) {
            (Scalar::I8, _) if !has(TypeSpecifier::Signed) => Some("char"),
            (Scalar::I64, 2) => Some("long long"),
            (Scalar::U64, 2) => Some("unsigned long long"),
            _ => None,
        };
        Ok(Specifiers { twin, ..Specifiers::of(CType::Number(ty)) })
    }

    /// The type of the operand of `sizeof` or `typeof`. It is evaluated only if it is an array of a variable length, or
    /// under `through_pointers` points to one.
    pub(super) fn type_of(&mut self, operand: &'a Node<Expression>, through_pointers: bool) -> Result<CType> {
        let (effects, ty) = self.apart(|this| this.object(operand).map(|object| object.ty()))?;
        if ty.is_variable() && (through_pointers || matches!(ty, CType::Array(..))) {
            self.out.extend(effects);
        }
        Ok(ty)
    }

    /// The type that a declarator gives its name.
    pub(super) fn declared(&mut self, mut ty: CType, declarator: &'a Declarator) -> Result<CType> {
        let is_pointer = |derived: &&Node<DerivedDeclarator>| matches!(derived.node, DerivedDeclarator::Pointer(_));
        let suffixes = declarator.derived.iter().filter(|derived| !is_pointer(derived)).rev();
        for derived in declarator.derived.iter().filter(is_pointer).chain(suffixes) {
            if ty.axes().1.len() >= usize::from(RANK_LIMIT) {
                let message: String = format!("this array's rank is past the limit of {RANK_LIMIT}");
                return Err(self.error(derived.span, message));
            }
            ty = match &derived.node {
                DerivedDeclarator::Pointer(_) => CType::Pointer(Rc::new(ty)),
                DerivedDeclarator::Array(array) => match &array.node.size {
                    ArraySize::VariableExpression(size) | ArraySize::StaticExpression(size) => {
                        let extent: Expr = self.value(size).and_then(|value| self.position(value, size.span))?;
                        let extent: Expr =
                            if self.is_steady(&extent) { extent } else { self.keep("an extent", extent, Scalar::I64) };
                        CType::Array(Rc::new(ty), Some(extent))
                    }
                    _ => CType::Array(Rc::new(ty), None),
                },
                _ => CType::Other("a pointer to a function"),
            };
        }
        match &declarator.kind.node {
            DeclaratorKind::Declarator(inner) => self.declared(ty, &inner.node),
            _ => Ok(ty),
        }
    }

    pub(super) fn size_of(&self, ty: &CType, span: Span) -> Result<Value> {
        let bytes: Expr = match (ty, ty.elem().zip(ty.count())) {
            (CType::Pointer(_), _) => Expr::int(Scalar::I64, 8),
            (_, Some((elem, count))) => Expr::prim(Prim::Mul, [count, Expr::int(Scalar::I64, elem.bytes() as i128)]),
            _ => return Err(self.unsupported(span, format!("the size of {}", ty.obstacle().unwrap_or("this type")))),
        };
        Ok(Value::Number(bytes.to(Scalar::U64), Scalar::U64))
    }
}
