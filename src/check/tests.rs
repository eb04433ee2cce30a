use rayon::prelude::*;

use super::*;
use crate::source::Source;

fn finding(rule: &str) -> Finding {
    let options = Options { rules: vec![Source::new("r.rules", format!("(rewrite it {rule})"))], ..Options::default() };
    let checker = Checker::new(options).unwrap();
    checker.check(&checker.rules().rules[checker.rules().rules.len() - 1..])
}

#[test]
fn a_counterexample_is_plain_and_comes_with_a_cure() {
    let found = finding("(+ ?x 0) ?x");
    let example = found.counterexample.unwrap();
    assert_eq!([&example.inputs[0][0], &example.inputs[0][2]], ["?x", "-0.0"]);
    assert_eq!([&example.left[1], &example.right[1]], ["0.0", "-0.0"]);
    assert_eq!(found.advice, [":when ((int ?x))", ":math fast"]);
}

#[test]
fn each_kind_of_mistake_is_found() {
    for (rule, cure) in [
        ("(/ ?x 2) (>> ?x 1) :when ((int ?x))", "(unsigned ?x)"),
        ("(if ?c ?a false) (and ?c ?a)", "(safe ?a)"),
        ("(reduce max ?i ?c) ?c :when ((invariant ?c ?i) (int ?c))", "(provable (< (lo ?i) (hi ?i)))"),
        ("(fold + ?a ?i ?x) (+ ?a (reduce + ?i ?x))", ":math reorder"),
        ("(* ?x 0) 0 :math reorder", ":math fast"),
        ("(<< (<< ?x ?a) ?b) (<< ?x (+ ?a ?b))", ""),
        ("(sqrt (* ?x ?x)) ?x :math fast", "(provable (>= ?x 0))"),
        ("(get (update ?a ?b) ?at) (get ?a ?at)", ""),
        ("(then ?a ?b) (then ?b ?a)", ""),
        ("(loop ?init ?i ?test ?next) ?init", ""),
    ] {
        let found = finding(rule);
        assert_eq!(found.verdict, Verdict::Fails, "{rule}");
        assert!(found.advice.concat().contains(cure), "{rule}: {:?}", found.advice);
    }
}

#[test]
fn magnified_rounding_is_no_counterexample() {
    for rule in [
        "(- (exp (+ ?a ?b)) (* (exp ?a) (exp ?b))) 0 :math fast",
        "(/ 1 (- (* ?a ?a) (* ?b ?b))) (/ 1 (* (- ?a ?b) (+ ?a ?b))) :when ((float ?a)) :math fast",
        "(+ (* ?a ?b) ?c) (fma ?a ?b ?c) :math reorder",
    ] {
        let found = finding(rule);
        assert_eq!(found.verdict, Verdict::Holds, "{rule}: {:?}", found.counterexample);
    }
}

#[test]
fn conditions_that_are_never_met_leave_a_rule_untested() {
    let found = finding("(+ ?x ?c) ?x :when ((const ?c) (not (const ?c)))");
    assert_eq!((found.verdict, found.cases), (Verdict::Untested, 0));
}

#[test]
fn small_types_are_tried_in_full() {
    let found = finding("(== (* (i8 ?a) ?b) (* ?b 113)) (and (== (* (i8 ?a) ?b) (* ?b 113)) (!= ?b -93))");
    assert_eq!(found.verdict, Verdict::Fails);
    assert!(finding("(- (+ ?a ?b) ?a) ?b :when ((int ?a))").cases > 2 << 16);
}

/// Prints what becomes of each condition of the shipped rules if it is dropped. `docs/checking.md` has the tally. Run it
/// with `cargo test --release --lib dropping -- --ignored --nocapture`.
#[test]
#[ignore = "a survey that takes minutes"]
fn dropping_a_condition_is_noticed() {
    let checker = Checker::new(Options::default()).unwrap();
    let rules = &checker.rules().rules;
    let mutants: Vec<(&Rule, usize)> =
        rules.iter().flat_map(|rule| (0..rule.conditions.len()).map(move |k| (rule, k))).collect();
    let verdict = |rule: &Rule| checker.search(rule, THOROUGH, 0).0.verdict;
    let fate = |&(rule, k): &(&Rule, usize)| {
        let mut mutant = rule.clone();
        mutant.conditions.remove(k);
        // With the opposite condition, the search sees only the terms that the dropped one kept out.
        let opposite = mutant.with_condition(&format!("(not {})", rule.spelled[k])).unwrap();
        let fate = match () {
            _ if mutant.departs_unchecked() => "caught by the loader",
            _ if verdict(&mutant) == Verdict::Fails => "caught by the search",
            _ => ["holds on the other terms", "applies to no other term", "missed"][verdict(&opposite) as usize],
        };
        (fate, format!("{} {}", rule.name, rule.spelled[k]))
    };
    let mut fates = std::collections::BTreeMap::<&str, Vec<String>>::new();
    for (fate, name) in mutants.par_iter().map(fate).collect::<Vec<_>>() {
        fates.entry(fate).or_default().push(name);
    }
    fates.iter().for_each(|(fate, names)| println!("{} {fate}: {}\n", names.len(), names.join(", ")));
    assert!(fates.get("missed").map_or(0, Vec::len) * 10 < fates["caught by the search"].len());
}
