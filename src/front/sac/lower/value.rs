//! What the interpreter knows of a value: its type, its rank, a term for each extent, and terms for its contents.

use std::rc::Rc;

use smallvec::{SmallVec, smallvec};

use super::Lowering;
use crate::front::sac::syntax::ast::Base;
use crate::front::sac::syntax::scalar_name;
use crate::front::sac::terms::{EXTENT, Num};
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Op, RANK_LIMIT, Scalar};
use crate::source::Result;

/// The longest vector that is kept as a list: any shape fits.
pub(super) const LIST_LIMIT: usize = RANK_LIMIT as usize;
/// The longest list that is worth computing and carrying as scalars whatever its type, such as a point in space.
pub(super) const SHORT_LIMIT: usize = 4;

/// `i64` terms, one for each axis.
pub(super) type Ids = SmallVec<[Id; 4]>;
pub(super) type Values = SmallVec<[Value; 2]>;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Value {
    Scalar(Num),
    /// A vector that exists only as its items.
    List(Scalar, Rc<[Num]>),
    Array(Array),
    Record(Rc<Record>),
}

/// The dag knows the term's shape to be `extents`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Array {
    pub elem: Scalar,
    pub term: Id,
    pub extents: Ids,
}

/// One or an array of structs, or of values of a `typedef`. Each field has the record's axes, then its own.
#[derive(Debug, PartialEq)]
pub(super) struct Record {
    pub ty: usize,
    /// How many axes of the first field are its own.
    pub own_axes: usize,
    pub fields: Vec<Value>,
}

impl Value {
    pub fn base(&self) -> Base {
        match self {
            Value::Record(record) => Base::Defined(record.ty),
            leaf => Base::Scalar(leaf.elem()),
        }
    }

    /// The element type of the first leaf.
    pub fn elem(&self) -> Scalar {
        match self {
            Value::Scalar(Num { ty: elem, .. }) | Value::List(elem, _) | Value::Array(Array { elem, .. }) => *elem,
            Value::Record(record) => record.fields[0].elem(),
        }
    }

    pub fn rank(&self) -> usize {
        match self {
            Value::Scalar(_) => 0,
            Value::List(..) => 1,
            Value::Array(array) => array.extents.len(),
            Value::Record(record) => record.fields[0].rank() - record.own_axes,
        }
    }

    pub fn scalar(&self) -> Option<Num> {
        if let Value::Scalar(num) = self { Some(*num) } else { None }
    }

    /// The items of a list, or a scalar by itself.
    pub fn items(&self) -> Option<&[Num]> {
        match self {
            Value::Scalar(num) => Some(std::slice::from_ref(num)),
            Value::List(_, items) => Some(items),
            _ => None,
        }
    }

    /// A scalar or a list like this one, with other items.
    pub fn with_items(&self, items: Vec<Num>) -> Value {
        if self.rank() == 0 { Value::Scalar(items[0]) } else { Value::List(self.elem(), items.into()) }
    }

    /// The scalars, lists and arrays that make up the value.
    pub fn leaves(&self) -> SmallVec<[&Value; 2]> {
        match self {
            Value::Record(record) => record.fields.iter().flat_map(Value::leaves).collect(),
            leaf => smallvec![leaf],
        }
    }

    /// A value of this element type that is made of the next of `leaves`.
    pub fn with_leaves(&self, leaves: &mut impl Iterator<Item = Value>) -> Value {
        match self {
            Value::Record(record) => {
                let fields: Vec<Value> = record.fields.iter().map(|field| field.with_leaves(leaves)).collect();
                Value::Record(Rc::new(Record { fields, ..**record }))
            }
            _ => leaves.next().expect("there is a leaf for each"),
        }
    }
}

impl Lowering<'_> {
    /// The value with each leaf replaced. `change` also gets the leaf's position.
    pub(super) fn map_leaves(
        &mut self,
        value: &Value,
        mut change: impl FnMut(&mut Self, usize, &Value) -> Result<Value>,
    ) -> Result<Value> {
        let leaves = value.leaves().into_iter().enumerate().map(|(k, leaf)| change(self, k, leaf));
        Ok(value.with_leaves(&mut leaves.collect::<Result<Values>>()?.into_iter()))
    }

    pub(super) fn extents(&mut self, value: &Value) -> Ids {
        match value {
            Value::Scalar(_) => Ids::new(),
            Value::List(_, items) => smallvec![self.terms.number(items.len() as i64)],
            Value::Array(array) => array.extents.clone(),
            Value::Record(record) => self.extents(&record.fields[0])[..value.rank()].into(),
        }
    }

    /// The `int` for the extent of an array that exists.
    pub(super) fn extent_num(&mut self, extent: Id) -> Num {
        self.terms.restrict(extent, EXTENT);
        self.terms.narrow(extent)
    }

    pub(super) fn shape_vector(&mut self, extents: &[Id]) -> Value {
        Value::List(Scalar::I32, extents.iter().map(|&extent| self.extent_num(extent)).collect())
    }

    pub(super) fn int_vector(&mut self, terms: &[Id]) -> Value {
        Value::List(Scalar::I32, terms.iter().map(|&term| self.terms.narrow(term)).collect())
    }

    pub(super) fn constant(&mut self, value: Const) -> Value {
        Value::Scalar(self.terms.literal(value))
    }

    /// The value of a term that has these extents.
    pub(super) fn leaf(&mut self, term: Id, extents: &[Id]) -> Value {
        if extents.is_empty() {
            return Value::Scalar(self.terms.num(term));
        }
        let elem: Scalar = self.terms.ty(term).elem().expect("the term is an array");
        Value::Array(Array { elem, term: self.terms.shaped_as(term, extents), extents: extents.into() })
    }

    /// The one term for a leaf.
    pub(super) fn term(&mut self, leaf: &Value) -> Id {
        match leaf {
            Value::Scalar(num) => num.term,
            Value::List(elem, items) if items.is_empty() => {
                let (zero, cell) = (self.terms.number(0), self.terms.value(Const::int(*elem, 0)));
                let index: Id = self.terms.axis(zero);
                self.terms.add(Op::Build, &[index, cell])
            }
            Value::List(_, items) => self.terms.stack(&items.iter().map(|item| item.term).collect::<Vec<Id>>()),
            Value::Array(array) => array.term,
            Value::Record(_) => unreachable!("a record is no leaf"),
        }
    }

    /// The leaf whose element at each position is `element`.
    pub(super) fn generate(&mut self, extents: &[Id], element: impl FnOnce(&mut Self, &[Id]) -> Id) -> Result<Value> {
        let indices: Ids = extents.iter().map(|&extent| self.terms.axis(extent)).collect();
        let body: Id = element(self, &indices);
        let term: Id = self.nest(Op::Build, &indices, body)?;
        Ok(self.leaf(term, extents))
    }

    pub(super) fn filled(&mut self, extents: &[Id], item: Num) -> Result<Value> {
        match self.fixed_length(extents, SHORT_LIMIT) {
            Some(length) => Ok(Value::List(item.ty, vec![item; length].into())),
            None => self.generate(extents, |_, _| item.term),
        }
    }

    /// The length of a vector, if it is a constant of at most `limit`.
    pub(super) fn fixed_length(&self, extents: &[Id], limit: usize) -> Option<usize> {
        let &[extent] = extents else { return None };
        usize::try_from(self.terms.int(extent)?).ok().filter(|&length| length <= limit)
    }

    /// The first items of a vector that is a leaf.
    pub(super) fn first_items(&mut self, vector: &Value, count: usize) -> Vec<Num> {
        let item = |k: usize| {
            let at: Id = self.terms.number(k as i64);
            self.element(vector, &[at])
        };
        (0..count).map(item).collect()
    }

    /// The terms of an integer or a vector of them that serves as an index, a bound or a shape.
    pub(super) fn integers(&mut self, value: &Value, what: &str) -> Result<Ids> {
        if value.rank() > 1 || !matches!(value.base(), Base::Scalar(elem) if elem.is_int()) {
            return Err(self.error(format!("{what} must be an int or a vector of them, not {}", self.describe(value))));
        }
        if let Some(items) = value.items() {
            return Ok(items.iter().map(|&item| self.terms.widen(item)).collect());
        }
        let extent: Id = self.extents(value)[0];
        let Some(length) = self.rely_on(extent) else {
            return Err(self.rank_error(format!("the length of {what} is not known at compile time")));
        };
        if length > LIST_LIMIT as i64 {
            return Err(self.error(format!("{what} has {length} items, which is past the limit of {RANK_LIMIT} axes")));
        }
        let items: Vec<Num> = self.first_items(value, length.max(0) as usize);
        Ok(items.into_iter().map(|item| self.terms.widen(item)).collect())
    }

    /// `[items...]`, which are not none.
    pub(super) fn vector(&mut self, items: &[Value]) -> Result<Value> {
        let mut rows: Vec<SmallVec<[&Value; 2]>> = Vec::with_capacity(items.len());
        for item in items {
            if item.base() != items[0].base() {
                let (first, other) = (self.describe(&items[0]), self.describe(item));
                return Err(self.error(format!("the items of an array must have one type, not {first} and {other}")));
            }
            self.require_same_shape(&items[0], item, "the items of an array")?;
            rows.push(item.leaves());
        }
        self.map_leaves(&items[0], |lowering, k, first| {
            if first.rank() == 0 && rows.len() <= LIST_LIMIT {
                return Ok(Value::List(first.elem(), rows.iter().filter_map(|row| row[k].scalar()).collect()));
            }
            let mut extents: Ids = lowering.extents(first);
            lowering.check_rank(extents.len() + 1)?;
            let terms: Vec<Id> = rows.iter().map(|row| lowering.term_over(row[k], &extents)).collect::<Result<_>>()?;
            extents.insert(0, lowering.terms.number(terms.len() as i64));
            let array: Id = lowering.terms.stack(&terms);
            Ok(lowering.leaf(array, &extents))
        })
    }

    /// A term for the leaf that has these very terms as its extents. They are required to be equal to its own.
    fn term_over(&mut self, leaf: &Value, extents: &[Id]) -> Result<Id> {
        if self.extents(leaf)[..] == *extents {
            return Ok(self.term(leaf));
        }
        let copy: Value = self.generate(extents, |lowering, at| lowering.element(leaf, at).term)?;
        Ok(self.term(&copy))
    }

    pub(super) fn check_rank(&self, rank: usize) -> Result<()> {
        if rank > usize::from(RANK_LIMIT) {
            return Err(self.error(format!("this array's rank is past the limit of {RANK_LIMIT}")));
        }
        Ok(())
    }

    /// The value's type as a program would write it.
    pub(super) fn describe(&self, value: &Value) -> String {
        let extent = |&extent: &Id| self.terms.int(extent).map_or(".".to_owned(), |extent| extent.to_string());
        let extents: Vec<String> = match value.leaves()[0] {
            Value::List(_, items) => vec![items.len().to_string()],
            Value::Array(array) => array.extents.iter().map(extent).collect(),
            _ => Vec::new(),
        };
        let name: &str = self.base_name(value.base());
        if value.rank() == 0 { name.to_owned() } else { format!("{name}[{}]", extents[..value.rank()].join(",")) }
    }

    pub(super) fn base_name(&self, base: Base) -> &str {
        match base {
            Base::Scalar(elem) => scalar_name(elem),
            Base::Defined(ty) => &self.user.types[ty].name,
            Base::Generic(_) => "<a>",
        }
    }
}
