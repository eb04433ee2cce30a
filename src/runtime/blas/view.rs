//! Strided operands in a C caller's memory.
//!
//! Operands may interleave, as two columns of one matrix do. So no reference ever spans the gaps between elements.

use std::marker::PhantomData;
use std::ops::Range;

/// A vector to read.
#[derive(Clone, Copy)]
pub(super) struct Vector<'a, T> {
    start: *const T,
    len: usize,
    stride: usize,
    memory: PhantomData<&'a T>,
}

/// A vector to read and write.
pub(super) struct VectorMut<'a, T>(Vector<'a, T>);

/// A matrix to read, whose rows are contiguous.
#[derive(Clone, Copy)]
pub(super) struct Matrix<'a, T> {
    /// The first element of each row.
    rows: Vector<'a, T>,
    columns: usize,
}

// SAFETY: a `Vector` is a shared borrow of its elements, and a `VectorMut` an exclusive one.
unsafe impl<T: Send + Sync> Send for Vector<'_, T> {}
// SAFETY: as above; nothing writes through a shared reference to either.
unsafe impl<T: Send + Sync> Sync for Vector<'_, T> {}

impl<'a, T: Copy> Vector<'a, T> {
    /// # Safety
    /// The elements must be readable, and not be written, for `'a`.
    pub unsafe fn new(start: *const T, len: usize, stride: usize) -> Vector<'a, T> {
        Vector { start, len, stride, memory: PhantomData }
    }

    pub fn len(self) -> usize {
        self.len
    }

    pub fn iter(self) -> impl Iterator<Item = T> {
        // SAFETY: each position is below the length.
        (0..self.len).map(move |at| unsafe { *self.start.add(at * self.stride) })
    }

    pub fn part(self, range: Range<usize>) -> Vector<'a, T> {
        assert!(range.start <= range.end && range.end <= self.len);
        Vector { start: self.start.wrapping_add(range.start * self.stride), len: range.len(), ..self }
    }

    /// The elements, if there are some and they are adjacent.
    pub fn as_slice(self) -> Option<&'a [T]> {
        // SAFETY: the slice holds just the elements.
        (self.stride == 1 && self.len > 0).then(|| unsafe { std::slice::from_raw_parts(self.start, self.len) })
    }
}

impl<'a, T: Copy> VectorMut<'a, T> {
    /// # Safety
    /// The elements must be distinct and writable, and nothing else may use them for `'a`.
    pub unsafe fn new(start: *mut T, len: usize, stride: usize) -> VectorMut<'a, T> {
        VectorMut(Vector { start, len, stride, memory: PhantomData })
    }

    pub fn len(&self) -> usize {
        self.0.len
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        let Vector { start, len, stride, .. } = self.0;
        // SAFETY: each element is given out once, and `self` stays borrowed.
        (0..len).map(move |at| unsafe { &mut *start.cast_mut().add(at * stride) })
    }

    /// The elements, if there are some and they are adjacent.
    pub fn as_slice(&mut self) -> Option<&mut [T]> {
        let Vector { start, len, stride, .. } = self.0;
        // SAFETY: the slice holds just the elements, and `self` stays borrowed.
        (stride == 1 && len > 0).then(|| unsafe { std::slice::from_raw_parts_mut(start.cast_mut(), len) })
    }

    /// Disjoint parts of at most `size` elements, each with its range.
    pub fn chunks(self, size: usize) -> impl Iterator<Item = (Range<usize>, VectorMut<'a, T>)> {
        chunks(self.len(), size).map(move |range| (range.clone(), VectorMut(self.0.part(range))))
    }
}

/// `0..len` in ranges of at most `size`.
pub(super) fn chunks(len: usize, size: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(size).map(move |start| start..len.min(start + size))
}

impl<'a, T: Copy> Matrix<'a, T> {
    /// # Safety
    /// The elements must be readable, and not be written, for `'a`. `start` must be aligned and not null.
    pub unsafe fn new(start: *const T, rows: usize, columns: usize, stride: usize) -> Matrix<'a, T> {
        Matrix { rows: Vector { start, len: rows, stride, memory: PhantomData }, columns }
    }

    #[inline(always)]
    pub fn row(self, at: usize) -> &'a [T] {
        assert!(at < self.rows.len);
        // SAFETY: the slice holds just the elements of one row.
        unsafe { std::slice::from_raw_parts(self.rows.start.add(at * self.rows.stride), self.columns) }
    }

    pub fn some_rows(self, range: Range<usize>) -> Matrix<'a, T> {
        Matrix { rows: self.rows.part(range), ..self }
    }

    pub fn some_columns(self, range: Range<usize>) -> Matrix<'a, T> {
        assert!(range.start <= range.end && range.end <= self.columns);
        Matrix { rows: Vector { start: self.rows.start.wrapping_add(range.start), ..self.rows }, columns: range.len() }
    }
}
