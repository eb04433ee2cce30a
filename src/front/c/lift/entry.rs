//! The function's parameters and results, and the test of its arguments.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Poly;
use super::access::Reach;
use super::terms::Terms;
use super::{Demands, Lifted, Lifter, Memory};
use crate::front::Request;
use crate::ir::plain::{Array, Axis, Input, Origin, Plain, Stmt};
use crate::ir::typing::Known;
use crate::ir::{
    Const, Dim, ELEMENT_LIMIT, Function, Id, Node, Op, Output, Param, Prim, Program, Scalar, Site, Sites, Tensor,
};
use crate::source::{Error, Location, Result};

/// `compares_arrays` says that the statements depend on where different arrays lie.
pub(in crate::front::c) fn lift(
    plain: Plain,
    mut sites: Sites,
    request: &Request,
    location: Location,
    compares_arrays: bool,
) -> Result<Program> {
    let message: &str = "an index is out of range, or an array does not have the shape that is declared";
    let (site, scratch): (Site, Vec<usize>) =
        (sites.add(location.clone(), message), scratch_arrays(&plain, &request.c.scratch)?);
    let mut lifter: Lifter = Lifter {
        plain: &plain,
        sites: &sites,
        math: request.c.math,
        terms: Terms::new(request.c.math),
        variables: Vec::new(),
        memory: vec![Memory::default(); plain.arrays.len()],
        nest: Vec::new(),
        frames: Vec::new(),
        sequential: 0,
        demands: Demands::default(),
        exact: Default::default(),
        obstacles: Default::default(),
        strides: Default::default(),
        notes: Default::default(),
    };
    let mut function: Function = Function::new(&plain.name);
    let run = |lifter: &mut Lifter, function: &mut Function| {
        lifter.enter(function, request, &scratch)?;
        let start: Vec<Id> = lifter.memory.iter().map(|memory| memory.value).collect();
        lifter.block(&plain.body).map(|()| start)
    };
    let start: Vec<Id> = run(&mut lifter, &mut function).map_err(|obstacle| Error::internal(obstacle.reason))?;
    function.outputs = lifter.outputs(&start, &scratch);
    let (axes, for_pointers, fits_copies) = lifter.input_axes();
    let tests: Vec<Id> = lifter.tests();
    let (fits, yes) = (lifter.terms.all(tests.iter().copied()), lifter.terms.truth(true));
    let required = |(k, test): (usize, Id)| Output {
        name: format!("test{k}"),
        term: lifter.terms.add_at(Op::Require, &[test, yes], site),
        into: None,
    };
    let outputs: Vec<Output> = tests.into_iter().enumerate().map(required).collect();
    let hindrance: Option<String> = match lifter.unbounded(&axes) {
        Some(name) => Some(format!("nothing tells how far `{name}` reaches; if it is only read, `restrict` will do")),
        None if compares_arrays => Some("it compares pointers into different arrays".to_owned()),
        None if lifter.demands.divides_rows => Some("a pointer in it may cross the rows of its array".to_owned()),
        None if [fits, for_pointers].iter().any(|&test| lifter.terms.is(test, false)) => {
            Some("a position in it may be negative, or past an extent that is declared".to_owned())
        }
        None => None,
    };
    let fits_pointers: Option<Id> = hindrance.is_none().then_some(for_pointers);

    let mut notes: Vec<(Location, String)> = lifter.notes.into_values().collect();
    notes.sort_by(|a, b| (a.0.source.name(), a.0.span.start, &a.1).cmp(&(b.0.source.name(), b.0.span.start, &b.1)));
    notes.dedup_by(|a, b| a.0.span == b.0.span && a.1 == b.1);
    notes.iter_mut().for_each(|(_, reason)| *reason = format!("this loop stays sequential: {reason}"));
    notes.extend(
        hindrance.map(|reason| (location, format!("an object cannot use this function's terms as a whole: {reason}"))),
    );
    function.dag = lifter.terms.dag;
    let sizes: Arc<Function> = Arc::new(Function { outputs, tables: Vec::new(), ..function.clone() });
    function.precondition = (!sizes.outputs.is_empty()).then(|| sizes.clone());
    let fixed: Vec<Option<Tensor>> = vec![None; plain.inputs.len()];
    function.origin = Some(Arc::new(Origin {
        plain: Arc::new(plain),
        sizes,
        fits,
        fits_pointers,
        fits_copies,
        axes,
        fixed,
        scratch,
    }));
    Ok(Program { functions: vec![function], sites, notes })
}

fn scratch_arrays(plain: &Plain, names: &[String]) -> Result<Vec<usize>> {
    let arrays =
        || plain.inputs.iter().filter_map(|input| if let Input::Array(array) = input { Some(*array) } else { None });
    let find = |name: &String| {
        arrays().find(|&array| plain.arrays[array].name == *name).ok_or_else(|| {
            Error::input(format!("`--scratch` names `{name}`, but `{}` has no such array parameter", plain.name))
                .suggest(name, arrays().map(|array| &plain.arrays[array].name))
        })
    };
    names.iter().map(find).collect()
}

impl Lifter<'_> {
    fn enter(&mut self, function: &mut Function, request: &Request, scratch: &[usize]) -> Lifted<()> {
        let plain: &Plain = self.plain;
        self.variables = plain.variables.iter().map(|variable| self.terms.value(Const::int(variable.ty, 0))).collect();
        for (position, &input) in plain.inputs.iter().enumerate() {
            let (name, elem, rank): (&String, Scalar, usize) = match input {
                Input::Variable(variable) => (&plain.variables[variable].name, plain.variables[variable].ty, 0),
                Input::Array(array) => {
                    (&plain.arrays[array].name, plain.arrays[array].elem, plain.arrays[array].extents.len())
                }
            };
            function.params.push(Param { name: name.clone(), elem, dims: vec![Dim::Any; rank] });
            let param: Id = self.terms.add(Op::Param(position as u32, function.params[position].ty()), &[]);
            match input {
                Input::Variable(variable) => self.variables[variable] = param,
                Input::Array(array) => {
                    let given = request.arguments.iter().find(|argument| argument.name == *name);
                    self.admit(array, param, given.and_then(|argument| argument.shape.as_deref()))?;
                    self.memory[array].is_temporary = scratch.contains(&array);
                }
            }
        }
        for (array, table) in
            plain.arrays.iter().enumerate().filter_map(|(array, Array { table, .. })| Some((array, table.clone()?)))
        {
            let mut args: Vec<Id> = vec![self.terms.add(Op::Table(function.tables.len() as u32, table.ty()), &[])];
            args.extend(table.shape().iter().map(|&extent| self.terms.number(extent as i64)));
            let (extents, value) = (args[1..].to_vec(), self.terms.add(Op::Shaped, &args));
            self.memory[array] =
                Memory { value, declared: extents.iter().copied().map(Some).collect(), extents, is_temporary: true };
            function.tables.push(table);
        }
        Ok(())
    }

    /// An array parameter has the extents that are declared, but for a constant number of rows, which callers often
    /// fall short of, and constants that the given `shape` contradicts.
    fn admit(&mut self, array: usize, param: Id, shape: Option<&[usize]>) -> Lifted<()> {
        let (mut declared, mut extents): (Vec<Option<Id>>, Vec<Id>) = (self.declared(array)?, Vec::new());
        for (axis, stated) in declared.iter_mut().enumerate() {
            let (own, fixed) =
                (self.terms.add(Op::Extent(axis as u32), &[param]), stated.and_then(|extent| self.terms.int(extent)));
            let given: Option<&usize> = shape.and_then(|shape| shape.get(axis));
            stated.take_if(|_| fixed.zip(given).is_some_and(|(fixed, &given)| fixed != given as i64));
            extents.push(stated.filter(|_| axis > 0 || fixed.is_none()).unwrap_or(own));
            if extents[axis] != own {
                let (length, agrees): (Poly, Id) =
                    (self.terms.poly(extents[axis]), self.terms.apply(Prim::Eq, &[own, extents[axis]]));
                self.bound_inputs(&length);
                let is_positive: Id = self.terms.nonnegative(&length.offset(-1));
                self.demands.needed.extend([is_positive, agrees]);
                self.suppose(length.offset(-1));
            }
        }
        let value: Id = self.terms.add(Op::Shaped, &[&[param], &extents[..]].concat());
        self.memory[array] = Memory { value, extents, declared, is_temporary: false };
        Ok(())
    }

    fn input_arrays(&self) -> Vec<(usize, usize)> {
        let array = |(position, input): (usize, &Input)| {
            if let Input::Array(array) = input { Some((position, *array)) } else { None }
        };
        self.plain.inputs.iter().enumerate().filter_map(array).collect()
    }

    /// `start` has the value that each array began with.
    fn outputs(&mut self, start: &[Id], scratch: &[usize]) -> Vec<Output> {
        let (written, mut arrays) = (Stmt::written(&self.plain.body), self.input_arrays());
        arrays.retain(|(_, array)| written.contains(array));
        let result: Option<Id> = self.plain.result.map(|result| self.variables[result]);
        // Scratch memory stays a result where the others need it changed in place.
        let mut kept: Vec<usize> = written.iter().copied().filter(|array| !scratch.contains(array)).collect();
        loop {
            let roots =
                arrays.iter().filter(|(_, array)| kept.contains(array)).map(|&(_, array)| self.memory[array].value);
            let users =
                self.terms.reachable(roots.chain(result)).into_iter().filter(|&user| self.terms[user].op != Op::Get);
            let changed: Vec<Id> = users.flat_map(|user| self.terms[user].args.clone()).collect();
            match arrays.iter().find(|(_, array)| !kept.contains(array) && changed.contains(&start[*array])) {
                Some(&(_, array)) => kept.push(array),
                None => break,
            }
        }
        let output = |&(position, array): &(usize, usize)| Output {
            name: self.plain.arrays[array].name.clone(),
            term: self.memory[array].value,
            into: Some(position),
        };
        let arrays: Vec<Output> = arrays.iter().filter(|(_, array)| kept.contains(array)).map(output).collect();
        let name: &str = if arrays.iter().any(|output| output.name == "result") { "return" } else { "result" };
        result.map(|term| Output { name: name.to_owned(), term, into: None }).into_iter().chain(arrays).collect()
    }

    /// The test and the value of `test ? value : 0`, or else no test and the whole.
    fn ungated(&mut self, term: Id) -> (Option<Id>, Poly) {
        let Node { op, args, .. } = &self.terms[term];
        let is_gated: bool = *op == Op::If && self.terms.int(args[2]) == Some(0);
        let (test, value): (Option<Id>, Id) = if is_gated { (Some(args[0]), args[1]) } else { (None, term) };
        (test, self.terms.poly(value))
    }

    fn greatest(&mut self, values: impl IntoIterator<Item = Id>) -> Id {
        // Of those that differ by a constant under one test, as a stencil's do, only the highest counts.
        let mut highest: BTreeMap<(Option<Id>, Poly), (i128, Id)> = BTreeMap::new();
        for value in values {
            let (test, end): (Option<Id>, Poly) = self.ungated(value);
            let known = highest.entry((test, end.offset(-end.constant()))).or_insert((end.constant(), value));
            *known = (end.constant(), value).max(*known);
        }
        self.terms.combine(Prim::Max, highest.into_values().map(|(_, value)| value), Const::index(0))
    }

    /// The extents of each input, what bare pointers must meet, and what copies need.
    fn input_axes(&mut self) -> (Vec<Vec<Axis>>, Id, Id) {
        let written: Vec<usize> = Stmt::written(&self.plain.body);
        let (mut axes, mut copies) = (vec![Vec::new(); self.plain.inputs.len()], Vec::new());
        for (position, array) in self.input_arrays() {
            let memory: Memory = self.memory[array].clone();
            for (axis, &declared) in memory.declared.iter().enumerate() {
                if memory.is_promised(axis) {
                    axes[position].push(Axis { declared, reach: None, assumed: declared });
                    continue;
                }
                let reaches: Vec<Reach> = self
                    .demands
                    .reaches
                    .iter()
                    .copied()
                    .filter(|reach| (reach.array, reach.axis) == (array, axis))
                    .collect();
                let firm: Id =
                    self.greatest(reaches.iter().filter(|reach| reach.is_firm).filter_map(|reach| reach.end));
                let promised: Option<Id> = declared.filter(|_| axis > 0 || memory.is_temporary);
                let used = || reaches.iter().filter_map(|reach| reach.used);
                let exists: Id = self.greatest(used().chain(promised));
                let ends: Option<Vec<Id>> = reaches.iter().map(|reach| reach.end).collect();
                let reach: Option<Id> = ends.map(|ends| self.greatest(ends));
                let assumed: Option<Id> = match memory.is_open(axis) {
                    true => {
                        reach.or_else(|| Some(self.greatest(reaches.iter().filter_map(|it| it.end).chain([promised?]))))
                    }
                    false => declared,
                };
                // Firm positions may be read where C would not read them, and a copy touches every element.
                let limit: Id = self.terms.number(ELEMENT_LIMIT);
                self.demands.for_pointers.push(self.terms.apply(Prim::Le, &[firm, exists]));
                self.demands.for_pointers.extend(assumed.map(|end| self.terms.apply(Prim::Lt, &[end, limit])));
                let whole: Option<Id> = assumed.filter(|_| written.contains(&array));
                copies.extend(whole.map(|end| self.terms.apply(Prim::Le, &[end, exists])));
                if let Some(extent) = declared.filter(|_| !memory.is_open(axis)) {
                    // Any use that reaches the declared end shows that all rows exist, wherever its loops run.
                    let is_whole: bool = used().any(|end| self.ungated(end).1 == self.terms.poly(extent));
                    let is_bounded: Id = self.terms.truth(reach.is_some());
                    self.demands.for_pointers.push(is_bounded);
                    self.demands.for_pointers.extend(is_whole.then(|| self.terms.apply(Prim::Le, &[extent, exists])));
                    axes[position].push(Axis { declared, reach: None, assumed });
                    continue;
                }
                if self.terms.int(firm) != Some(0) {
                    self.demands.needed.push(self.terms.apply(Prim::Le, &[firm, memory.extents[axis]]));
                }
                axes[position].push(Axis { declared, reach, assumed });
            }
        }
        let tests: Vec<Id> = std::mem::take(&mut self.demands.for_pointers);
        (axes, self.terms.all(tests), self.terms.all(copies))
    }

    /// The name of an array of unknown reach that is written, or could overlap one that is.
    fn unbounded(&self, axes: &[Vec<Axis>]) -> Option<&str> {
        let (written, arrays): (Vec<usize>, &[Array]) = (Stmt::written(&self.plain.body), &self.plain.arrays);
        // C lets one object be accessed as two types only if they differ in sign, or one is a character type.
        let may_alias = |a: &Array, b: &Array| {
            let [x, y] = [a, b].map(|array| (array.elem.is_float(), array.elem.bytes()));
            !a.is_restrict && !b.is_restrict && (self.plain.aliases_across_types || x == y || x.1 == 1 || y.1 == 1)
        };
        let is_open = |&(position, array): &(usize, usize)| {
            axes[position][0].assumed.is_none()
                && written.iter().any(|&other| other == array || may_alias(&arrays[array], &arrays[other]))
        };
        self.input_arrays().into_iter().find(is_open).map(|(_, array)| arrays[array].name.as_str())
    }

    /// All that the terms rest on, each once.
    fn tests(&mut self) -> Vec<Id> {
        let mut tests: Vec<Id> = self.demands.facts.iter().map(|fact| self.terms.nonnegative(fact)).collect();
        tests.extend(&self.demands.needed);
        tests.sort_unstable();
        tests.dedup();
        tests.retain(|&test| !self.terms.is(test, true));
        tests
    }
}
