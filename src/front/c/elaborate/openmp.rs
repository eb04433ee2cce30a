//! OpenMP's directives. A region that the entry opens itself runs on a team of one thread, so its statements run as if
//! there were no directive. What depends on the caller's team, or on having several threads, is refused.

use lang_c::ast::{BinaryOperator, Expression, ForInitializer, Statement};
use lang_c::span::{Node, Span};

use super::super::annotations::{Clause, Pragma, clauses};
use super::super::live::assigned;
use super::value::Object;
use super::{Elaborator, Meaning};
use crate::source::Result;

/// The directives that start a team.
const TEAMS: [&str; 3] = ["parallel", "teams", "target"];
/// Those that share work among a team.
const SHARING: [&str; 8] = ["for", "loop", "sections", "single", "master", "masked", "distribute", "taskloop"];
/// Those that order the threads of a team.
const ORDERING: [&str; 6] = ["atomic", "barrier", "critical", "flush", "ordered", "section"];
/// Those that may run in order on the thread that meets them, whatever its team.
const SEQUENTIAL: [&str; 11] =
    ["simd", "scan", "task", "taskgroup", "taskloop", "taskwait", "taskyield", "tile", "unroll", "nothing", "declare"];

/// The words and clauses after `omp`.
fn directive(pragma: &Pragma) -> Option<Vec<Clause<'_>>> {
    let mut list: Vec<Clause> = clauses(&pragma.text);
    (list.len() > 1 && list.remove(0).name == "omp").then_some(list)
}

fn has(list: &[Clause], names: &[&str]) -> bool {
    list.iter().any(|clause| names.contains(&clause.name))
}

/// The variables that the clauses of these names list.
fn listed<'t>(list: &[Clause<'t>], names: &[&str]) -> Vec<&'t str> {
    let chosen = list.iter().filter(|clause| names.contains(&clause.name));
    chosen.flat_map(|clause| clauses(clause.arguments)).map(|variable| variable.name).collect()
}

/// The counter of a `for` loop, if it is declared outside.
fn counter(statement: &Statement) -> Option<&str> {
    let Statement::For(repeated) = statement else { return None };
    let ForInitializer::Expression(start) = &repeated.node.initializer.node else { return None };
    let Expression::BinaryOperator(binary) = &start.node else { return None };
    super::file::named(&binary.node.lhs.node).filter(|_| binary.node.operator.node == BinaryOperator::Assign)
}

impl<'a> Elaborator<'a> {
    /// Reads a statement by `work`, under the directives before it.
    pub(super) fn directed(
        &mut self,
        statement: &'a Node<Statement>,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let before: &[Pragma] = self.text.pragmas_around(Span::span(statement.span.start, statement.span.start));
        let directives: Vec<(&Pragma, Vec<Clause>)> =
            before.iter().filter_map(|pragma| Some((pragma, directive(pragma)?))).collect();
        if directives.is_empty() {
            return work(self);
        }
        let (shared, start): (usize, usize) = (self.shared_constructs, self.out.len());
        self.shared_constructs += directives.iter().filter(|(_, list)| has(list, &SHARING)).count();
        let is_team: bool = directives.iter().any(|(_, list)| TEAMS.contains(&list[0].name));
        if is_team {
            let region = before[0].offset..self.text.inside(statement.span).end + 1;
            self.frame().teams.push(region);
        }
        self.open_teams += usize::from(is_team);
        work(self)?;
        self.open_teams -= usize::from(is_team);
        let changed = assigned(&self.out[start..]);
        for (pragma, list) in directives {
            if list[0].name == "parallel" && self.shared_constructs == shared {
                return Err(self.refuse_pragma(pragma, ", all of which each thread would run,"));
            }
            let mut private: Vec<&str> = listed(&list, &["private", "firstprivate"]);
            private.extend(counter(&statement.node).filter(|_| has(&list, &["for"]) && !has(&list, &["simd"])));
            let kept: Vec<&str> = listed(&list, &["lastprivate", "linear"]);
            for name in private.into_iter().filter(|name| !kept.contains(name)) {
                if let Some(&Meaning::Object(Object::Variable(variable, _) | Object::Cursor([_, variable], _))) =
                    self.local_meaning(name)
                    && changed.contains(&variable)
                {
                    self.privatized.insert(variable, pragma);
                }
            }
        }
        Ok(())
    }

    /// Refuses to read a variable whose last assignment OpenMP would have made to a private copy.
    pub(super) fn check_shared(&self, variable: usize, span: Span) -> Result<()> {
        let Some(pragma) = self.privatized.get(&variable) else { return Ok(()) };
        let name: &str = &self.plain.variables[variable].name;
        let what: String = format!("reading `{name}` after `#pragma {}`, which makes it private,", pragma.text);
        Err(self.unsupported(span, what).help("its value depends on whether OpenMP is on; list it as `lastprivate`"))
    }

    /// Judges the directives of a function whose body has been read.
    pub(super) fn check_directives(&mut self, function: Span) -> Result<()> {
        let teams = std::mem::take(&mut self.frame().teams);
        for pragma in self.text.pragmas_around(self.text.inside(function)) {
            let Some(list) = directive(pragma) else { continue };
            let name: &str = list[0].name;
            let is_in_team: bool = self.open_teams > 0 || teams.iter().any(|team| team.contains(&pragma.offset));
            let is_ordered_simd: bool = name == "ordered" && has(&list, &["simd"]);
            if pragma.offset <= function.start || TEAMS.contains(&name) || SEQUENTIAL.contains(&name) || is_ordered_simd
            {
                continue;
            } else if !SHARING.contains(&name) && !ORDERING.contains(&name) {
                return Err(self.refuse_pragma(pragma, ""));
            } else if !is_in_team {
                let error = self.refuse_pragma(pragma, " outside a parallel region of the entry");
                return Err(error.help("it acts on the caller's threads; `omp parallel for` has threads of its own"));
            }
        }
        Ok(())
    }

    /// Refuses a function whose calls `omp declare variant` may send elsewhere.
    pub(super) fn check_variants(&self, declaration: Span) -> Result<()> {
        let is_variant = |pragma: &&Pragma| directive(pragma).is_some_and(|list| has(&list, &["variant"]));
        let before: &[Pragma] = self.text.pragmas_around(Span::span(declaration.start, declaration.start));
        before.iter().find(is_variant).map_or(Ok(()), |pragma| Err(self.refuse_pragma(pragma, "")))
    }
}
