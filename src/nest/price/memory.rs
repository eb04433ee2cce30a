//! Footprints, and the traffic that follows from them.
//!
//! What one iteration of a loop touches is still in a cache for the next iteration, if all of it fits there. So each
//! cache is filled anew by every iteration of the innermost loop whose body does not fit, and by nothing else.

use smallvec::SmallVec;

use super::body::stride;
use super::trips::Point;
use super::{Figure, Figures};
use crate::nest::{Builder, Loop, Stmt};
use crate::schedule::loops::Var;

const LINE_BYTES: f64 = 64.0;

/// A box in an array, in bytes.
#[derive(Clone, Debug)]
pub(super) struct Region {
    array: Var,
    /// The middle of the box, and the stride and the count of each axis. The first has a stride of 1.
    middle: f64,
    axes: SmallVec<[(f64, f64); 4]>,
    /// How far it moves in an iteration of each loop around it, outermost first.
    moves: SmallVec<[f64; 8]>,
    writes: bool,
    /// The position of the loop whose traffic it is, and whether that has been counted for each cache.
    owner: usize,
    is_charged: [bool; 3],
}

impl Region {
    /// How many runs of adjacent lines it has.
    fn runs(&self) -> f64 {
        self.axes[1..].iter().map(|&(_, count)| count).product()
    }

    fn bytes(&self) -> f64 {
        let length: f64 = self.axes[0].1;
        self.runs() * if length < LINE_BYTES { LINE_BYTES } else { length + LINE_BYTES / 4.0 }
    }

    /// How far a move goes along each axis, and what is left of it that leaves the box behind.
    fn along(&self, mut distance: f64) -> (SmallVec<[f64; 4]>, f64) {
        let mut steps: SmallVec<[f64; 4]> = self.axes.iter().map(|_| 0.0).collect();
        for (step, &(stride, count)) in steps.iter_mut().zip(&self.axes).rev() {
            let taken: f64 = if stride == 1.0 { distance } else { (2.0 * distance / stride).round() / 2.0 };
            if taken.abs() > if stride == 1.0 { count + LINE_BYTES } else { count } {
                break;
            }
            (*step, distance) = (taken, distance - taken * stride);
        }
        (steps, distance.abs())
    }

    /// Widens it to `count` copies at this distance from one another.
    fn repeat(&mut self, distance: f64, count: f64) {
        let (steps, rest): (SmallVec<[f64; 4]>, f64) = self.along(distance);
        if rest == 0.0 {
            // A move along a diagonal shears the box, and so adds less to the inner axes than to the outer.
            let mut share: f64 = 1.0;
            for (axis, step) in self.axes.iter_mut().zip(steps).rev() {
                let length: f64 = axis.1 + step.abs() * (count - 1.0) * share;
                (share, axis.1) = (share * axis.1 / length, length);
            }
        } else if count > 1.0 {
            self.axes.push((distance.abs(), count));
            self.axes.sort_by(|x, y| x.0.total_cmp(&y.0));
        }
        // Rows that touch are one run.
        while let [(_, length), (stride, count), ..] = self.axes[..]
            && stride <= length + LINE_BYTES / 2.0
        {
            self.axes[0].1 = length + stride * (count - 1.0);
            self.axes.remove(1);
        }
    }

    /// Takes in another that overlaps it or lies beside it, and goes with it.
    fn absorb(&mut self, other: &Region) -> bool {
        let is_near = |(x, y): (&f64, &f64)| (x - y).abs() <= 0.26 * x.abs().max(y.abs());
        let has_shape: bool = self.axes.iter().map(|it| it.0).eq(other.axes.iter().map(|it| it.0));
        if self.array != other.array || !has_shape || !self.moves.iter().zip(&other.moves).all(is_near) {
            return false;
        }
        let (steps, rest): (SmallVec<[f64; 4]>, f64) = self.along(other.middle - self.middle);
        // Rows that alternate have as many each, and half a step between their middles.
        let mut rows = self.axes.iter().zip(&other.axes).zip(&steps).skip(1);
        if rest != 0.0 || rows.any(|((ours, theirs), step)| step.fract() != 0.0 && (ours.1 - theirs.1).abs() < 0.25) {
            return false;
        }
        for ((axis, theirs), step) in self.axes.iter_mut().zip(&other.axes).zip(steps) {
            let (lo, hi): (f64, f64) =
                ((step - theirs.1 / 2.0).min(-axis.1 / 2.0), (step + theirs.1 / 2.0).max(axis.1 / 2.0));
            (axis.1, self.middle) = (hi - lo, self.middle + axis.0 * (lo + hi) / 2.0);
        }
        self.writes |= other.writes;
        true
    }
}

/// The same bytes in as few regions as can be told.
pub(super) fn united(mut regions: Vec<Region>) -> Vec<Region> {
    regions.sort_by(|x, y| x.array.cmp(&y.array).then(x.middle.total_cmp(&y.middle)));
    let mut united: Vec<Region> = Vec::new();
    for region in regions {
        if !united.iter_mut().rev().take(8).any(|other| other.is_charged == region.is_charged && other.absorb(&region))
        {
            united.push(region);
        }
    }
    united
}

/// A loop around the statement in hand.
struct Around<'a> {
    repeated: &'a Loop,
    trips: f64,
    /// How many of its iterations run side by side.
    together: f64,
}

pub(super) struct Memory<'a> {
    b: &'a Builder,
    around: Vec<Around<'a>>,
    /// The middle of the loops around, and for each of them the middle of its next iteration.
    middle: Point,
    nexts: Vec<Point>,
    /// For each loop and cache: the bytes and the runs that come into it.
    traffic: Vec<[(f64, f64); 3]>,
}

impl<'a> Memory<'a> {
    pub fn new(b: &'a Builder) -> Memory<'a> {
        Memory { b, around: Vec::new(), middle: Point::default(), nexts: Vec::new(), traffic: Vec::new() }
    }

    /// Enters a loop, up to `lanes` of whose iterations run side by side, and gives how many passes it makes.
    pub fn enter(&mut self, repeated: &'a Loop, lanes: Option<f64>) -> f64 {
        let middle = |point: &Point| {
            let (lo, trips): (f64, f64) = point.range(self.b, repeated);
            let half: f64 = (trips - 1.0).max(0.0) / 2.0;
            (repeated.index, lo + if repeated.marks.is_tiles { half.floor() } else { half })
        };
        let trips: f64 = self.middle.range(self.b, repeated).1.max(1.0);
        for point in self.nexts.iter_mut().chain([&mut self.middle]) {
            let own: (Var, f64) = middle(point);
            point.0.push(own);
        }
        let mut next: Point = self.middle.clone();
        next.0.last_mut().into_iter().for_each(|own| own.1 += 1.0);
        self.nexts.push(next);
        let together: f64 = lanes.map_or(1.0, |lanes| lanes.min(trips));
        self.around.push(Around { repeated, trips: trips / together, together });
        self.traffic.push(Default::default());
        trips / together
    }

    /// How many iterations of the loops around run side by side.
    pub fn together(&self) -> f64 {
        self.around.iter().map(|it| it.together).product()
    }

    /// What a load or a store touches in one pass.
    pub fn region(&self, stmt: &Stmt, owner: usize) -> Option<Region> {
        let (b, access) = (self.b, stmt.access()?);
        let (size, here): (f64, f64) = (b.array(access.array).elem.bytes() as f64, self.middle.value(b, &access.flat));
        let moves = self.around.iter().zip(&self.nexts).map(|(it, next)| {
            let distance: f64 = next.value(b, &access.flat) - here;
            match stride(b, access, it.repeated.index) {
                None if distance == 0.0 => size,
                Some(1.0) if self.around.len() == 1 => size,
                _ => distance * size,
            }
        });
        let (array, writes, axes) = (access.array, matches!(stmt, Stmt::Store(..)), [(1.0, size)][..].into());
        let mut region: Region =
            Region { array, middle: here * size, axes, moves: moves.collect(), writes, owner, is_charged: [false; 3] };
        for (at, it) in self.around.iter().enumerate().filter(|(_, it)| it.together > 1.0) {
            region.repeat(region.moves[at], it.together);
            region.moves[at] *= it.together;
        }
        Some(region)
    }

    /// Counts the traffic of the regions of a body that runs so many `times`, into each cache that cannot hold them all,
    /// and gives their bytes.
    pub fn charge(&mut self, regions: &mut [Region], times: f64) -> f64 {
        let total: f64 = regions.iter().map(Region::bytes).sum();
        for level in (0..3).filter(|&level| total > self.b.target.prices.caches[level]) {
            for region in regions.iter_mut().filter(|it| !it.is_charged[level]) {
                let (bytes, runs): &mut (f64, f64) = &mut self.traffic[region.owner][level];
                // What was written goes back as well.
                *bytes += times * region.bytes() * if region.writes { 1.5 } else { 1.0 };
                *runs += times * region.runs();
                region.is_charged[level] = true;
            }
        }
        total
    }

    /// Leaves a loop, and gives what all of it touches.
    pub fn leave(&mut self, mut regions: Vec<Region>) -> Vec<Region> {
        let trips: f64 = self.around.pop().expect("a loop was entered").trips;
        self.nexts.pop();
        self.nexts.iter_mut().chain([&mut self.middle]).for_each(|point| _ = point.0.pop());
        for region in &mut regions {
            let distance: f64 = region.moves.pop().unwrap_or_default();
            region.repeat(distance, trips);
        }
        united(regions)
    }

    /// Notes the traffic of the loop at a position, times `scale`.
    pub fn traffic(&self, at: usize, scale: f64, figures: &mut Figures) {
        let names = [
            (Figure::FromL2, Figure::RunsL2),
            (Figure::FromL3, Figure::RunsL3),
            (Figure::FromMemory, Figure::RunsMemory),
        ];
        for ((bytes, runs), own) in names.into_iter().zip(self.traffic[at]) {
            (figures[bytes], figures[runs]) = (own.0 * scale, own.1 * scale);
        }
    }
}
