//! Builds core terms from resolved expressions.

use rustc_hash::FxHashMap;

use super::parse::{Expr, Kind};
use super::resolve::Graph;
use super::scope::{Context, Scopes};
use super::{MEMORY, TERM_LIMIT};
use crate::front::{result_name, stem};
use crate::ir::guard::Guard;
use crate::ir::{Const, Dag, Dim, Function, Id, Op, Output, Param, Prim, Program, Scalar, Sites};
use crate::source::{Result, Source, Span};

pub(super) fn lower(source: &Source, graph: &Graph) -> Result<Program> {
    let integers: Vec<bool> = integer_inputs(graph);
    let mut function: Function = Function::new(stem(source));
    let inputs: FxHashMap<usize, Id> = declare_inputs(source, graph, &integers, &mut function);
    let memories: Vec<Id> = declare_memory(source, graph, &mut function)?.into_iter().collect();
    let mut sites: Sites = Sites::default();
    let mut lowering: Lowering = Lowering {
        nodes: &graph.nodes,
        stores_before: &graph.stores_before,
        scopes: Scopes::new(source, &graph.nodes)?,
        integral: integral_nodes(graph, &integers),
        guard: Guard::new(source, function, Some(&mut sites)),
        inputs,
        memories,
        terms: FxHashMap::default(),
        work: 0,
    };
    let mut results: Vec<Id> = Vec::new();
    for &root in &graph.roots {
        results.extend(lowering.root(root)?);
    }
    let mut function: Function = lowering.guard.function;
    for (position, &term) in results.iter().enumerate() {
        function.outputs.push(Output { name: result_name(position, results.len()), term, into: None });
    }
    if let Some(&term) = lowering.memories.last() {
        function.outputs.push(Output { name: MEMORY.to_owned(), term, into: Some(function.params.len() - 1) });
    }
    Ok(Program { functions: vec![function], sites, notes: Vec::new() })
}

/// For each name, whether it reaches an address or a bound through `Add`, `Sub` and `Mul`.
fn integer_inputs(graph: &Graph) -> Vec<bool> {
    let mut reaches: Vec<bool> = vec![false; graph.nodes.len()];
    let mut integers: Vec<bool> = vec![false; graph.names.len()];
    for (node, Expr { kind, args, .. }) in graph.nodes.iter().enumerate().rev() {
        match kind {
            Kind::Load | Kind::Store | Kind::Iota => reaches[args[0]] = true,
            Kind::Prim(Prim::Add | Prim::Sub | Prim::Mul) if reaches[node] => {
                args.iter().for_each(|&arg| reaches[arg] = true)
            }
            Kind::Name(name) => integers[*name] |= reaches[node],
            _ => {}
        }
    }
    integers
}

/// For each node, whether it can be computed in integers throughout.
fn integral_nodes(graph: &Graph, integers: &[bool]) -> Vec<bool> {
    use Prim::{Abs, Add, Max, Min, Mul, Neg, Sub};
    let mut integral: Vec<bool> = Vec::new();
    for Expr { kind, args, .. } in &graph.nodes {
        integral.push(match kind {
            Kind::Number(_, whole) => whole.is_some(),
            Kind::Name(name) => integers[*name],
            Kind::Prim(Add | Sub | Mul | Neg | Abs | Min | Max) => args.iter().all(|&arg| integral[arg]),
            _ => *kind == Kind::Iota,
        });
    }
    integral
}

/// Declares the inputs in the order in which they first appear, and gives their terms by name.
fn declare_inputs(source: &Source, graph: &Graph, integers: &[bool], function: &mut Function) -> FxHashMap<usize, Id> {
    let name_of = |node: &Expr| if let Kind::Name(name) = node.kind { Some(name) } else { None };
    let mut names: Vec<usize> = graph.nodes.iter().filter_map(name_of).collect();
    names.sort_unstable();
    names.dedup();
    let declare = |name: usize| {
        let Span { start, end } = graph.names[name];
        let elem: Scalar = if integers[name] { Scalar::I64 } else { Scalar::F64 };
        (name, function.declare(Param { name: source.text()[start..end].to_owned(), elem, dims: Vec::new() }))
    };
    names.into_iter().map(declare).collect()
}

fn declare_memory(source: &Source, graph: &Graph, function: &mut Function) -> Result<Option<Id>> {
    if !graph.nodes.iter().any(|node| matches!(node.kind, Kind::Load | Kind::Store)) {
        return Ok(None);
    }
    if function.params.iter().any(|param| param.name == MEMORY) {
        let span: Option<&Span> = graph.names.iter().find(|span| &source.text()[span.start..span.end] == MEMORY);
        let message: String = format!("`{MEMORY}` names the cells, so it cannot also be a number");
        return Err(source.error(span.copied().unwrap_or_default(), message));
    }
    Ok(Some(function.declare(Param { name: MEMORY.to_owned(), elem: Scalar::F64, dims: vec![Dim::Any] })))
}

/// What a node is needed as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Role {
    /// An `f64`.
    Value,
    /// An `i64` without a check of its own.
    Integer,
    /// An `i64` that fails unless the value is whole.
    Address,
    Bound,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Task {
    node: usize,
    role: Role,
    context: Context,
}

struct Lowering<'a> {
    nodes: &'a [Expr],
    stores_before: &'a [usize],
    scopes: Scopes<'a>,
    integral: Vec<bool>,
    guard: Guard<'a>,
    inputs: FxHashMap<usize, Id>,
    /// Memory at the start and after each store so far.
    memories: Vec<Id>,
    terms: FxHashMap<Task, Id>,
    work: usize,
}

impl Lowering<'_> {
    fn task(&self, node: usize, role: Role, context: &Context) -> Task {
        let role: Role = if role != Role::Value && self.integral[node] { Role::Integer } else { role };
        Task { node, role, context: self.scopes.narrow(node, context) }
    }

    /// Lowers one dag, and gives its result unless it stores.
    fn root(&mut self, root: usize) -> Result<Option<Id>> {
        let Expr { kind, args, span } = &self.nodes[root];
        let (owned, context) = self.scopes.enter(root, &Context::default());
        let indices = owned.iter().map(|&generator| self.term(generator, Role::Integer, &context));
        let indices: Vec<Id> = indices.collect::<Result<_>>()?;
        if *kind != Kind::Store {
            if let Some(ragged) = indices.iter().position(|&index| self.guard.dag().free(index).len() > 1) {
                self.guard.span = self.nodes[owned[ragged]].span;
                return Err(self
                    .guard
                    .error("the result has no rectangular shape: this bound depends on another axis"));
            }
            let body: Id = self.term(root, Role::Value, &context)?;
            self.guard.span = *span;
            return self.nest(Op::Build, indices, body).map(Some);
        }
        let address: Id = self.term(args[0], Role::Address, &context)?;
        let value: Id = self.term(args[1], Role::Value, &context)?;
        self.guard.span = *span;
        let address: Id = self.checked(address)?;
        let put: Id = self.guard.plain(Op::Put, &[value, address], "")?;
        let writes: Id = self.nest(Op::Each, indices, put)?;
        let memory: Id = self.guard.plain(Op::Scatter, &[self.memories[self.memories.len() - 1], writes], "")?;
        self.memories.push(memory);
        Ok(None)
    }

    fn term(&mut self, node: usize, role: Role, context: &Context) -> Result<Id> {
        let goal: Task = self.task(node, role, context);
        let mut pending: Vec<(Task, Option<Vec<Task>>)> = vec![(goal.clone(), None)];
        while let Some((task, operands)) = pending.pop() {
            self.guard.span = self.nodes[task.node].span;
            if let Some(operands) = operands {
                let args: Vec<Id> = operands.iter().map(|operand| self.terms[operand]).collect();
                let term: Id = self.combine(&task, args)?;
                self.terms.insert(task, term);
            } else if !self.terms.contains_key(&task) {
                self.work += 1 + task.context.len();
                if self.work > TERM_LIMIT {
                    return Err(self.guard.error(format!("this program expands past the limit of {TERM_LIMIT} terms")));
                }
                let operands: Vec<Task> = self.operands(&task);
                pending.push((task, Some(operands.clone())));
                pending.extend(operands.into_iter().rev().map(|operand| (operand, None)));
            }
        }
        Ok(self.terms[&goal])
    }

    /// Whether a node that is not integral is whole just when its other operand is. That keeps addresses affine.
    fn is_offset(&self, node: usize) -> bool {
        let Expr { kind, args, .. } = &self.nodes[node];
        matches!(kind, Kind::Prim(Prim::Add | Prim::Sub)) && args.iter().any(|&arg| self.integral[arg])
    }

    fn operands(&self, &Task { node, role, ref context }: &Task) -> Vec<Task> {
        let Expr { kind, args, .. } = &self.nodes[node];
        let all = |role: Role| args.iter().map(|&arg| self.task(arg, role, context)).collect();
        match (kind, role) {
            (_, Role::Address | Role::Bound) if !self.is_offset(node) => vec![self.task(node, Role::Value, context)],
            (Kind::Iota, Role::Value) => vec![self.task(node, Role::Integer, context)],
            (Kind::Iota, _) => all(Role::Bound),
            (Kind::Load, _) => all(Role::Address),
            (Kind::Reduce(_), _) => {
                let (owned, inside) = self.scopes.enter(args[0], context);
                let indices = owned.iter().map(|&generator| self.task(generator, Role::Integer, &inside));
                indices.chain([self.task(args[0], Role::Value, &inside)]).collect()
            }
            _ => all(role),
        }
    }

    /// The term for a task, from those for its [`operands`](Self::operands).
    fn combine(&mut self, &Task { node, role, .. }: &Task, mut args: Vec<Id>) -> Result<Id> {
        let converts: bool = matches!(role, Role::Address | Role::Bound) && !self.is_offset(node);
        let dag: &mut Dag = self.guard.dag();
        match (self.nodes[node].kind, role) {
            _ if converts => self.guard.whole_number(args[0], if role == Role::Bound { "bound" } else { "address" }),
            (Kind::Number(_, Some(whole)), Role::Integer) => Ok(dag.number(whole)),
            (Kind::Number(value, _), _) => Ok(dag.value(Const::f64(value))),
            (Kind::Name(name), Role::Integer) => Ok(self.inputs[&name]),
            (Kind::Name(name), _) => Ok(dag.convert(self.inputs[&name], Scalar::F64)),
            (Kind::Iota, Role::Value) => Ok(dag.convert(args[0], Scalar::F64)),
            (Kind::Iota, _) => Ok(dag.index_below(args[0])),
            (Kind::Prim(prim), _) => self.guard.plain(Op::Prim(prim), &args, ""),
            (Kind::Load, _) => {
                let address: Id = self.checked(args[0])?;
                self.guard.plain(Op::Get, &[self.memories[self.stores_before[node]], address], "")
            }
            (Kind::Reduce(prim), _) => {
                let body: Id = args.pop().expect("the body is the last operand");
                self.nest(Op::Reduce(prim), args, body)
            }
            (Kind::Store, _) => unreachable!("a store is only ever a root"),
        }
    }

    fn checked(&mut self, address: Id) -> Result<Id> {
        let dag: &mut Dag = self.guard.dag();
        let args: [Id; 4] = [address, dag.number(0), dag.extent(self.memories[0], 0), dag.number(1)];
        self.guard.plain(Op::Checked, &args, "address")
    }

    /// Binds `indices` around `body`, the first outermost, but each outside those whose bounds depend on it.
    fn nest(&mut self, op: Op, mut indices: Vec<Id>, mut body: Id) -> Result<Id> {
        while !indices.is_empty() {
            let dag: &Dag = self.guard.dag();
            let is_leaf =
                |&index: &Id| indices.iter().all(|&other| other == index || !dag.free(other).contains(&index));
            let index: Id = indices.remove(indices.iter().rposition(is_leaf).expect("bounds form no cycle"));
            body = self.guard.plain(op, &[index, body], "")?;
        }
        Ok(body)
    }
}
