//! Replaces each name by the expression that it stands for in the dag at hand.
//!
//! An expression is resolved once and shared by later dags, until a name in it is set anew or, if it loads, until
//! memory changes.

use smallvec::SmallVec;

use super::TERM_LIMIT;
use super::parse::{Expr, Kind, Statement, Syntax};
use crate::source::{Error, Result, Source, Span};

/// Expressions in which every name is an input. Operands come before their users.
pub(super) struct Graph {
    pub nodes: Vec<Expr>,
    /// For each node, how many stores ran before the first dag that uses it. A `Load` reads that state of memory.
    pub stores_before: Vec<usize>,
    pub roots: Vec<usize>,
    /// Where each name first appears.
    pub names: Vec<Span>,
}

pub(super) fn resolve(source: &Source, syntax: &Syntax) -> Result<Graph> {
    let mut resolver: Resolver = Resolver {
        source,
        syntax,
        graph: Graph { nodes: Vec::new(), stores_before: Vec::new(), roots: Vec::new(), names: syntax.names.clone() },
        states: vec![State::Unresolved; syntax.exprs.len()],
        users: vec![Vec::new(); syntax.exprs.len()],
        bindings: vec![Binding::default(); syntax.names.len()],
        loads: Vec::new(),
        stores: 0,
        steps: 0,
    };
    let mut too_late: Option<Span> = None;
    for statement in &syntax.statements {
        match *statement {
            Statement::Set { name, span, value } => {
                let binding: &Binding = &resolver.bindings[name];
                too_late = too_late.or((binding.value.is_none() && !binding.uses.is_empty()).then_some(span));
                resolver.set(name, span, value)?;
            }
            Statement::Root(root) => {
                too_late = None;
                resolver.root(root)?;
            }
        }
    }
    if let Some(span) = too_late {
        return Err(resolver.about(span, "is set after the last root, so no dag sees this value"));
    }
    if resolver.graph.roots.is_empty() {
        return Err(source.error(Span::default(), "this file holds no dag: a dag ends with an expression, its root"));
    }
    Ok(resolver.graph)
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unresolved,
    Open,
    Node(usize),
}

#[derive(Clone, Default)]
struct Binding {
    value: Option<usize>,
    /// The position of the dag that set it last.
    dag: usize,
    /// The resolved expressions that are this name.
    uses: Vec<usize>,
}

struct Resolver<'a> {
    source: &'a Source,
    syntax: &'a Syntax,
    graph: Graph,
    states: Vec<State>,
    /// For each expression, those that were resolved from it.
    users: Vec<Vec<usize>>,
    bindings: Vec<Binding>,
    /// The loads that were resolved since the last store.
    loads: Vec<usize>,
    stores: usize,
    steps: usize,
}

impl Resolver<'_> {
    fn about(&self, name: Span, cause: &str) -> Error {
        self.source.error(name, format!("`{}` {cause}", &self.source.text()[name.start..name.end]))
    }

    fn set(&mut self, name: usize, span: Span, value: usize) -> Result<()> {
        let dag: usize = self.graph.roots.len();
        let old: Binding =
            std::mem::replace(&mut self.bindings[name], Binding { value: Some(value), dag, uses: Vec::new() });
        if old.value.is_some() && old.dag == dag {
            return Err(self.about(span, "is set twice in one dag"));
        }
        self.forget(old.uses);
        Ok(())
    }

    /// Marks these expressions, and all that were resolved from them, as unresolved.
    fn forget(&mut self, mut stale: Vec<usize>) {
        while let Some(expr) = stale.pop() {
            self.states[expr] = State::Unresolved;
            stale.append(&mut self.users[expr]);
        }
    }

    fn root(&mut self, root: usize) -> Result<()> {
        let mut pending: Vec<(usize, bool)> = vec![(root, false)];
        while let Some((expr, expanded)) = pending.pop() {
            if expanded {
                self.states[expr] = State::Node(self.finish(expr)?);
            } else if self.states[expr] == State::Unresolved {
                self.states[expr] = State::Open;
                pending.push((expr, true));
                for operand in self.operands(expr).into_iter().rev() {
                    // Only a name leads back to an open expression.
                    if self.states[operand] == State::Open {
                        return Err(self.about(self.syntax.exprs[expr].span, "is defined by itself, in a cycle"));
                    }
                    pending.push((operand, false));
                }
            }
        }
        let node: usize = self.node(root);
        self.graph.roots.push(node);
        if self.graph.nodes[node].kind == Kind::Store {
            self.stores += 1;
            let loads: Vec<usize> = std::mem::take(&mut self.loads);
            self.forget(loads);
        }
        Ok(())
    }

    fn operands(&self, expr: usize) -> SmallVec<[usize; 2]> {
        match &self.syntax.exprs[expr] {
            Expr { kind: Kind::Name(name), .. } => self.bindings[*name].value.into_iter().collect(),
            Expr { args, .. } => args.clone(),
        }
    }

    fn node(&self, expr: usize) -> usize {
        match self.states[expr] {
            State::Node(node) => node,
            _ => unreachable!("operands are resolved before their users"),
        }
    }

    /// The node for an expression whose operands are resolved.
    fn finish(&mut self, expr: usize) -> Result<usize> {
        let Expr { kind, span, .. } = self.syntax.exprs[expr];
        self.steps += 1;
        if self.steps > TERM_LIMIT {
            return Err(self.source.error(span, format!("this program expands past the limit of {TERM_LIMIT} terms")));
        }
        let operands: SmallVec<[usize; 2]> = self.operands(expr);
        operands.iter().for_each(|&operand| self.users[operand].push(expr));
        match kind {
            Kind::Name(name) => self.bindings[name].uses.push(expr),
            Kind::Load => self.loads.push(expr),
            _ => {}
        }
        if let (Kind::Name(_), &[value]) = (kind, &operands[..]) {
            return Ok(self.node(value));
        }
        if let Some(&store) = operands.iter().find(|&&operand| self.graph.nodes[self.node(operand)].kind == Kind::Store)
        {
            return Err(self.source.error(self.syntax.exprs[store].span, "a `Store` can only be the root of a dag"));
        }
        self.graph.nodes.push(Expr { kind, args: operands.iter().map(|&operand| self.node(operand)).collect(), span });
        self.graph.stores_before.push(self.stores);
        Ok(self.graph.nodes.len() - 1)
    }
}
