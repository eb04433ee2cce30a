//! The buffers that steps add, with an element for each iteration of some loops.

use super::label::{Outcome, Refusal};
use crate::ir::{Prim, Scalar, Site};
use crate::nest::{Access, Array, Branch, Builder, Copier, Loop, Poly, Stmt};
use crate::schedule::loops::{self, Var};

/// The most bytes of a buffer that lies in the frame, and the most elements of any.
const FRAME_BYTES: i128 = 32 << 10;
const ELEMENT_LIMIT: i128 = 1 << 30;

/// For each axis: an index, its least value, and how many values it can have.
pub(super) struct Layout(Vec<(Var, Poly, Poly)>);

impl Layout {
    /// A row-major layout over invariant ranges of some indices.
    pub fn new(b: &mut Builder, ranges: impl IntoIterator<Item = (Var, [Poly; 2])>) -> Layout {
        let axis = |(index, [lo, hi]): (Var, [Poly; 2])| {
            let length: Poly = hi.minus(&lo);
            let extent: Poly =
                b.ceiling(&length).map_or_else(|| b.max(&length, &Poly::number(1)), |it| Poly::number(it.max(1)));
            (index, lo, extent)
        };
        Layout(ranges.into_iter().map(axis).collect())
    }

    pub fn access(&self, array: Var) -> Access {
        let axes: Vec<Poly> = self.0.iter().map(|(index, lo, _)| Poly::atom(*index).minus(lo)).collect();
        let flat: Poly =
            axes.iter().zip(&self.0).fold(Poly::default(), |flat, (at, axis)| flat.times(&axis.2).plus(at));
        Access { array, flat, axes, site: Site::default() }
    }

    /// The number of elements, or the limit if it is that or more.
    fn count(&self, b: &mut Builder) -> Poly {
        let limit: Poly = Poly::number(ELEMENT_LIMIT);
        self.0.iter().fold(Poly::number(1), |count, (_, _, extent)| {
            let extent: Poly = b.combine(Prim::Min, extent, &limit);
            b.combine(Prim::Min, &count.times(&extent), &limit)
        })
    }
}

/// Writes `work` with a buffer of each type and layout. Where the memory cannot be had, `plain` runs as it is.
pub(super) fn with_buffers(
    b: &mut Builder,
    buffers: &[(Scalar, &Layout)],
    plain: &Loop,
    work: impl FnOnce(&mut Builder, &[Var]) -> Outcome,
) -> Outcome {
    let (mut pointers, mut owned, mut tests): (Vec<Var>, Vec<Var>, Vec<Var>) = Default::default();
    for &(elem, layout) in buffers {
        let (name, strides) = ("a buffer".into(), Vec::new());
        let pointer: Var =
            b.fresh_array(Array { name, elem, is_unaliased: true, is_punned: false, strides, table: None });
        let count: Poly = layout.count(b);
        pointers.push(pointer);
        if let Some(bytes) = count.as_number().map(|it| it * elem.bytes() as i128).filter(|&it| it <= FRAME_BYTES) {
            b.push(Stmt::Other(loops::Stmt::Slot(pointer, (bytes as u32).div_ceil(8))));
            continue;
        }
        let (fits, null): (Var, Var) = (b.is_less(&count, &Poly::number(ELEMENT_LIMIT)), b.zero(loops::POINTER));
        let sizes: [Var; 2] = [b.number(&count), b.zero(Scalar::I64)];
        let count: Var = b.select(fits, sizes[0], sizes[1]);
        b.push(Stmt::Other(loops::Stmt::Alloc { pointer, elem, count, site: Site::default(), or_null: true }));
        tests.extend([fits, b.prim(Prim::Ne, &[pointer, null])]);
        owned.push(pointer);
    }
    let (is_granted, mut work, mut refusal): (Var, _, Option<Refusal>) = (b.all(&tests), Some(work), None);
    let results: Vec<Var> = b.branch(is_granted, Branch::Granted, |b, is_granted| {
        let depth: usize = b.depth();
        let Some(work) = work.take_if(|_| is_granted) else {
            let copy: Loop = Copier::default().whole(b, plain);
            return b.add(copy.unlabelled());
        };
        work(b, &pointers).unwrap_or_else(|why| {
            b.unwind(depth);
            refusal = Some(why);
            plain.inits()
        })
    });
    owned.into_iter().for_each(|pointer| b.push(Stmt::Other(loops::Stmt::Free(pointer))));
    refusal.map_or(Ok(results), Err)
}
