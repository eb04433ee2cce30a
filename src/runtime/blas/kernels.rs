//! The vector loops behind the built-in `dot`, `axpy` and `gemv`.
//!
//! `pulp` compiles each for every instruction set, which works only if all that it calls is inlined. Tails are masked.

use std::array::from_fn;

use bytemuck::Pod;
use pulp::{Simd, WithSimd};

use super::view::Matrix;

/// The whole vectors of a slice, and its tail.
type Split<'a, T, S> = (&'a [<T as Real>::Lanes<S>], &'a [T]);

/// `f32` or `f64`, with its vector operations.
pub(super) trait Real: Pod + Send + Sync + num_traits::Float {
    type Lanes<S: Simd>: Pod;

    fn splat<S: Simd>(simd: S, value: Self) -> Self::Lanes<S>;
    fn plus<S: Simd>(simd: S, a: Self::Lanes<S>, b: Self::Lanes<S>) -> Self::Lanes<S>;
    /// `a * b + c`, fused where the CPU can.
    fn fma<S: Simd>(simd: S, a: Self::Lanes<S>, b: Self::Lanes<S>, c: Self::Lanes<S>) -> Self::Lanes<S>;
    fn total<S: Simd>(simd: S, lanes: Self::Lanes<S>) -> Self;
    fn split<S: Simd>(values: &[Self]) -> Split<'_, Self, S>;
    fn split_mut<S: Simd>(values: &mut [Self]) -> (&mut [Self::Lanes<S>], &mut [Self]);
    /// The missing lanes are zero.
    fn load_tail<S: Simd>(simd: S, tail: &[Self]) -> Self::Lanes<S>;
    fn store_tail<S: Simd>(simd: S, tail: &mut [Self], lanes: Self::Lanes<S>);
}

macro_rules! real {
    ($rust:ty: $lanes:ident $splat:ident $add:ident $fma:ident $sum:ident $split:ident $split_mut:ident $load:ident
     $store:ident) => {
        impl Real for $rust {
            type Lanes<S: Simd> = S::$lanes;

            #[inline(always)]
            fn splat<S: Simd>(simd: S, value: Self) -> S::$lanes {
                simd.$splat(value)
            }

            #[inline(always)]
            fn plus<S: Simd>(simd: S, a: S::$lanes, b: S::$lanes) -> S::$lanes {
                simd.$add(a, b)
            }

            #[inline(always)]
            fn fma<S: Simd>(simd: S, a: S::$lanes, b: S::$lanes, c: S::$lanes) -> S::$lanes {
                simd.$fma(a, b, c)
            }

            #[inline(always)]
            fn total<S: Simd>(simd: S, lanes: S::$lanes) -> Self {
                simd.$sum(lanes)
            }

            #[inline(always)]
            fn split<S: Simd>(values: &[Self]) -> (&[S::$lanes], &[Self]) {
                S::$split(values)
            }

            #[inline(always)]
            fn split_mut<S: Simd>(values: &mut [Self]) -> (&mut [S::$lanes], &mut [Self]) {
                S::$split_mut(values)
            }

            #[inline(always)]
            fn load_tail<S: Simd>(simd: S, tail: &[Self]) -> S::$lanes {
                simd.$load(tail)
            }

            #[inline(always)]
            fn store_tail<S: Simd>(simd: S, tail: &mut [Self], lanes: S::$lanes) {
                simd.$store(tail, lanes)
            }
        }
    };
}

real!(f32: f32s splat_f32s add_f32s mul_add_e_f32s reduce_sum_f32s as_simd_f32s as_mut_simd_f32s partial_load_f32s
    partial_store_f32s);
real!(f64: f64s splat_f64s add_f64s mul_add_e_f64s reduce_sum_f64s as_simd_f64s as_mut_simd_f64s partial_load_f64s
    partial_store_f64s);

/// How many rows of a matrix share one pass over a vector.
const ROWS: usize = 4;

/// The dot products of `R` rows with `x`, each summed in `U` vectors to hide the latency of the additions.
#[inline(always)]
fn dots<T: Real, S: Simd, const R: usize, const U: usize>(simd: S, rows: [&[T]; R], x: &[T]) -> [T; R] {
    let (x_body, x_tail) = T::split::<S>(x);
    let (x_blocks, x_rest) = x_body.as_chunks::<U>();
    let rows: [Split<T, S>; R] = from_fn(|row| T::split::<S>(&rows[row][..x.len()]));
    let blocks: [&[[T::Lanes<S>; U]]; R] = from_fn(|row| &rows[row].0.as_chunks().0[..x_blocks.len()]);
    let mut sums: [[T::Lanes<S>; U]; R] = [[T::splat(simd, T::zero()); U]; R];
    for (at, x) in x_blocks.iter().enumerate() {
        for (sums, blocks) in sums.iter_mut().zip(blocks) {
            for lane in 0..U {
                sums[lane] = T::fma(simd, blocks[at][lane], x[lane], sums[lane]);
            }
        }
    }
    let mut totals: [T; R] = [T::zero(); R];
    for ((total, sums), (body, tail)) in totals.iter_mut().zip(sums).zip(rows) {
        let mut sum: T::Lanes<S> = sums[0];
        for &other in &sums[1..] {
            sum = T::plus(simd, sum, other);
        }
        for (&a, &x) in body[x_blocks.len() * U..].iter().zip(x_rest) {
            sum = T::fma(simd, a, x, sum);
        }
        if !x_tail.is_empty() {
            sum = T::fma(simd, T::load_tail(simd, tail), T::load_tail(simd, x_tail), sum);
        }
        *total = T::total(simd, sum);
    }
    totals
}

/// Adds `R` rows, each times its factor, to `y`.
#[inline(always)]
fn add_rows<T: Real, S: Simd, const R: usize>(simd: S, factors: [T; R], rows: [&[T]; R], y: &mut [T]) {
    let rows: [Split<T, S>; R] = from_fn(|row| T::split::<S>(&rows[row][..y.len()]));
    let mut splats: [T::Lanes<S>; R] = [T::splat(simd, T::zero()); R];
    for (splat, factor) in splats.iter_mut().zip(factors) {
        *splat = T::splat(simd, factor);
    }
    let (y_body, y_tail) = T::split_mut::<S>(y);
    let bodies: [&[T::Lanes<S>]; R] = from_fn(|row| &rows[row].0[..y_body.len()]);
    for (at, y) in y_body.iter_mut().enumerate() {
        for row in 0..R {
            *y = T::fma(simd, splats[row], bodies[row][at], *y);
        }
    }
    if !y_tail.is_empty() {
        let mut sum: T::Lanes<S> = T::load_tail(simd, y_tail);
        for row in 0..R {
            sum = T::fma(simd, splats[row], T::load_tail(simd, rows[row].1), sum);
        }
        T::store_tail(simd, y_tail, sum);
    }
}

/// `x . y`
pub(super) struct Dot<'a, T>(pub &'a [T], pub &'a [T]);

impl<T: Real> WithSimd for Dot<'_, T> {
    type Output = T;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> T {
        dots::<T, S, 1, 4>(simd, [self.0], self.1)[0]
    }
}

/// `y += alpha x`
pub(super) struct Axpy<'a, T> {
    pub alpha: T,
    pub x: &'a [T],
    pub y: &'a mut [T],
}

impl<T: Real> WithSimd for Axpy<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        add_rows(simd, [self.alpha], [self.x], self.y);
    }
}

/// `y += alpha A x`, or the same with the transpose of `A`. Either way `A` is read once, row by row.
pub(super) struct Gemv<'a, T> {
    pub alpha: T,
    pub a: Matrix<'a, T>,
    pub transposed: bool,
    pub x: &'a [T],
    pub y: &'a mut [T],
}

impl<T: Real> Gemv<'_, T> {
    #[inline(always)]
    fn rows<S: Simd, const R: usize, const U: usize>(&mut self, simd: S, first: usize) {
        let rows: [&[T]; R] = from_fn(|row| self.a.row(first + row));
        if self.transposed {
            add_rows(simd, from_fn(|row| self.alpha * self.x[first + row]), rows, self.y);
        } else {
            for (y, dot) in self.y[first..].iter_mut().zip(dots::<T, S, R, U>(simd, rows, self.x)) {
                *y = *y + self.alpha * dot;
            }
        }
    }
}

impl<T: Real> WithSimd for Gemv<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let count: usize = if self.transposed { self.x.len() } else { self.y.len() };
        for block in 0..count / ROWS {
            self.rows::<S, ROWS, 2>(simd, block * ROWS);
        }
        for row in count / ROWS * ROWS..count {
            self.rows::<S, 1, 4>(simd, row);
        }
    }
}
