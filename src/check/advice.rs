//! Looks for one more condition, and for a looser mode, under which a wrong rule would hold.

use super::{Budget, Checker, THOROUGH, Verdict};
use crate::ir::Math;
use crate::rewrite::rules::Rule;
use crate::rewrite::rules::pattern::{Declared, Kind};

/// Enough to refute most of what does not help.
const QUICK: Budget = Budget { instances: 40, attempts: 400 };
/// The most variables that conditions are tried on.
const VARIABLE_LIMIT: usize = 6;

/// At most one `:when` and one `:math`, each as it would be written.
pub(super) fn mendings(checker: &Checker, directions: &[Rule]) -> Vec<String> {
    let holds = |mend: &dyn Fn(&Rule) -> Option<Rule>| {
        let passes = |rule: Rule| {
            [QUICK, THOROUGH].iter().all(|&budget| checker.search(&rule, budget, 0).0.verdict == Verdict::Holds)
        };
        directions.iter().all(|rule| mend(rule).is_some_and(passes))
    };
    let condition: Option<String> =
        conditions(&directions[0]).into_iter().find(|text| holds(&|rule| rule.with_condition(text)));
    let looser =
        [(Math::Reorder, "reorder"), (Math::Fast, "fast")].into_iter().filter(|(math, _)| *math > directions[0].math);
    let mode: Option<&str> =
        looser.into_iter().find(|&(math, _)| holds(&|rule| Some(Rule { math, ..rule.clone() }))).map(|mode| mode.1);
    condition
        .map(|text| format!(":when ({text})"))
        .into_iter()
        .chain(mode.map(|mode| format!(":math {mode}")))
        .collect()
}

/// The conditions that are worth a try, those that give up least first.
fn conditions(rule: &Rule) -> Vec<String> {
    let named = || rule.variables.iter().filter(|declared| declared.kind == Kind::Term && declared.name != "_");
    let terms: Vec<&Declared> = named().filter(|declared| !declared.binds).take(VARIABLE_LIMIT).collect();
    let each = |template: &str| terms.iter().map(|term| template.replace('?', &term.name)).collect::<Vec<String>>();
    let mut texts: Vec<String> = each("(safe ?)");
    for index in named().filter(|declared| declared.binds).take(VARIABLE_LIMIT).map(|index| &index.name) {
        texts.extend([format!("(provable (< (lo {index}) (hi {index})))"), format!("(whole {index})")]);
    }
    let templates = ["(int ?)", "(float ?)", "(unsigned ?)", "(signed ?)", "(provable (>= ? 0))", "(provable (> ? 0))"];
    texts.extend(templates.into_iter().flat_map(each));
    for term in &terms {
        texts.extend(
            term.scope.iter().map(|&index| format!("(invariant {} {})", term.name, rule.variables[index].name)),
        );
    }
    texts.retain(|text| !rule.spelled.contains(text));
    texts
}
