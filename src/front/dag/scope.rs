//! Which scope owns each generator.
//!
//! A `Reduce` owns the generators that it reaches directly and that no scope around it owns, so what an expression
//! means depends on where it is used. A [`Context`] keeps only as much of that place as can matter to the expression,
//! which lets all other uses share one term.

use std::ops::Range;
use std::rc::Rc;

use super::parse::{Expr, Kind};
use crate::ir::LOOP_LIMIT;
use crate::source::{Result, Source};

/// The generators that the enclosing scopes own, outermost scope first. No scope in it is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Context(Vec<Vec<usize>>);

pub(super) struct Scopes<'a> {
    nodes: &'a [Expr],
    /// For each node, the generators that it reaches without passing through a `Reduce`, in order of first use.
    direct: Vec<Rc<[usize]>>,
    /// For each node, a stretch of the source that holds every generator whose owner can matter to it.
    contested: Vec<Range<usize>>,
}

impl<'a> Scopes<'a> {
    pub fn new(source: &Source, nodes: &'a [Expr]) -> Result<Scopes<'a>> {
        let mut scopes: Scopes = Scopes { nodes, direct: Vec::new(), contested: Vec::new() };
        for (node, Expr { kind, args, span }) in nodes.iter().enumerate() {
            let mut direct: Vec<usize> = Vec::new();
            for &generator in args.iter().flat_map(|&arg| scopes.direct[arg].iter()) {
                if !direct.contains(&generator) {
                    direct.push(generator);
                }
            }
            let mut contested: Range<usize> = args.iter().map(|&arg| scopes.contested[arg].clone()).fold(0..0, hull);
            match kind {
                Kind::Reduce(_) => {
                    contested = direct.drain(..).map(|generator| scopes.place(generator)).fold(contested, hull)
                }
                Kind::Iota => {
                    direct.push(node);
                    // A `Reduce` in the bound lies in the scope of this generator's owner.
                    contested = if contested.is_empty() { contested } else { hull(contested, scopes.place(node)) };
                }
                _ => {}
            }
            if direct.len() > LOOP_LIMIT {
                return Err(
                    source.error(*span, format!("this is past the limit of {LOOP_LIMIT} generators in one scope"))
                );
            }
            scopes.direct.push(direct.into());
            scopes.contested.push(contested);
        }
        Ok(scopes)
    }

    fn place(&self, generator: usize) -> Range<usize> {
        let start: usize = self.nodes[generator].span.start;
        start..start + 1
    }

    /// The generators that a scope with this body owns, and the context inside it.
    pub fn enter(&self, body: usize, around: &Context) -> (Vec<usize>, Context) {
        let is_free = |generator: &usize| !around.0.iter().any(|scope| scope.contains(generator));
        let owned: Vec<usize> = self.direct[body].iter().copied().filter(is_free).collect();
        let mut inside: Context = around.clone();
        inside.0.extend((!owned.is_empty()).then(|| owned.clone()));
        (owned, inside)
    }

    /// As much of `context` as can matter to `node`.
    pub fn narrow(&self, node: usize, context: &Context) -> Context {
        let owner: Option<usize> = context.0.iter().position(|scope| scope.contains(&node));
        let visible: &[Vec<usize>] = &context.0[..owner.map_or(context.0.len(), |owner| owner + 1)];
        let matters = |generator: &usize| self.contested[node].contains(&self.place(*generator).start);
        let scopes = visible.iter().map(|scope| scope.iter().copied().filter(matters).collect::<Vec<usize>>());
        Context(scopes.filter(|scope| !scope.is_empty()).collect())
    }
}

impl Context {
    pub fn len(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }
}

fn hull(a: Range<usize>, b: Range<usize>) -> Range<usize> {
    match (a.is_empty(), b.is_empty()) {
        (true, _) => b,
        (_, true) => a,
        _ => a.start.min(b.start)..a.end.max(b.end),
    }
}
