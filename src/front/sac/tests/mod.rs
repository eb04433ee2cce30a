//! Programs run in the reference interpreter, both as they are read and after a trip through `.core` text.

mod control;
mod library;
mod mistakes;
mod mutants;
mod terms;
mod withloops;

use crate::front::{Argument, Request};
use crate::ir::{self, Program, Tensor, interpret};
use crate::runtime::arguments;
use crate::source::{Result, Source};

/// `arguments` are `name=value` with spaces between them.
fn read(text: &str, arguments: &str) -> Result<(Program, Vec<Tensor>)> {
    let pairs = arguments.split_whitespace().map(|pair| pair.split_once('=').unwrap());
    let given: Vec<_> = pairs.map(|(name, value)| (name, arguments::read(name, value).unwrap())).collect();
    let argument = |(name, given): &(&str, arguments::Given)| {
        let dims = vec![ir::Dim::Any; given.shape().len()];
        let value = given.convert(&ir::Param { name: String::new(), elem: ir::Scalar::F64, dims }).ok();
        let shape = value.as_ref().map(|value| value.shape().to_vec());
        Argument { name: name.to_string(), elem: None, rank: given.shape().len(), shape, value }
    };
    let request = Request { arguments: given.iter().map(argument).collect(), ..Request::default() };
    let source = Source::new("t.sac", text);
    let worker = std::thread::Builder::new().stack_size(512 << 20).spawn(move || super::read(&source, &request));
    let program = worker.unwrap().join().unwrap_or_else(|_| panic!("{text}"))?;
    let value = |param: &ir::Param| given.iter().find(|(name, _)| *name == param.name).map(|(_, it)| it.convert(param));
    let values = program.entry().params.iter().filter_map(value).collect::<Result<_>>()?;
    Ok((program, values))
}

/// A tensor as a nested list, with no `.0` on whole numbers.
fn show(tensor: &Tensor) -> String {
    let mut items: Vec<String> = tensor.values().map(|value| value.to_string().trim_end_matches(".0").into()).collect();
    if items.is_empty() {
        return format!("empty{:?}", tensor.shape()).replace(' ', "");
    }
    for &extent in tensor.shape().iter().rev() {
        items = items.chunks(extent).map(|row| format!("[{}]", row.join(","))).collect();
    }
    items.remove(0)
}

/// The results with spaces between them, or the whole message.
fn run(text: &str, arguments: &str) -> std::result::Result<String, String> {
    let (program, values) = read(text, arguments).map_err(|error| error.to_string())?;
    let results = interpret::run(&program, &values, 1 << 26).map_err(|error| error.to_string())?;
    let printed = ir::text::print(&program);
    let again =
        ir::text::read(&Source::new("t.core", printed.as_str()), &[]).unwrap_or_else(|e| panic!("{e}\n{printed}"));
    assert_eq!(interpret::run(&again, &values, 1 << 26).unwrap(), results, "{text}");
    Ok(results.iter().map(show).collect::<Vec<_>>().join(" "))
}

/// Each case is a program, its arguments and its results.
fn check(cases: &[(&str, &str, &str)]) {
    let wrong = |&(text, arguments, want): &(&str, &str, &str)| match run(text, arguments) {
        Ok(got) if got == want => None,
        Ok(got) | Err(got) => Some(format!("{text}\nwith {arguments} gives\n{got}\nnot {want}\n")),
    };
    let failures: Vec<String> = cases.iter().filter_map(wrong).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

const ARGUMENTS: &str = "a=[[1,2,3],[4,5,6]] v=[10,20,30,40,50] n=2";

/// Checks expressions of type `elem[*]` over [`ARGUMENTS`], whose extents are known at run time and at compile time.
fn check_expressions(elem: &str, cases: &[(&str, &str)]) {
    for params in ["double[*] a, double[.] v, int n", "double[2,3] a, double[5] v, int n"] {
        let program = |(expr, _): &(&str, &str)| format!("{elem}[*] f({params}) {{ return {expr}; }}");
        let programs: Vec<String> = cases.iter().map(program).collect();
        check(&programs.iter().zip(cases).map(|(text, (_, want))| (&**text, ARGUMENTS, *want)).collect::<Vec<_>>());
    }
}
