//! Which cores are inlined where they are called.
//!
//! A core stays a function if it closes a cycle of calls, or if copies of it would be large or nest too deeply. So
//! inlining ends, and makes a program longer by at most a constant factor.

use rustc_hash::{FxHashMap, FxHashSet};

use super::file::File;
use crate::source::sexp::Sexp;

/// The most forms in a core, with all that is inlined in it, that is copied to more than one place.
const COPY_LIMIT: usize = 4_096;
/// The deepest nesting in a core that is inlined.
const NESTING_LIMIT: usize = 1_000;

#[derive(Default)]
struct Outline {
    size: usize,
    depth: usize,
    /// The core of each call.
    callees: Vec<usize>,
}

impl Outline {
    fn of<'a>(file: &File, forms: impl IntoIterator<Item = &'a Sexp>) -> Outline {
        let mut outline: Outline = Outline::default();
        let mut pending: Vec<(&Sexp, usize)> = forms.into_iter().map(|form| (form, 1)).collect();
        while let Some((form, depth)) = pending.pop() {
            outline.size += 1;
            outline.depth = outline.depth.max(depth);
            outline.callees.extend(form.call().and_then(|(head, _)| file.callable.get(head)));
            pending.extend(form.list().unwrap_or_default().iter().map(|item| (item, depth + 1)));
        }
        outline
    }
}

/// The cores to inline, among those that `roots` call directly or not.
pub(super) fn inlined(file: &File, roots: &[&Sexp]) -> FxHashSet<usize> {
    let mut outlines: FxHashMap<usize, Outline> = FxHashMap::default();
    let mut calls: FxHashMap<usize, usize> = FxHashMap::default();
    let (mut open, mut recursive): (FxHashSet<usize>, FxHashSet<usize>) = Default::default();
    let mut callees_first: Vec<usize> = Vec::new();
    let mut pending: Vec<(usize, bool)> =
        Outline::of(file, roots.iter().copied()).callees.into_iter().map(|core| (core, false)).collect();
    while let Some((core, expanded)) = pending.pop() {
        if expanded {
            open.remove(&core);
            callees_first.push(core);
            continue;
        }
        *calls.entry(core).or_default() += 1;
        recursive.extend(open.get(&core));
        outlines.entry(core).or_insert_with(|| {
            let outline: Outline = Outline::of(file, file.core(core).map(|core| core.body));
            open.insert(core);
            pending.push((core, true));
            pending.extend(outline.callees.iter().map(|&callee| (callee, false)));
            outline
        });
    }
    let mut inlined: FxHashMap<usize, (usize, usize)> = FxHashMap::default();
    for core in callees_first {
        let outline: &Outline = &outlines[&core];
        let inside = || outline.callees.iter().filter_map(|callee| inlined.get(callee));
        let size: usize = outline.size + inside().map(|(size, _)| size).sum::<usize>();
        let depth: usize = outline.depth + inside().map(|&(_, depth)| depth).max().unwrap_or(0);
        if !recursive.contains(&core) && depth <= NESTING_LIMIT && (size <= COPY_LIMIT || calls[&core] == 1) {
            inlined.insert(core, (size, depth));
        }
    }
    inlined.into_keys().collect()
}
