//! Views of buffers, and the loads, stores and copies through them.

use smallvec::SmallVec;

use super::Shared;
use super::buffers::BufferId;
use crate::ir::{ELEMENT_LIMIT, Fault, Prim, Scalar, Site};
use crate::schedule::Copies;
use crate::schedule::code::{Code, Range, Reference};
use crate::schedule::loops::{Address, Loop, POINTER, Stmt, Var};

pub(super) type Vars = SmallVec<[Var; 3]>;

/// An array, or one element, inside a dense buffer.
///
/// Its axes are those of `own`, and then the buffer's that `path` leaves.
#[derive(Clone, Debug)]
pub(super) struct View {
    pub buffer: BufferId,
    /// The buffer's extents.
    pub extents: Vars,
    /// The positions on the buffer's leading axes, which are linear in the indices of `own`.
    pub path: Vars,
    /// Indices of loops that are not open, from 0 up.
    pub own: Vars,
}

/// One load or store.
#[derive(Clone, Debug)]
pub(in crate::schedule) struct Access {
    pub buffer: BufferId,
    /// That of the buffer.
    pub pointer: Var,
    pub writes: bool,
    pub path: Vars,
    pub flat: Var,
    /// The indices of the loops around it. A library's accesses have none, since their order is not known.
    pub nest: Option<SmallVec<[Var; 4]>>,
    /// Some of the tests on the way to it, with their outcomes.
    pub arms: SmallVec<[(Var, bool); 2]>,
    /// The operator, if it is the load or the store of a `bucket`.
    pub bucket: Option<Prim>,
    /// Whether it is a library's write to elements that the code just before the call has written too.
    pub is_repeated: bool,
}

impl Access {
    pub fn reference(&self, code: &mut Code) -> Reference {
        code.reference(&self.path, self.nest.as_deref().unwrap_or_default())
    }
}

impl View {
    pub fn whole(buffer: BufferId, extents: Vars) -> View {
        View { buffer, extents, path: Vars::new(), own: Vars::new() }
    }

    pub fn is_whole(&self) -> bool {
        self.path.is_empty() && self.own.is_empty()
    }

    pub fn shape(&self, code: &mut Code) -> Vars {
        let own = self.own.iter().map(|&index| code.with(Prim::Max, code.range(index).hi, 0));
        own.chain(self.extents[self.path.len()..].iter().copied()).collect()
    }

    pub fn select(&self, code: &mut Code, at: Var) -> View {
        let mut part: View = self.clone();
        match self.own.first() {
            Some(&index) => {
                part.own.remove(0);
                part.path.iter_mut().for_each(|position| *position = code.at(*position, index, at));
            }
            None => part.path.push(at),
        }
        part
    }

    /// The same view with an index of its own for every axis.
    pub fn spread(&self, code: &mut Code) -> View {
        let mut spread: View = self.clone();
        for &extent in &self.extents[self.path.len()..] {
            let range: Range = code.below(extent);
            let index: Var = code.ghost_index(range);
            spread.own.push(index);
            spread.path.push(index);
        }
        spread
    }

    /// The row-major position of the element that a full path names.
    pub fn flat(&self, code: &mut Code) -> Var {
        let (mut flat, mut stride) = (code.number(0), code.number(1));
        for (&position, &extent) in self.path.iter().zip(&self.extents).rev() {
            let distance: Var = code.prim(Prim::Mul, &[position, stride]);
            flat = code.prim(Prim::Add, &[flat, distance]);
            stride = code.prim(Prim::Mul, &[stride, extent]);
        }
        flat
    }

    /// Whether two views plainly name the same positions.
    pub fn same_positions(&self, other: &View, code: &mut Code) -> bool {
        let this: View = self.spread(code);
        let other: View = this.own.iter().fold(other.clone(), |view, &index| view.select(code, index));
        let again: View = this.own.iter().fold(self.clone(), |view, &index| view.select(code, index));
        again.path == other.path
    }
}

impl Shared<'_> {
    /// Notes an access to the element that `view` names, and gives the pointer to use and the element's position.
    pub fn access(&mut self, view: &View, writes: bool, in_order: bool) -> (Var, Var) {
        let flat: Var = view.flat(&mut self.code);
        let nest = in_order.then(|| self.code.nest());
        self.accesses.push(Access {
            buffer: view.buffer,
            pointer: self.buffers[view.buffer].pointer,
            writes,
            path: view.path.clone(),
            flat,
            nest,
            arms: self.code.arms(),
            bucket: None,
            is_repeated: false,
        });
        let buffer = &self.buffers[view.buffer];
        (buffer.snapshot.unwrap_or(buffer.pointer), flat)
    }

    pub fn load(&mut self, view: &View) -> Var {
        let ((base, flat), elem) = (self.access(view, false, true), self.buffers[view.buffer].elem);
        let (address, value): (Address, Var) = (self.code.address(base, flat, elem), self.code.fresh(elem));
        self.code.push(Stmt::Load(value, address));
        value
    }

    pub fn store(&mut self, view: &View, value: Var) {
        let (base, flat) = self.access(view, true, true);
        let address: Address = self.code.address(base, flat, self.code.ty(value));
        self.code.push(Stmt::Store(address, value));
    }

    /// The number of elements of a shape. It fails where that is past the limit.
    fn count(&mut self, extents: &[Var], site: Site) -> Var {
        let code: &mut Code = &mut self.code;
        let limit: Var = code.number(ELEMENT_LIMIT);
        let mut tests: Vec<Var> = extents.iter().map(|&extent| code.prim(Prim::Lt, &[extent, limit])).collect();
        let mut count: Var = extents[0];
        for &extent in &extents[1..] {
            let [a, b, limit] = [count, extent, limit].map(|var| code.cast(var, Scalar::U64));
            tests.push(code.is_product_below(a, b, limit));
            count = code.prim(Prim::Mul, &[count, extent]);
        }
        let holds: Var = code.all(&tests);
        code.check(holds, Fault::Memory, site, Vec::new());
        count
    }

    pub fn allocate(&mut self, elem: Scalar, extents: Vars, site: Site) -> View {
        let (count, pointer) = (self.count(&extents, site), self.code.fresh(POINTER));
        self.code.push(Stmt::Alloc { pointer, elem, count, site, or_null: false });
        self.barriers += 1;
        self.sizes.insert(pointer, (elem, count));
        let buffer: BufferId = self.buffer(pointer, elem);
        self.buffers[buffer].is_allocated = true;
        View::whole(buffer, extents)
    }

    /// Notes the size of a buffer that a loop carries or gives, now that its shape is stated.
    pub fn note_size(&mut self, array: &View) {
        let buffer = &self.buffers[array.buffer];
        if buffer.is_carried {
            let count: Var = array.extents[1..]
                .iter()
                .fold(array.extents[0], |count, &extent| self.code.prim(Prim::Mul, &[count, extent]));
            if self.code.is_as_early(count, buffer.pointer) {
                self.sizes.entry(buffer.pointer).or_insert((buffer.elem, count));
            }
        }
    }

    /// A new buffer with the elements of `source`.
    pub fn duplicate(&mut self, source: &View) -> View {
        let shape: Vars = source.shape(&mut self.code);
        let copy: View = self.allocate(self.buffers[source.buffer].elem, shape, Site::default());
        self.copy(source, &copy);
        copy
    }

    /// The same for an array that could not be taken over.
    pub fn duplicate_live(&mut self, source: &View) -> View {
        self.note_copy(source, if self.code.nest().is_empty() { Copies::Seldom } else { Copies::EachIteration });
        self.duplicate(source)
    }

    pub fn note_copy(&self, source: &View, how_often: Copies) {
        let buffer = &self.buffers[source.buffer];
        if source.is_whole() && (buffer.is_carried || !buffer.is_allocated) {
            self.setting.copies.set(self.setting.copies.get().max(how_often));
        }
    }

    /// Writes `source` to the same positions of `target`.
    pub fn copy(&mut self, source: &View, target: &View) {
        self.for_each(&[source.clone(), target.clone()], target.own.is_empty(), &mut |shared, elements| {
            let value: Var = shared.load(&elements[0]);
            shared.store(&elements[1], value);
        });
    }

    /// Loops over the first view's shape, and gives `body` that element of each view. `apart` says that the body's
    /// stores go to different places.
    pub fn for_each(&mut self, views: &[View], apart: bool, body: &mut dyn FnMut(&mut Self, &[View])) {
        let Some(&extent) = views[0].shape(&mut self.code).first() else { return body(self, views) };
        let range: Range = self.code.below(extent);
        let (start, index) = (self.mark(), self.code.enter_loop(range, true));
        let parts: Vec<View> = views.iter().map(|view| view.select(&mut self.code, index)).collect();
        self.for_each(&parts, apart, body);
        let repeated: Loop = Loop { independent: apart, ..Loop::plain(index, range, self.code.close(Vec::new())) };
        self.finish_loop(repeated, start, apart, f64::INFINITY);
    }
}
