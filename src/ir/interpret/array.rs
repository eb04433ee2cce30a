//! The reference interpreter's arrays, which may be partial.

use std::rc::Rc;

use smallvec::SmallVec;

use super::Value;
use crate::ir::{Const, Prim, Scalar, Tensor};
use crate::source::{Error, Result};

/// A whole array, or a subarray that shares its storage.
#[derive(Clone, Debug)]
pub(super) struct Array {
    cells: Rc<Cells>,
    /// How many leading axes are selected, and where that leads.
    selected: usize,
    start: usize,
}

#[derive(Clone, Debug)]
struct Cells {
    tensor: Tensor,
    /// Which positions are defined. `None` means all.
    defined: Option<Vec<bool>>,
}

#[derive(Clone, Debug)]
pub(super) struct Write {
    pub at: SmallVec<[i64; 2]>,
    pub value: Const,
    /// What combines the value with the one that is there.
    pub combine: Option<Prim>,
}

fn undefined() -> Error {
    Error::failed("a position is out of the range that its array defines")
}

impl Array {
    pub fn new(tensor: Tensor) -> Array {
        Array { cells: Rc::new(Cells { tensor, defined: None }), selected: 0, start: 0 }
    }

    /// An array that defines no position yet.
    pub fn blank(elem: Scalar, shape: &[usize]) -> Result<Array> {
        let tensor: Tensor = Tensor::zeros(elem, shape)?;
        let defined: Option<Vec<bool>> = Some(vec![false; tensor.len()]);
        Ok(Array { cells: Rc::new(Cells { tensor, defined }), selected: 0, start: 0 })
    }

    pub fn shape(&self) -> &[usize] {
        &self.cells.tensor.shape()[self.selected..]
    }

    pub fn len(&self) -> usize {
        Tensor::count(self.shape()).unwrap_or(0)
    }

    /// The element at a row-major position, if it is defined.
    fn cell(&self, at: usize) -> Option<Const> {
        let Cells { tensor, defined } = &*self.cells;
        defined.as_ref().is_none_or(|defined| defined[self.start + at]).then(|| tensor.get(self.start + at))
    }

    pub fn element(&self, at: usize) -> Result<Const> {
        self.cell(at).ok_or_else(undefined)
    }

    /// The row-major position at which the subarray `at` starts.
    fn position(&self, at: &[i64]) -> Result<usize> {
        self.shape().iter().enumerate().try_fold(0, |position: usize, (axis, &extent)| match at.get(axis) {
            Some(&index) if index as usize >= extent => Err(undefined()),
            index => Ok(position.wrapping_mul(extent) + index.map_or(0, |&index| index as usize)),
        })
    }

    pub fn get(&self, index: i64) -> Result<Value> {
        let position: usize = self.position(&[index])?;
        Ok(match self.shape().len() {
            1 => Value::Scalar(self.element(position)?),
            _ => Value::Array(Array {
                cells: self.cells.clone(),
                selected: self.selected + 1,
                start: self.start + position,
            }),
        })
    }

    /// The same values in storage of their own.
    pub fn copy(&self) -> Result<Array> {
        if self.selected == 0 {
            return Ok(Array { cells: Rc::new(Cells::clone(&self.cells)), ..*self });
        }
        let mut copy: Array = Array::blank(self.cells.tensor.elem(), self.shape())?;
        (0..self.len()).for_each(|at| self.cell(at).into_iter().for_each(|value| copy.set(at, value)));
        Ok(copy)
    }

    fn set(&mut self, position: usize, value: Const) {
        let cells: &mut Cells = Rc::make_mut(&mut self.cells);
        cells.tensor.set(position, value);
        if let Some(defined) = &mut cells.defined {
            defined[position] = true;
        }
    }

    pub fn write(&mut self, at: &[i64], value: Const) -> Result<()> {
        self.set(self.position(at)?, value);
        Ok(())
    }

    pub fn apply(&mut self, Write { at, value, combine }: &Write) -> Result<()> {
        let Some(prim) = combine else { return self.write(at, *value) };
        let old: Const = self.element(self.position(at)?)?;
        self.write(at, prim.apply(&[old, *value]).expect("an operator with an identity cannot fail"))
    }

    /// Writes what `part` defines into the subarray `at`.
    pub fn overlay(&mut self, at: &[i64], part: &Value) -> Result<()> {
        let Value::Array(part) = part else { return self.write(at, part.scalar()) };
        let mut place: Vec<i64> = at.iter().copied().chain(part.shape().iter().map(|_| 0)).collect();
        for position in 0..part.len() {
            if let Some(value) = part.cell(position) {
                self.write(&place, value)?;
            }
            for (index, &extent) in place.iter_mut().rev().zip(part.shape().iter().rev()) {
                *index = (*index + 1) % extent as i64;
                if *index != 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    pub fn into_tensor(self) -> Result<Tensor> {
        let whole: Array = if self.selected == 0 { self } else { self.copy()? };
        let Cells { tensor, defined } = Rc::unwrap_or_clone(whole.cells);
        if defined.is_some_and(|defined| defined.contains(&false)) { Err(undefined()) } else { Ok(tensor) }
    }
}
