//! CBLAS functions that need nothing installed: `gemm` from the crate of that name, and the rest from `kernels`.
//!
//! Strides must be positive, and no output may share an element with an input. As in any BLAS, `beta = 0` ignores the
//! output's old values, and `alpha = 0` ignores the inputs.

use std::borrow::Cow;
use std::cell::Cell;
use std::ffi::c_int;
use std::ops::Range;

use pulp::Arch;
use rayon::prelude::*;

use super::kernels::{Axpy, Dot, Gemv, Real};
use super::view::{Matrix, Vector, VectorMut, chunks};
use crate::runtime::environment::Environment;

pub(super) const ROW_MAJOR: c_int = 101;
pub(super) const NO_TRANSPOSE: c_int = 111;

/// The bytes to stream through, and the multiplications of a `gemm`, that repay waking one thread.
const BYTES_PER_THREAD: usize = 1 << 20;
const PRODUCTS_PER_THREAD: usize = 1 << 21;
/// Threads split a vector at multiples of this, so that they share no cache line.
const GRAIN: usize = 16;

thread_local! {
    /// How many threads a routine that this thread calls may use.
    pub(super) static THREADS: Cell<usize> = const { Cell::new(1) };
}

const ROUTINES: [(&str, *const ()); 8] = [
    ("cblas_sdot", dot::<f32> as _),
    ("cblas_ddot", dot::<f64> as _),
    ("cblas_saxpy", axpy::<f32> as _),
    ("cblas_daxpy", axpy::<f64> as _),
    ("cblas_sgemv", gemv::<f32> as _),
    ("cblas_dgemv", gemv::<f64> as _),
    ("cblas_sgemm", gemm::<f32> as _),
    ("cblas_dgemm", gemm::<f64> as _),
];

pub(super) fn symbols() -> impl Iterator<Item = &'static str> {
    ROUTINES.into_iter().map(|(symbol, _)| symbol)
}

pub(super) fn address(symbol: &str) -> Option<usize> {
    ROUTINES.into_iter().find(|&(name, _)| name == symbol).map(|(_, function)| function as usize)
}

/// A negative extent is empty.
fn size(value: c_int) -> usize {
    value.max(0) as usize
}

/// How many threads to use for `work`, of which each should have at least `share`. The pool's threads have the default
/// floating-point environment, so a caller with another does all the work itself.
fn threads_for(work: usize, share: usize) -> usize {
    if work < 2 * share || !Environment::current().is_default() { 1 } else { THREADS.get().min(work / share) }
}

/// How many of `len` items each thread takes, if several pay. Each item streams through `elements` values.
fn piece<T>(len: usize, elements: usize) -> Option<usize> {
    let threads: usize = threads_for((len * elements).saturating_mul(size_of::<T>()), BYTES_PER_THREAD);
    (threads > 1).then(|| len.div_ceil(threads).next_multiple_of(GRAIN))
}

/// Runs `work` on parts of `y` that cover it.
fn in_pieces<T: Real>(y: VectorMut<T>, elements: usize, work: impl Fn(Range<usize>, VectorMut<T>) + Sync) {
    match piece::<T>(y.len(), elements) {
        Some(piece) => y.chunks(piece).collect::<Vec<_>>().into_par_iter().for_each(|(range, y)| work(range, y)),
        None => work(0..y.len(), y),
    }
}

unsafe extern "C" fn dot<T: Real>(n: c_int, x: *const T, incx: c_int, y: *const T, incy: c_int) -> T {
    // SAFETY: the caller passes two vectors of `n` elements.
    let (x, y) = unsafe { (Vector::new(x, size(n), size(incx)), Vector::new(y, size(n), size(incy))) };
    let Some(piece) = piece::<T>(x.len(), 2) else { return serial_dot(x, y) };
    let ranges: Vec<Range<usize>> = chunks(x.len(), piece).collect();
    let sums: Vec<T> = ranges.into_par_iter().map(|range| serial_dot(x.part(range.clone()), y.part(range))).collect();
    // In order, so that every run gives the same bits.
    sums.into_iter().fold(T::zero(), T::add)
}

fn serial_dot<T: Real>(x: Vector<T>, y: Vector<T>) -> T {
    if let (Some(x), Some(y)) = (x.as_slice(), y.as_slice()) {
        return Arch::new().dispatch(Dot(x, y));
    }
    // Four sums take turns, so that no addition waits for the last.
    let turn = |[a, b, c, d]: [T; 4], (x, y): (T, T)| [b, c, d, a + x * y];
    x.iter().zip(y.iter()).fold([T::zero(); 4], turn).into_iter().fold(T::zero(), T::add)
}

unsafe extern "C" fn axpy<T: Real>(n: c_int, alpha: T, x: *const T, incx: c_int, y: *mut T, incy: c_int) {
    if alpha.is_zero() {
        return;
    }
    // SAFETY: the caller passes two vectors of `n` elements, with none in common.
    let (x, y) = unsafe { (Vector::new(x, size(n), size(incx)), VectorMut::new(y, size(n), size(incy))) };
    in_pieces(y, 2, |range, mut y| {
        let x: Vector<T> = x.part(range);
        match (x.as_slice(), y.as_slice()) {
            (Some(x), Some(y)) => Arch::new().dispatch(Axpy { alpha, x, y }),
            _ => y.iter_mut().zip(x.iter()).for_each(|(y, x)| *y = *y + alpha * x),
        }
    });
}

unsafe extern "C" fn gemv<T: Real>(
    order: c_int,
    transpose: c_int,
    m: c_int,
    n: c_int,
    alpha: T,
    a: *const T,
    lda: c_int,
    x: *const T,
    incx: c_int,
    beta: T,
    y: *mut T,
    incy: c_int,
) {
    // A matrix by columns is its transpose by rows.
    let (rows, columns) = if order == ROW_MAJOR { (size(m), size(n)) } else { (size(n), size(m)) };
    let transposed: bool = !by_rows(order, transpose);
    let (inputs, outputs) = if transposed { (rows, columns) } else { (columns, rows) };
    // SAFETY: the caller passes a vector of this length that shares no element with an input.
    let mut y: VectorMut<T> = unsafe { VectorMut::new(y, outputs, size(incy)) };
    if alpha.is_zero() || inputs == 0 || outputs == 0 {
        return scale(y.iter_mut(), beta);
    }
    // SAFETY: the caller passes a matrix and a vector of these extents, and neither is empty.
    let (a, x) = unsafe { (Matrix::new(a, rows, columns, size(lda)), Vector::new(x, inputs, size(incx))) };
    let x: Cow<[T]> = x.as_slice().map_or_else(|| x.iter().collect(), Cow::Borrowed);
    in_pieces(y, inputs, |range, y| {
        let a: Matrix<T> = if transposed { a.some_columns(range) } else { a.some_rows(range) };
        contiguously(y, |y| {
            scale(y.iter_mut(), beta);
            Arch::new().dispatch(Gemv { alpha, a, transposed, x: &x, y });
        });
    });
}

/// Whether a matrix, after the transposition that a call asks for, has contiguous rows.
fn by_rows(order: c_int, transpose: c_int) -> bool {
    (order == ROW_MAJOR) == (transpose == NO_TRANSPOSE)
}

fn scale<'a, T: Real>(values: impl Iterator<Item = &'a mut T>, beta: T) {
    if beta.is_zero() {
        values.for_each(|value| *value = T::zero());
    } else if !beta.is_one() {
        values.for_each(|value| *value = *value * beta);
    }
}

/// Runs `work` on the elements of `y`, through a copy if they are not adjacent.
fn contiguously<T: Real>(mut y: VectorMut<T>, work: impl FnOnce(&mut [T])) {
    if let Some(y) = y.as_slice() {
        return work(y);
    }
    let mut copy: Vec<T> = y.iter_mut().map(|value| *value).collect();
    work(&mut copy);
    y.iter_mut().zip(copy).for_each(|(y, value)| *y = value);
}

unsafe extern "C" fn gemm<T: Real>(
    order: c_int,
    transpose_a: c_int,
    transpose_b: c_int,
    m: c_int,
    n: c_int,
    k: c_int,
    alpha: T,
    a: *const T,
    lda: c_int,
    b: *const T,
    ldb: c_int,
    beta: T,
    c: *mut T,
    ldc: c_int,
) {
    // The distances between columns and between rows.
    let strides = |transpose: c_int, leading: c_int| match by_rows(order, transpose) {
        true => (1, leading as isize),
        false => (leading as isize, 1),
    };
    let (sa, sb, sc) = (strides(transpose_a, lda), strides(transpose_b, ldb), strides(NO_TRANSPOSE, ldc));
    let (m, n, k) = (size(m), size(n), if alpha.is_zero() { 0 } else { size(k) });
    let parallelism: gemm::Parallelism = match threads_for((m * n).saturating_mul(k), PRODUCTS_PER_THREAD) {
        1 => gemm::Parallelism::None,
        threads => gemm::Parallelism::Rayon(threads),
    };
    // The crate names the factors the other way round: the first is that of `c`.
    let (read_c, of_c, of_product, conjugate) = (!beta.is_zero(), beta, alpha, false);
    // SAFETY: the caller passes matrices of these extents, and `c` shares no element with the others.
    #[rustfmt::skip]
    unsafe {
        gemm::gemm(
            m, n, k, c, sc.0, sc.1, read_c, a, sa.0, sa.1, b, sb.0, sb.1, of_c, of_product,
            conjugate, conjugate, conjugate, parallelism,
        )
    };
}
