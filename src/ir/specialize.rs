//! Puts what is known of a function's inputs into its terms. The rules then do the partial evaluation.

use super::plain::Origin;
use super::{Dim, Function, Id, Node, Op, Output, Param, Tensor};

/// What is known of one parameter.
#[derive(Clone, Debug, Default)]
pub(crate) enum Binding {
    #[default]
    Unknown,
    /// The extents that are known.
    Shape(Vec<Option<usize>>),
    /// The parameter leaves the signature.
    Value(Tensor),
}

impl Binding {
    fn extent(&self, axis: usize) -> Option<usize> {
        match self {
            Binding::Unknown => None,
            Binding::Shape(extents) => extents[axis],
            Binding::Value(value) => Some(value.shape()[axis]),
        }
    }
}

impl Function {
    /// This function under one binding for each parameter. The bindings fit the signature and one another.
    pub fn specialized(&self, bindings: &[Binding]) -> Function {
        let extent_named = |wanted: &Dim| {
            let known = |(param, binding): (&Param, &Binding)| {
                param
                    .dims
                    .iter()
                    .enumerate()
                    .filter(|(_, dim)| *dim == wanted)
                    .find_map(|(axis, _)| binding.extent(axis))
            };
            self.params.iter().zip(bindings).find_map(known).filter(|_| matches!(wanted, Dim::Named(_)))
        };
        let mut result: Function = Function { tables: self.tables.clone(), ..Function::new(&self.name) };
        let mut positions: Vec<Option<usize>> = Vec::new();
        let mut dims: Vec<Vec<Dim>> = Vec::new();
        for (param, binding) in self.params.iter().zip(bindings) {
            let known = |(axis, dim): (usize, &Dim)| {
                binding
                    .extent(axis)
                    .or_else(|| extent_named(dim))
                    .map_or(dim.clone(), |extent| Dim::Fixed(extent as i64))
            };
            let param: Param = Param { dims: param.dims.iter().enumerate().map(known).collect(), ..param.clone() };
            dims.push(param.dims.clone());
            positions.push((!matches!(binding, Binding::Value(_))).then(|| {
                result.params.push(param);
                result.params.len() - 1
            }));
        }
        let mut copies: Vec<Id> = vec![Id::default(); self.dag.len()];
        for id in self.dag.reachable(self.roots()) {
            let node: &Node = &self.dag[id];
            let measured: Option<&Dim> = match (node.op, node.args.first().map(|&array| self.dag[array].op)) {
                (Op::Extent(axis), Some(Op::Param(position, _))) => Some(&dims[position as usize][axis as usize]),
                _ => None,
            };
            copies[usize::from(id)] = match (node.op, measured) {
                (_, Some(Dim::Fixed(extent))) => result.dag.number(*extent),
                (Op::Param(position, ty), _) => match (&bindings[position as usize], positions[position as usize]) {
                    (Binding::Value(value), _) => result.literal(value),
                    (_, position) => result.dag.add(Op::Param(position.unwrap_or_default() as u32, ty), &[]),
                },
                (op, _) => {
                    let op: Op = if matches!(op, Op::Index(_)) { result.dag.fresh_index() } else { op };
                    let args: Vec<Id> = node.args.iter().map(|&arg| copies[usize::from(arg)]).collect();
                    result.dag.add_at(op, &args, node.site)
                }
            };
        }
        let copy = |output: &Output| Output {
            name: output.name.clone(),
            term: copies[usize::from(output.term)],
            into: output.into.and_then(|position| positions[position]),
        };
        result.outputs = self.outputs.iter().map(copy).collect();
        result.precondition = self.precondition.as_ref().map(|precondition| precondition.specialized(bindings).into());
        result.origin = self.origin.as_deref().map(|origin| {
            let mut fixed: Vec<Option<Tensor>> = origin.fixed.clone();
            for (input, binding) in origin.open().zip(bindings) {
                fixed[input] = if let Binding::Value(value) = binding { Some(value.clone()) } else { None };
            }
            Origin { fixed, ..origin.clone() }.into()
        });
        result
    }
}
