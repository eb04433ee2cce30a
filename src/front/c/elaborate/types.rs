//! C's types, as far as they are supported, and how declarations spell them.

use std::rc::Rc;

use lang_c::ast::{
    ArraySize, DeclarationSpecifier, Declarator, DeclaratorKind, DerivedDeclarator, EnumType, Extension,
    PointerQualifier, SpecifierQualifier, StorageClassSpecifier, StructKind, TypeName, TypeOf, TypeQualifier,
    TypeSpecifier,
};
use lang_c::span::{Node, Span};

use super::value::{Object, Value};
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

/// What stands before the declarators.
#[derive(Clone)]
pub(super) struct Specifiers {
    pub ty: CType,
    pub is_const: bool,
    pub storage: Option<StorageClassSpecifier>,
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

/// The name of a type in a header. C tells apart some types that are alike.
pub(super) fn spelling(ty: Scalar, list: &[Node<DeclarationSpecifier>]) -> &'static str {
    let count = |wanted: TypeSpecifier| {
        list.iter()
            .filter(|item| matches!(&item.node, DeclarationSpecifier::TypeSpecifier(word) if word.node == wanted))
            .count()
    };
    match ty {
        Scalar::Bool => "bool",
        Scalar::I8 if count(TypeSpecifier::Char) > count(TypeSpecifier::Signed) => "char",
        Scalar::I8 => "signed char",
        Scalar::I16 => "short",
        Scalar::I32 => "int",
        Scalar::I64 if count(TypeSpecifier::Long) > 1 => "long long",
        Scalar::I64 => "long",
        Scalar::U8 => "unsigned char",
        Scalar::U16 => "unsigned short",
        Scalar::U32 => "unsigned",
        Scalar::U64 if count(TypeSpecifier::Long) > 1 => "unsigned long long",
        Scalar::U64 => "unsigned long",
        Scalar::F32 => "float",
        Scalar::F64 => "double",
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
        let (mut words, mut is_const, mut storage) = (Vec::new(), false, None);
        for item in list {
            match &item.node {
                DeclarationSpecifier::TypeSpecifier(word) => words.push(word),
                DeclarationSpecifier::TypeQualifier(qualifier) => is_const |= self.is_const(qualifier)?,
                DeclarationSpecifier::StorageClass(class) => storage = Some(class.node.clone()),
                DeclarationSpecifier::Extension(list) if changes_type(list) => {
                    return Ok(Specifiers { ty: CType::Other("a vector or mode attribute"), is_const, storage });
                }
                _ => {}
            }
        }
        Ok(Specifiers { ty: self.base_type(&words)?, is_const, storage })
    }

    fn is_const(&self, qualifier: &Node<TypeQualifier>) -> Result<bool> {
        match qualifier.node {
            TypeQualifier::Volatile => Err(self.unsupported(qualifier.span, "`volatile`")),
            TypeQualifier::Atomic => Err(self.unsupported(qualifier.span, "`_Atomic`")),
            _ => Ok(qualifier.node == TypeQualifier::Const),
        }
    }

    pub(super) fn type_name(&mut self, name: &'a Node<TypeName>) -> Result<CType> {
        let word = |item: &'a Node<SpecifierQualifier>| match &item.node {
            SpecifierQualifier::TypeSpecifier(word) => Some(word),
            _ => None,
        };
        let base: CType = self.base_type(&name.node.specifiers.iter().filter_map(word).collect::<Vec<_>>())?;
        name.node.declarator.iter().try_fold(base, |base, declarator| self.declared(base, &declarator.node))
    }

    fn base_type(&mut self, words: &[&'a Node<TypeSpecifier>]) -> Result<CType> {
        let has = |wanted: TypeSpecifier| words.iter().any(|word| word.node == wanted);
        if has(TypeSpecifier::Complex) {
            return Ok(CType::Other("`_Complex`"));
        }
        for word in words {
            return Ok(match &word.node {
                TypeSpecifier::Void => CType::Void,
                TypeSpecifier::Bool => CType::Number(Scalar::Bool),
                TypeSpecifier::Float => CType::Number(Scalar::F32),
                TypeSpecifier::Double if has(TypeSpecifier::Long) => CType::Other("`long double`"),
                TypeSpecifier::Double => CType::Number(Scalar::F64),
                TypeSpecifier::TS18661Float(_) => CType::Other("a `_FloatN` type"),
                TypeSpecifier::Atomic(_) => CType::Other("`_Atomic`"),
                TypeSpecifier::Struct(record) if record.node.kind.node == StructKind::Union => {
                    CType::Other("a `union`")
                }
                TypeSpecifier::Struct(_) => CType::Other("a `struct`"),
                TypeSpecifier::Enum(list) => self.enumerate(&list.node).map(|()| CType::Number(Scalar::I32))?,
                TypeSpecifier::TypedefName(name) => match self.lookup(&name.node.name, name.span)? {
                    Some(Meaning::Type(ty)) => ty,
                    _ => CType::Other("a built-in type of the compiler"),
                },
                TypeSpecifier::TypeOf(of) => match &of.node {
                    TypeOf::Type(name) => self.type_name(name)?,
                    TypeOf::Expression(expression) => self.apart(|this| this.object(expression))?.1.ty(),
                },
                _ => continue,
            });
        }
        let widths: [(TypeSpecifier, [Scalar; 2]); 3] = [
            (TypeSpecifier::Char, [Scalar::I8, Scalar::U8]),
            (TypeSpecifier::Short, [Scalar::I16, Scalar::U16]),
            (TypeSpecifier::Long, [Scalar::I64, Scalar::U64]),
        ];
        let pair = widths.into_iter().find(|(word, _)| has(word.clone())).map(|(_, pair)| pair);
        Ok(CType::Number(pair.unwrap_or([Scalar::I32, Scalar::U32])[usize::from(has(TypeSpecifier::Unsigned))]))
    }

    /// Names the constants of an `enum` in the open scope.
    pub(super) fn enumerate(&mut self, list: &'a EnumType) -> Result<()> {
        let mut next: i128 = 0;
        for item in &list.enumerators {
            let value: i128 = item.node.expression.as_ref().map_or(Ok(next), |value| self.integer(value))?;
            if i32::try_from(value).is_err() {
                return Err(self.unsupported(item.span, "an `enum` constant that does not fit an `int`"));
            }
            let constant: Object = Object::Value(Value::Number(Expr::int(Scalar::I32, value), Scalar::I32));
            self.scope().names.insert(&item.node.identifier.node.name, Meaning::Object(constant));
            next = value + 1;
        }
        Ok(())
    }

    /// The type that a declarator gives its name.
    pub(super) fn declared(&mut self, mut ty: CType, declarator: &'a Declarator) -> Result<CType> {
        let is_pointer = |derived: &&Node<DerivedDeclarator>| matches!(derived.node, DerivedDeclarator::Pointer(_));
        let suffixes = declarator.derived.iter().filter(|derived| !is_pointer(derived)).rev();
        if changes_type(&declarator.extensions) {
            ty = CType::Other("a vector or mode attribute");
        }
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

fn changes_type(list: &[Node<Extension>]) -> bool {
    list.iter().any(|extension| {
        matches!(&extension.node, Extension::Attribute(attribute)
            if matches!(attribute.name.node.trim_matches('_'), "vector_size" | "ext_vector_type" | "mode"))
    })
}
