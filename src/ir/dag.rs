//! A hash-consed, type-checked dag of terms.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::typing::{self, Known, Shape};
use super::{Const, Extent, Id, Node, Op, Prim, Scalar, Site, Type};

/// Terms in the order in which they were added, so operands come before their users.
///
/// A term means the same wherever it is used: it is evaluated on demand, for the current values of its free indices.
#[derive(Clone, Debug, Default)]
pub(crate) struct Dag {
    entries: Vec<Entry>,
    ids: FxHashMap<Node, Id>,
    indices: u32,
}

#[derive(Clone, Debug)]
struct Entry {
    node: Node,
    ty: Type,
    shape: Option<Shape>,
    /// Sorted.
    free: SmallVec<[Id; 4]>,
}

impl std::ops::Index<Id> for Dag {
    type Output = Node;

    fn index(&self, id: Id) -> &Node {
        &self.entry(id).node
    }
}

impl Dag {
    fn entry(&self, id: Id) -> &Entry {
        &self.entries[usize::from(id)]
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The indices that `id` mentions and does not bind, with those that their bounds mention.
    pub fn free(&self, id: Id) -> &[Id] {
        &self.entry(id).free
    }

    /// Adds a node, or says why it is ill typed or past a limit.
    pub fn try_add(&mut self, node: Node) -> Result<Id, String> {
        if let Some(&id) = self.ids.get(&node) {
            return Ok(id);
        }
        let ty: Type = typing::check(&node, self)?;
        let id: Id = Id::from(self.len());
        let binder: usize = node.op.binder().unwrap_or(usize::MAX);
        let mut free: SmallVec<[Id; 4]> = SmallVec::new();
        for (k, &arg) in node.args.iter().enumerate() {
            free.extend(self.free(arg).iter().copied().filter(|&index| k < binder || index != node.args[binder]));
        }
        if matches!(node.op, Op::Index(_)) {
            free.push(id);
        }
        free.sort_unstable();
        free.dedup();
        self.ids.insert(node.clone(), id);
        self.entries.push(Entry { shape: typing::shape(&node, ty, self), node, ty, free });
        Ok(id)
    }

    /// Adds a node that the caller knows to be well typed. Forms that can pass a limit go through [`Dag::try_add`].
    pub fn add(&mut self, op: Op, args: &[Id]) -> Id {
        self.add_at(op, args, Site::default())
    }

    pub fn add_at(&mut self, op: Op, args: &[Id], site: Site) -> Id {
        self.try_add(Node::new(op, args).at(site)).unwrap_or_else(|cause| panic!("ill-typed term: {cause}"))
    }

    pub fn value(&mut self, value: Const) -> Id {
        self.add(Op::Const(value), &[])
    }

    /// An `i64` constant.
    pub fn number(&mut self, value: i64) -> Id {
        self.value(Const::index(value))
    }

    pub fn prim(&mut self, prim: Prim, args: &[Id]) -> Id {
        self.add(Op::Prim(prim), args)
    }

    /// `x` as a `to`.
    pub fn convert(&mut self, x: Id, to: Scalar) -> Id {
        if self.ty(x) == Type::Scalar(to) { x } else { self.add(Op::Convert(to), &[x]) }
    }

    /// The operator of an index that differs from every other.
    pub fn fresh_index(&mut self) -> Op {
        self.indices += 1;
        Op::Index(self.indices)
    }

    /// A new index from 0 up to `extent`.
    pub fn index_below(&mut self, extent: Id) -> Id {
        let (op, zero, one) = (self.fresh_index(), self.number(0), self.number(1));
        self.add(op, &[zero, extent, one])
    }

    /// `at`, failing unless `0 <= at < extent`.
    pub fn checked(&mut self, at: Id, extent: Id, site: Site) -> Id {
        let (zero, one) = (self.number(0), self.number(1));
        self.add_at(Op::Checked, &[at, zero, extent, one], site)
    }

    /// `writes` if `test` holds, and else none.
    pub fn when(&mut self, test: Id, writes: Id) -> Id {
        let skip: Id = self.add(Op::Skip(self.ty(writes)), &[]);
        self.add(Op::If, &[test, writes, skip])
    }

    /// A term for the extent of one axis, which avoids evaluating the array where its shape is known.
    pub fn extent(&mut self, array: Id, axis: usize) -> Id {
        match self.shape(array).map(|shape| shape[axis]) {
            Some(Extent::Fixed(extent)) => self.number(extent),
            Some(Extent::Term(term)) if matches!(self[term].op, Op::Extent(_)) => term,
            Some(Extent::Term(term)) => {
                let zero: Id = self.number(0);
                self.prim(Prim::Max, &[term, zero])
            }
            None => self.add(Op::Extent(axis as u32), &[array]),
        }
    }

    /// `array` with a known shape: its own extents, if no better ones are known.
    pub fn shaped(&mut self, array: Id) -> Id {
        if self.shape(array).is_some() {
            return array;
        }
        let mut args: Vec<Id> = vec![array];
        args.extend((0..self.ty(array).rank()).map(|axis| self.extent(array, axis)));
        self.add(Op::Shaped, &args)
    }

    /// The terms that `roots` reach, operands first.
    pub fn reachable(&self, roots: impl IntoIterator<Item = Id>) -> Vec<Id> {
        let mut live: Vec<bool> = vec![false; self.len()];
        roots.into_iter().for_each(|root| live[usize::from(root)] = true);
        for at in (0..self.len()).rev() {
            if live[at] {
                self.entries[at].node.args.iter().for_each(|&arg| live[usize::from(arg)] = true);
            }
        }
        (0..self.len()).filter(|&at| live[at]).map(Id::from).collect()
    }
}

impl Known for Dag {
    fn ty(&self, id: Id) -> Type {
        self.entry(id).ty
    }

    fn constant(&self, id: Id) -> Option<Const> {
        match self[id].op {
            Op::Const(value) => Some(value),
            _ => None,
        }
    }

    fn range(&self, id: Id) -> Option<[Id; 3]> {
        matches!(self[id].op, Op::Index(_)).then(|| self[id].range())
    }

    fn shape(&self, id: Id) -> Option<Shape> {
        self.entry(id).shape.clone()
    }

    fn mentions(&self, id: Id, index: Id) -> bool {
        self.free(id).contains(&index)
    }
}
