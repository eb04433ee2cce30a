//! `--emit cover`: each chosen production, how often it is expected to run, and what it adds to the cost.

use super::table;
use crate::cover::{Action, Cover, Step};
use crate::ir::{Function, Op, Program, text};

pub(crate) fn covers(program: &Program, covers: &[Cover]) -> String {
    program
        .functions
        .iter()
        .zip(covers)
        .map(|(function, cover)| one(function, cover))
        .collect::<Vec<String>>()
        .join("\n")
}

fn one(function: &Function, cover: &Cover) -> String {
    let mut names: Vec<String> = Vec::new();
    let mut rows: Vec<Vec<String>> = Vec::new();
    for step in &cover.steps {
        let name: String = match (step.action, &step.production) {
            (Action::Op(Op::Const(value)), _) => text::literal(value),
            (Action::Op(Op::Param(position, _)), _) => function.params[position as usize].name.clone(),
            (Action::Op(Op::Table(position, _)), _) => format!("table{position}"),
            (Action::Op(Op::Carried(_)), _) => format!("carried{}", step.home),
            (_, None) => format!("i{}", step.home),
            (Action::Pass | Action::Op(Op::Shaped), _) if step.cost == 0.0 => names[step.operands[0]].clone(),
            (_, Some(production)) => {
                let name: String = format!("t{}", rows.len() + 1);
                let indent: String = "  ".repeat(cover.loops[step.home].depth);
                let emitted: String = format!("{indent}{name} = {}", spelled(step, &names));
                rows.push(vec![
                    table::short(step.cost),
                    table::short(step.runs),
                    production.to_string(),
                    step.goal.name().to_owned(),
                    emitted,
                ]);
                name
            }
        };
        names.push(name);
    }
    let outputs: String = function
        .outputs
        .iter()
        .zip(&cover.roots)
        .map(|(output, &root)| format!("{} = {}\n", output.name, names[root]))
        .collect();
    let steps: String = table::render(&["cost", "runs", "production", "gives", "emits"], "rrlll", &rows);
    format!("{}: total cost {}\n{steps}{outputs}", function.name, table::short(cover.cost))
}

fn spelled(step: &Step, names: &[String]) -> String {
    let mut words: Vec<String> = vec![step.action.name().to_owned()];
    match step.action {
        Action::Op(Op::Reduce(prim) | Op::Fold(prim) | Op::Bucket(prim)) => words.push(prim.name().to_owned()),
        Action::Op(Op::Field(k) | Op::Extent(k) | Op::Call(k, _)) => words.push(k.to_string()),
        _ => {}
    }
    let mut operands = step.operands.iter().map(|&operand| names[operand].clone());
    if let Some(opened) = step.opens {
        words.push(format!(
            "(i{opened} {} {})",
            operands.next().unwrap_or_default(),
            operands.next().unwrap_or_default()
        ));
    }
    words.extend(operands);
    format!("({})", words.join(" "))
}
