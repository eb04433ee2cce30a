//! Selection and indexed assignment. Every index is checked against the extent of the array that it goes into.

use smallvec::SmallVec;

use super::Lowering;
use super::value::{Ids, SHORT_LIMIT, Value};
use crate::front::sac::syntax::ast::{Expr, Kind};
use crate::front::sac::terms::Num;
use crate::ir::typing::Known;
use crate::ir::{Id, Op, Prim, Site};
use crate::source::{Result, Span};

/// For each leading axis the position that is picked, or `None` to keep the axis.
pub(super) type Places = SmallVec<[Option<Id>; 4]>;

/// An index as it is written.
#[derive(Default)]
pub(super) struct Written {
    pub places: Places,
    /// Where `...` stands among the places.
    dots: Option<usize>,
}

impl Written {
    pub fn of(positions: &[Id]) -> Written {
        Written { places: positions.iter().copied().map(Some).collect(), dots: None }
    }
}

/// One position for each of `rank` axes: those of `places`, and `kept` for the others.
fn interleave(places: &[Option<Id>], kept: &[Id], rank: usize) -> Ids {
    let mut kept = kept.iter().copied();
    (0..rank).filter_map(|axis| places.get(axis).copied().flatten().or_else(|| kept.next())).collect()
}

impl<'a> Lowering<'a> {
    pub(super) fn written_index(&mut self, items: &'a [Expr]) -> Result<Written> {
        let span: Span = self.span;
        let mut written: Written = Written::default();
        for item in items {
            match item.kind {
                Kind::Dot => written.places.push(None),
                Kind::Dots if written.dots.is_none() => written.dots = Some(written.places.len()),
                _ => {
                    let value: Value = self.value(item)?;
                    self.locate(item.span);
                    written.places.extend(self.integers(&value, "an index")?.into_iter().map(Some));
                }
            }
        }
        self.span = span;
        Ok(written)
    }

    /// A place for each of `rank` axes.
    pub(super) fn places(&self, Written { mut places, dots }: Written, rank: usize) -> Result<Places> {
        let Some(spare) = rank.checked_sub(places.len()) else {
            let message: String = format!("an index of {} axes does not fit a shape of rank {rank}", places.len());
            return Err(self.error(message));
        };
        places.insert_many(dots.unwrap_or(places.len()), std::iter::repeat_n(None, spare));
        Ok(places)
    }

    fn checked(&mut self, at: Id, extent: Id) -> Id {
        if self.terms.is_position(at, extent) {
            return at;
        }
        let site: Site = self.site("");
        self.terms.checked(at, extent, site)
    }

    fn note_pick(&mut self, leaf: &Value, at: Id) {
        if matches!(leaf, Value::List(elem, _) if elem.is_int()) {
            self.axis_indices.extend(self.terms.free(at));
        }
    }

    /// The term for the part of a leaf at these leading positions.
    fn part(&mut self, leaf: &Value, positions: &[Id]) -> Id {
        let (whole, extents): (Id, Ids) = (self.term(leaf), self.extents(leaf));
        positions.iter().zip(extents).fold(whole, |array, (&at, extent)| {
            let at: Id = self.checked(at, extent);
            self.terms.get(array, at)
        })
    }

    /// The scalar of a leaf at one position for each axis.
    pub(super) fn element(&mut self, leaf: &Value, positions: &[Id]) -> Num {
        let term: Id = match leaf {
            Value::Scalar(num) => return *num,
            Value::List(_, items) => {
                if let Some(&item) = self.terms.int(positions[0]).and_then(|at| items.get(usize::try_from(at).ok()?)) {
                    return item;
                }
                self.note_pick(leaf, positions[0]);
                self.pick(items, positions[0]).unwrap_or_else(|| self.part(leaf, positions))
            }
            _ => self.part(leaf, positions),
        };
        self.terms.num(term)
    }

    /// Tests on the position, for a short list that would otherwise have to be stored.
    fn pick(&mut self, items: &[Num], at: Id) -> Option<Id> {
        let (last, others) = items.split_last().filter(|_| items.len() <= SHORT_LIMIT)?;
        let length: Id = self.terms.number(items.len() as i64);
        let is_table: bool = items.iter().all(|item| self.terms.constant(item.term).is_some());
        let drops_check: bool = others.iter().all(|item| item.term == last.term) && !self.terms.is_position(at, length);
        if is_table || drops_check {
            return None;
        }
        let at: Id = self.checked(at, length);
        Some(others.iter().enumerate().rev().fold(last.term, |later, (k, item)| {
            let position: Id = self.terms.number(k as i64);
            let test: Id = self.terms.prim(Prim::Eq, &[at, position]);
            self.terms.choose(test, item.term, later)
        }))
    }

    /// The extents of the axes that `places` keep.
    fn kept_extents(&mut self, leaf: &Value, places: &[Option<Id>]) -> Ids {
        let extents = self.extents(leaf).into_iter().enumerate();
        extents.filter(|&(axis, _)| places.get(axis).is_none_or(Option::is_none)).map(|(_, extent)| extent).collect()
    }

    pub(super) fn select(&mut self, value: &Value, written: Written) -> Result<Value> {
        if written.places.len() > value.rank()
            && let Some(inner) = self.underlying(value)
        {
            return self.select(&inner, written);
        }
        let places: Places = self.places(written, value.rank())?;
        self.slice(value, &places)
    }

    /// A subarray shares its array. Anything else with a kept axis is a new one.
    pub(super) fn slice(&mut self, value: &Value, places: &[Option<Id>]) -> Result<Value> {
        let leading: Ids = places.iter().map_while(|&place| place).collect();
        let is_subarray: bool = places[leading.len()..].iter().all(Option::is_none);
        self.map_leaves(value, |lowering, _, leaf| {
            let kept: Ids = lowering.kept_extents(leaf, places);
            if !is_subarray {
                lowering
                    .generate(&kept, |lowering, at| lowering.element(leaf, &interleave(places, at, leaf.rank())).term)
            } else if leading.is_empty() {
                Ok(leaf.clone())
            } else if kept.is_empty() {
                Ok(Value::Scalar(lowering.element(leaf, &leading)))
            } else {
                let part: Id = lowering.part(leaf, &leading);
                Ok(lowering.leaf(part, &kept))
            }
        })
    }

    /// `whole` with `new` at these places.
    pub(super) fn update(&mut self, whole: &Value, places: &[Option<Id>], new: &Value) -> Result<Value> {
        let new: Value = self.coerce(new, whole.base())?;
        let parts: SmallVec<[&Value; 2]> = new.leaves();
        self.map_leaves(whole, |lowering, k, leaf| {
            let (kept, given): (Ids, Ids) = (lowering.kept_extents(leaf, places), lowering.extents(parts[k]));
            lowering.require_same_extents(&kept, &given, "a part of an array and its new value")?;
            lowering.scatter(leaf, places, &kept, parts[k])
        })
    }

    fn scatter(&mut self, leaf: &Value, places: &[Option<Id>], kept: &[Id], new: &Value) -> Result<Value> {
        if kept.len() == leaf.rank() {
            return Ok(new.clone());
        }
        if let (Value::List(_, items), &[Some(at)], Some(item)) = (leaf, places, new.scalar()) {
            if let Some(at) = self.terms.int(at).and_then(|at| usize::try_from(at).ok()).filter(|&at| at < items.len())
            {
                return Ok(leaf.with_items([&items[..at], &[item], &items[at + 1..]].concat()));
            }
            self.note_pick(leaf, at);
        }
        let extents: Ids = self.extents(leaf);
        let indices: Ids = kept.iter().map(|&extent| self.terms.axis(extent)).collect();
        let mut put: Vec<Id> = vec![self.element(new, &indices).term];
        for (at, &extent) in interleave(places, &indices, extents.len()).into_iter().zip(&extents) {
            put.push(self.checked(at, extent));
        }
        let write: Id = self.terms.add(Op::Put, &put);
        let (array, writes): (Id, Id) = (self.term(leaf), self.nest(Op::Each, &indices, write)?);
        let written: Id = self.terms.add(Op::Scatter, &[array, writes]);
        Ok(self.leaf(written, &extents))
    }
}
