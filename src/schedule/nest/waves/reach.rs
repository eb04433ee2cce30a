//! How many rows apart two accesses of some sweeps can be and still meet.

use indexmap::IndexMap;

use super::super::Pass;
use super::super::copy::{Access, Copier};
use super::sweeps;
use crate::ir::Prim;
use crate::schedule::code::{Code, Range};
use crate::schedule::loops::{Loop, Stmt, Var};

/// Offsets and bounds of more bits than these keep the sweeps as they were.
const OFFSET_BITS: u32 = 48;
const BOUND_BITS: u32 = 30;

pub(super) struct Reach {
    /// Whether what follows is true.
    pub holds: Var,
    /// The most rows between two accesses of one element, one of which writes.
    pub lag: Var,
    /// The bytes that one row takes in all arrays together.
    pub row_bytes: Var,
    /// Whether the rows of a step also read a row that earlier steps have finished, as elimination reads its pivot's.
    pub has_pivot: bool,
    /// Whether the sweeps' ranges change from step to step.
    pub drifts: bool,
    /// In a closed copy: the time index, and the sweeps' ranges.
    time: Var,
    ranges: Vec<Range>,
}

/// The accesses of one array that move with the row: at `slope * row + offset` from `root`.
struct Array {
    root: Var,
    slope: Var,
    bytes: i64,
    /// The least and the greatest offset, of all accesses and of the stores.
    touched: [Var; 2],
    written: Option<[Var; 2]>,
}

fn widen(code: &mut Code, hull: [Var; 2], other: [Var; 2]) -> [Var; 2] {
    [code.min(hull[0], other[0]), code.max(hull[1], other[1])]
}

impl Reach {
    /// The rows that any sweep has in a range of steps that is not empty.
    pub fn rows(&self, code: &mut Code, steps: Range) -> Range {
        let ends: [Var; 2] = [steps.lo, code.with(Prim::Sub, steps.hi, 1)];
        let corners = self.ranges.iter().flat_map(|range| ends.map(|step| ([range.lo, range.hi], step)));
        let corners: Vec<[Var; 2]> =
            corners.map(|(it, step)| it.map(|bound| code.at(bound, self.time, step))).collect();
        let [lo, hi] = corners.iter().fold(corners[0], |hull, &corner| widen(code, hull, corner));
        Range::new(lo, hi)
    }

    /// The first row from which on no row is read as a pivot, up to this step.
    pub fn after_pivots(&self, code: &mut Code, step: Var) -> Var {
        let starts: Vec<Var> = self.ranges.iter().map(|range| code.at(range.lo, self.time, step)).collect();
        starts.iter().fold(starts[0], |most, &start| code.max(most, start))
    }
}

impl Pass<'_> {
    pub(super) fn reach(&mut self, time: &Loop) -> Option<Reach> {
        self.has_sweeps(time).then_some(())?;
        let (mut probe, code): (Copier, &mut Code) = (Copier::default(), &mut self.code);
        let steps: Range = Range::new(time.lo, time.hi);
        let step: Var = code.enter_loop(steps, true);
        probe.bind(time.index, step);
        // The sweep of each access, if it is in one.
        let mut owners: Vec<Option<Var>> = Vec::new();
        for stmt in &time.body.stmts {
            probe.stmt(code, stmt);
            owners.resize(probe.accesses.len(), if let Stmt::Loop(sweep) = stmt { Some(sweep.index) } else { None });
        }
        code.close(Vec::new());
        let ranges: Vec<Range> = sweeps(time).map(|sweep| probe.range(sweep)).collect();
        let drift = |code: &mut Code, bound: Var| {
            code.slope(bound, step).and_then(|it| code.int(it)).filter(|it| it.unsigned_abs() <= 16)
        };
        let drifts: Vec<i64> =
            ranges.iter().flat_map(|it| [it.lo, it.hi]).map(|it| drift(code, it)).collect::<Option<_>>()?;

        let class = |access: &Access| self.classes.class(access.base);
        let is_written = |access: &Access| probe.accesses.iter().any(|it| it.writes && class(it) == class(access));
        let (mut arrays, mut pivots): (IndexMap<Var, Array>, Vec<&Access>) = Default::default();
        for (access, owner) in probe.accesses.iter().zip(owners) {
            let slope: Option<Var> = owner.map_or(Some(code.number(0)), |row| probe.slope(code, access, row));
            let slope: Option<Var> = slope.filter(|&slope| code.in_sight(slope));
            let stays: bool = slope.is_some_and(|slope| code.int(slope) == Some(0));
            // A load between the sweeps runs in every wave, so its address must not depend on what they compute.
            owner.map_or_else(|| code.hull(access.place.flat).map(|_| ()), |_| Some(()))?;
            match (is_written(access), slope, owner) {
                (false, None, _) => {}
                (true, ..) if stays && !access.writes => pivots.push(access),
                (false, ..) if stays => {}
                (false, Some(slope), _) => {
                    let (root, bytes) = (access.place.root, access.place.elem.bytes() as i64);
                    arrays.entry(class(access)).or_insert(Array {
                        root,
                        slope,
                        bytes,
                        touched: [slope; 2],
                        written: None,
                    });
                }
                (true, Some(slope), Some(row)) if !stays => {
                    // Steps that each have rows of their own use nothing again.
                    probe.slope(code, access, time.index).is_none_or(|it| code.int(it) == Some(0)).then_some(())?;
                    let zero: Var = code.number(0);
                    let offset: Var = code.at(access.place.flat, probe.value(row), zero);
                    let touched: [Var; 2] = code.hull(offset)?.into();
                    let (root, bytes) = (access.place.root, access.place.elem.bytes() as i64);
                    let array: &mut Array =
                        arrays.entry(class(access)).or_insert(Array { root, slope, bytes, touched, written: None });
                    ((array.root, array.slope, array.bytes) == (root, slope, bytes)).then_some(())?;
                    array.touched = widen(code, array.touched, touched);
                    if access.writes {
                        array.written = Some(array.written.map_or(touched, |hull| widen(code, hull, touched)));
                    }
                }
                _ => return None,
            }
        }

        let [lag, row_bytes] = [code.number(0); 2];
        let mut reach: Reach = Reach {
            holds: lag,
            lag,
            row_bytes,
            has_pivot: !pivots.is_empty(),
            drifts: drifts.iter().any(|&it| it != 0),
            time: step,
            ranges,
        };
        let rows: Range = reach.rows(code, steps);
        (code.in_sight(rows.lo) && code.in_sight(rows.hi) && arrays.values().any(|it| it.written.is_some()))
            .then_some(())?;
        let (mut tests, mut bounds, mut offsets) = (Vec::new(), vec![time.lo, time.hi, rows.lo, rows.hi], Vec::new());
        for array in arrays.values() {
            let (length, bytes) = (code.with(Prim::Max, array.slope, 0), code.number(array.bytes));
            reach.row_bytes = code.advance(reach.row_bytes, length, bytes);
            bounds.push(array.slope);
            let Some(written) = array.written else { continue };
            let (ahead, behind) = (code.sub(array.touched[1], written[0]), code.sub(written[1], array.touched[0]));
            let gap: Var = code.max(ahead, behind);
            let rows: Var = code.quotient(gap, array.slope);
            reach.lag = code.max(reach.lag, rows);
            tests.push(code.with(Prim::Gt, array.slope, 0));
            offsets.extend(array.touched);
        }
        // A pivot lies before all that its own step and later ones write. The gap is least at one end of time.
        let ends: [Var; 2] = [time.lo, code.with(Prim::Sub, time.hi, 1)];
        for pivot in pivots {
            let array: &Array = arrays.get(&class(pivot))?;
            let is_alike: bool = (array.root, array.bytes) == (pivot.place.root, pivot.place.elem.bytes() as i64);
            (is_alike && drifts.iter().step_by(2).all(|&drift| drift >= 0)).then_some(())?;
            probe.slope(code, pivot, time.index)?;
            for end in ends {
                let flat: Var = code.at(pivot.place.flat, step, end);
                let last: Var = code.hull(flat)?.1;
                for range in &reach.ranges {
                    let row: Var = code.at(range.lo, step, end);
                    let first: Var = code.advance(array.written?[0], row, array.slope);
                    tests.push(code.prim(Prim::Lt, &[last, first]));
                }
                offsets.push(last);
            }
        }
        bounds.push(reach.lag);
        tests.extend([code.are_small(&bounds, BOUND_BITS), code.are_small(&offsets, OFFSET_BITS)]);
        reach.holds = code.all(&tests);
        Some(reach)
    }
}
