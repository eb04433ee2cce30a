//! The comment at the top of a corpus program, which can state its inputs.

use std::path::Path;

use crate::cli::flags::{self, assignment, describe};
use crate::front::{Argument, Request};
use crate::pipeline::{Compiler, Program};
use crate::runtime::arguments::Given;
use crate::source::{Result, Source, Span};

#[derive(Default)]
pub(super) struct Header {
    /// `arg: NAME=V`
    pub args: Vec<(String, Given)>,
    /// `fix: NAME=V`
    pub fixed: Vec<(String, Given)>,
    /// `random: NAME=[EXTENT, ...]`
    pub shapes: Vec<(String, Vec<usize>)>,
}

impl Header {
    /// Reads the program, with the inputs fixed that the header fixes.
    pub fn program(&mut self, compiler: &Compiler, source: &Source, request: &Request) -> Result<Program> {
        let typed: Request = Request { arguments: self.arguments(), default_rank: Some(2), ..request.clone() };
        let mut program: Program = compiler.read_for(source, typed, &[])?;
        std::mem::take(&mut self.fixed).into_iter().try_for_each(|(name, value)| program.fix_given(&name, value))?;
        Ok(program)
    }

    fn arguments(&self) -> Vec<Argument> {
        let random = |(name, shape): &(String, Vec<usize>)| Argument {
            name: name.clone(),
            rank: shape.len(),
            shape: Some(shape.clone()),
            ..Argument::default()
        };
        describe(&self.args, &self.fixed).into_iter().chain(self.shapes.iter().map(random)).collect()
    }

    /// Other lines are prose, or meant for other readers.
    pub fn read(source: &Source) -> Result<Header> {
        const MARKS: [char; 4] = ['#', ';', '/', '*'];
        let mut header: Header = Header::default();
        let mut start: usize = 0;
        for line in source
            .text()
            .split_inclusive('\n')
            .take_while(|line| line.trim().is_empty() || line.trim_start().starts_with(MARKS))
        {
            let span: Span = Span::new(start, start + line.len());
            start = span.end;
            let Some((key @ ("arg" | "fix" | "random"), rest)) =
                line.trim().trim_start_matches(MARKS).trim().split_once(':')
            else {
                continue;
            };
            let (name, value) = assignment(rest).map_err(|cause| source.error(span, cause))?;
            let beside = Path::new(source.name()).with_file_name(&value);
            let given = || {
                flags::value(&name, beside.to_str().filter(|_| beside.is_file()).unwrap_or(&value))
                    .map_err(|error| error.at(source.at(span)))
            };
            match key {
                "arg" => header.args.push((name.clone(), given()?)),
                "fix" => header.fixed.push((name.clone(), given()?)),
                _ => header.shapes.push((
                    name,
                    serde_json::from_str(&value)
                        .map_err(|_| source.error(span, "expected a shape, such as `[30, 40]`"))?,
                )),
            }
        }
        Ok(header)
    }
}
