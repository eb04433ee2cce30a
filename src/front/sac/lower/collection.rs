//! The filter and the reductions by key that the library's `compress` and `bucket_*` rest on.

use super::Lowering;
use super::select::Places;
use super::value::{Ids, Value};
use crate::ir::{Id, Op, Prim, Site};
use crate::source::Result;

impl Lowering<'_> {
    /// The items of a vector where a vector of truth values of its length holds.
    pub(super) fn compress(&mut self, mask: &Value, items: &Value) -> Result<Value> {
        let length: Id = self.extents(mask)[0];
        let index: Id = self.terms.axis(length);
        let test: Id = self.element(mask, &[index]).term;
        let mut count: Option<Id> = None;
        self.map_leaves(items, |lowering, _, leaf| {
            // A field with axes of its own is gathered from the positions that are kept.
            let item: Id = if leaf.rank() == 1 { lowering.element(leaf, &[index]).term } else { index };
            let kept: Id = lowering.limited(Op::Collect, &[index, test, item])?;
            let count: Id = *count.get_or_insert_with(|| lowering.terms.add(Op::Extent(0), &[kept]));
            let kept: Value = lowering.leaf(kept, &[count]);
            if leaf.rank() == 1 {
                return Ok(kept);
            }
            let mut extents: Ids = lowering.extents(leaf);
            extents[0] = count;
            lowering.generate(&extents, |lowering, at| {
                let source: Id = lowering.element(&kept, &at[..1]).term;
                lowering.element(leaf, &[&[source], &at[1..]].concat()).term
            })
        })
    }

    /// The vector `cells`, with each of `values` combined into the cell that its key names.
    pub(super) fn bucket(&mut self, prim: Prim, cells: &Value, keys: &Value, values: &Value) -> Result<Option<Value>> {
        if matches!(values, Value::Record(_)) || !keys.elem().is_int() || prim.identity(values.elem()).is_none() {
            let (keys, values) = (self.describe(keys), self.describe(values));
            return Err(self.error(format!("buckets take integer keys and numbers, not {keys} and {values}")));
        }
        let indices: Ids = self.extents(keys).into_iter().map(|extent| self.terms.axis(extent)).collect();
        let places: Places = indices.iter().copied().map(Some).collect();
        let (key, value) = (self.slice(keys, &places)?, self.element(values, &indices).term);
        let (key, count, site): (Id, Id, Site) =
            (self.integers(&key, "a key")?[0], self.extents(cells)[0], self.site("key"));
        let key: Id = self.terms.checked(key, count, site);
        let write: Id = self.terms.add(Op::Bucket(prim), &[value, key]);
        let (array, writes): (Id, Id) = (self.term(cells), self.nest(Op::Each, &indices, write)?);
        let written: Id = self.terms.add(Op::Scatter, &[array, writes]);
        Ok(Some(self.leaf(written, &[count])))
    }
}
