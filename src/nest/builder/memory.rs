//! Arrays, loads and stores. An element that was just loaded or stored is not loaded again, and a store
//! that is overwritten at once is dropped.

use super::{Builder, Place};
use crate::ir::{Const, Scalar};
use crate::nest::{Access, Array, Poly, Stmt};
use crate::schedule::loops::{POINTER, Var};

/// How many elements are remembered.
const ELEMENT_LIMIT: usize = 160;

/// An element whose value is known for as long as a block is open.
#[derive(Clone)]
pub(super) struct Element {
    access: Access,
    value: Var,
    place: Place,
}

impl Builder {
    /// The pointer to an array, which the caller defines in the open block. Typical arrays lie far apart.
    pub fn fresh_array(&mut self, array: Array) -> Var {
        let pointer: Var = self.fresh(POINTER);
        self.set_array(pointer, array);
        pointer
    }

    pub fn set_array(&mut self, pointer: Var, array: Array) {
        self.expect(pointer, Const::int(POINTER, (self.arrays.len() as i128 + 1) << 40));
        self.arrays.insert(pointer, array);
    }

    pub fn set_unaliased(&mut self, pointer: Var, is_unaliased: bool) {
        self.arrays.entry(pointer).and_modify(|array| array.is_unaliased = is_unaliased);
    }

    /// Says whether what an array holds at the end does not matter.
    pub fn set_scratch(&mut self, pointer: Var, is_scratch: bool) {
        _ = if is_scratch { self.scratch.insert(pointer) } else { self.scratch.remove(&pointer) };
    }

    pub fn is_scratch(&self, pointer: Var) -> bool {
        self.scratch.contains(&pointer)
    }

    pub fn array(&self, pointer: Var) -> &Array {
        &self.arrays[&pointer]
    }

    pub fn is_array(&self, pointer: Var) -> bool {
        self.arrays.contains_key(&pointer)
    }

    /// The address of an element.
    pub fn address(&self, access: &Access) -> Poly {
        Poly::atom(access.array).plus(&access.flat.scaled(self.array(access.array).elem.bytes() as i128))
    }

    /// From here to the end of the open block, different arrays do not overlap.
    pub fn set_apart(&mut self) {
        let depth: usize = self.depth();
        self.open[depth].is_apart = true;
    }

    pub fn is_apart(&self) -> bool {
        self.innermost().is_apart
    }

    /// Whether two pointers may lead to the same bytes.
    pub fn may_alias(&self, a: Var, b: Var) -> bool {
        a == b || !(self.is_apart() || self.array(a).is_unaliased || self.array(b).is_unaliased)
    }

    /// Whether C lets one object be accessed through both: their types differ only in sign, or one is a character.
    pub fn may_alias_by_type(&self, a: Var, b: Var) -> bool {
        let [x, y]: [Scalar; 2] = [a, b].map(|pointer| self.array(pointer).elem);
        let are_alike: bool = (x.is_float(), x.bytes()) == (y.is_float(), y.bytes()) || x.bytes().min(y.bytes()) == 1;
        self.may_alias(a, b) && (are_alike || self.array(a).is_punned)
    }

    /// Whether two accesses in the same iteration plainly touch different bytes.
    pub fn are_distinct(&self, a: &Access, b: &Access) -> bool {
        let differ = |(a, b): (&Poly, _)| a.excess(b).is_some_and(|gap| gap != 0);
        match a.array == b.array {
            true => {
                differ((&a.flat, &b.flat)) || (a.axes.len() == b.axes.len() && a.axes.iter().zip(&b.axes).any(differ))
            }
            false => !self.may_alias(a.array, b.array),
        }
    }

    /// The value of an element, if it has just been loaded or stored.
    pub fn recall(&self, access: &Access) -> Option<Var> {
        let is_same = |known: &&Element| known.access.array == access.array && known.access.flat == access.flat;
        self.elements.iter().rev().filter(is_same).find(|known| self.is_open(known.place)).map(|known| known.value)
    }

    pub fn load(&mut self, access: Access) -> Var {
        let Array { elem, table, .. } = self.array(access.array);
        let (elem, position): (Scalar, _) = (*elem, access.flat.as_number().and_then(|at| usize::try_from(at).ok()));
        let is_inside =
            |(table, at): &(&std::sync::Arc<crate::ir::Tensor>, usize)| *at < table.shape().iter().product();
        if let Some(value) = table.as_ref().zip(position).filter(is_inside).map(|(table, at)| table.get(at)) {
            return self.value(value);
        }
        self.recall(&access).unwrap_or_else(|| {
            let value: Var = self.fresh(elem);
            self.remember(access.clone(), value);
            self.push(Stmt::Load(value, access));
            value
        })
    }

    pub fn store(&mut self, access: Access, value: Var) {
        if self.recall(&access) == Some(value) {
            return;
        }
        self.drop_overwritten(&access);
        let mut elements: Vec<Element> = std::mem::take(&mut self.elements);
        elements.retain(|known| self.are_distinct(&known.access, &access));
        self.push(Stmt::Store(access.clone(), value));
        self.elements = elements;
        self.remember(access, value);
    }

    /// Removes a recent store to this element, if nothing since can have seen it.
    fn drop_overwritten(&mut self, access: &Access) {
        let (depth, stmts): (usize, &[Stmt]) = (self.depth(), &self.innermost().stmts);
        let is_blind = |stmt: &Stmt| match stmt {
            Stmt::Load(_, other) => self.are_distinct(other, access),
            Stmt::Store(other, _) => (other.array, &other.flat) != (access.array, &access.flat),
            _ => matches!(stmt, Stmt::Let(..)),
        };
        let since: usize = stmts.iter().rev().take(ELEMENT_LIMIT).take_while(|stmt| is_blind(stmt)).count();
        let last: Option<usize> = stmts.len().checked_sub(since + 1);
        if let Some(at) = last.filter(|&at| matches!(stmts[at], Stmt::Store(..)) && !is_blind(&stmts[at])) {
            self.open[depth].stmts.remove(at);
        }
    }

    fn remember(&mut self, access: Access, value: Var) {
        if self.elements.len() >= ELEMENT_LIMIT {
            self.elements.drain(..ELEMENT_LIMIT / 4);
        }
        self.elements.push(Element { access, value, place: self.here() });
    }
}
