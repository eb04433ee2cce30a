//! The extractors against brute force on small graphs, and on large graphs whose optimum is known.

use std::time::{Duration, Instant};

use fastrand::Rng;
use quickcheck::{Gen, QuickCheck};

use super::{Choice, ChoiceGraph, Effort, Extractor, Selection, Uncovered, derivable, extract};
use super::{Net, Parts, export, ilp, tree};

const ALL: [Extractor; 4] = [Extractor::Tree, Extractor::Greedy, Extractor::Search, Extractor::Ilp];

impl ChoiceGraph {
    fn class(&mut self, choices: &[(f64, &[u32])]) -> u32 {
        self.classes.push(Vec::new());
        let class: u32 = self.classes.len() as u32 - 1;
        choices.iter().for_each(|&(cost, needs)| self.offer(class, cost, needs));
        class
    }

    fn offer(&mut self, class: u32, cost: f64, needs: &[u32]) {
        self.classes[class as usize].push(self.choices.len() as u32);
        self.choices.push(Choice { class, cost, needs: needs.into() });
    }
}

/// The dag cost and the tree cost of a selection, if it is valid.
fn costs(graph: &ChoiceGraph, chosen: &[Option<u32>]) -> Option<(f64, f64)> {
    let mut tree: Vec<Option<f64>> = vec![None; graph.classes.len()];
    let mut entered: Vec<bool> = vec![false; graph.classes.len()];
    let (mut todo, mut dag) = (graph.roots.clone(), 0.0);
    while let Some(&class) = todo.last() {
        let choice: &Choice = &graph.choices[chosen[class as usize]? as usize];
        assert_eq!(choice.class, class);
        if tree[class as usize].is_some() {
            todo.pop();
        } else if let Some(below) = choice.needs.iter().map(|&need| tree[need as usize]).sum::<Option<f64>>() {
            tree[class as usize] = Some(choice.cost + below);
            dag += choice.cost;
        } else if std::mem::replace(&mut entered[class as usize], true) {
            return None;
        } else {
            todo.extend(&choice.needs);
        }
    }
    Some((dag, graph.roots.iter().map(|&root| tree[root as usize]).sum::<Option<f64>>()?))
}

/// A valid selection, with its dag cost and its tree cost.
type Priced = (Vec<Option<u32>>, f64, f64);

fn every_selection(graph: &ChoiceGraph) -> Vec<Priced> {
    let count: usize = graph.classes.iter().map(|choices| choices.len().max(1)).product();
    let selection = |mut code: usize| {
        let digit = |choices: &Vec<u32>| {
            let radix: usize = choices.len().max(1);
            let choice: Option<u32> = choices.get(code % radix).copied();
            code /= radix;
            choice
        };
        let chosen: Vec<Option<u32>> = graph.classes.iter().map(digit).collect();
        costs(graph, &chosen).map(|(dag, tree)| (chosen, dag, tree))
    };
    (0..count).filter_map(selection).collect()
}

fn random_graph(seed: u64, prices: &[f64]) -> ChoiceGraph {
    let mut rng: Rng = Rng::with_seed(seed);
    let mut graph: ChoiceGraph = ChoiceGraph::default();
    let (count, cyclic) = (rng.u32(1..9), rng.bool());
    for class in 0..count {
        graph.class(&[]);
        for _ in 0..if rng.u8(..20) == 0 { 0 } else { rng.u8(1..4) } {
            let below: u32 = if cyclic { count } else { class };
            let needs: Vec<u32> = (0..rng.u32(..4).min(below)).map(|_| rng.u32(..below)).collect();
            graph.offer(class, prices[rng.usize(..prices.len())], &needs);
        }
    }
    graph.roots = (0..rng.u8(1..4)).map(|_| rng.u32(count / 2..count)).collect();
    graph.stores = (0..count).filter(|_| rng.u8(..3) == 0).collect();
    graph
}

fn check(property: fn(u64)) {
    QuickCheck::new().rng(Gen::from_size_and_seed(100, 7)).tests(3000).quickcheck(property);
}

fn run(graph: &ChoiceGraph, extractor: Extractor) -> Selection {
    let selection: Selection = extract(graph, extractor, &Effort::default()).unwrap();
    assert!(costs(graph, &selection.chosen).is_some());
    selection
}

/// Every sum of `prices` must be exact.
fn agrees_with_brute_force(seed: u64, prices: &[f64]) {
    let graph: ChoiceGraph = random_graph(seed, prices);
    let valid: Vec<Priced> = every_selection(&graph);
    if valid.is_empty() {
        let Uncovered { class } = extract(&graph, Extractor::Search, &Effort::default()).unwrap_err();
        return assert!(graph.roots.contains(&class) && !derivable(&graph)[class as usize]);
    }
    let least = |cost: fn(&Priced) -> f64| valid.iter().map(cost).fold(f64::INFINITY, f64::min);
    let [tree, greedy, search, ilp] = ALL.map(|extractor| run(&graph, extractor));
    for found in [&tree, &greedy, &search, &ilp] {
        assert_eq!(costs(&graph, &found.chosen), Some((found.dag_cost, found.tree_cost)));
        assert!(!found.optimal || found.dag_cost == least(|priced| priced.1));
    }
    assert!(prices.iter().any(|&price| price < 0.0) || tree.tree_cost == least(|priced| priced.2));
    assert!(search.dag_cost <= tree.dag_cost.min(greedy.dag_cost));
    assert_eq!(ilp.dag_cost, least(|priced| priced.1));
    assert!(ilp.optimal || prices == SPREAD);
    assert_eq!(search, run(&graph, Extractor::Search));

    let (start, cost, _) = valid.iter().min_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
    let effort: Effort = Effort { start: Some(start.clone()), deadline: Some(Instant::now()), spend_all: true };
    assert!(ALL.iter().all(|&extractor| extract(&graph, extractor, &effort).unwrap().dag_cost == *cost));
}

const PLAIN: [f64; 7] = [0.0, 0.0, 0.5, 1.0, 2.0, 5.0, 9.0];
const SIGNED: [f64; 6] = [-4.0, -1.0, 0.0, 1.0, 2.0, 7.0];
const SPREAD: [f64; 7] = [0.0, 1.0, 3.0, 1e5, 4e5, 1e11, 3e11];

#[test]
fn small_graphs_agree_with_brute_force() {
    check(|seed| agrees_with_brute_force(seed, &PLAIN));
    check(|seed| agrees_with_brute_force(seed, &SIGNED));
    check(|seed| agrees_with_brute_force(seed, &SPREAD));
}

#[test]
fn search_nearly_always_finds_the_optimum_of_a_small_graph() {
    for prices in [&PLAIN[..], &SIGNED, &SPREAD] {
        let missed = |&seed: &u64| {
            let graph: ChoiceGraph = random_graph(seed, prices);
            let least: Option<f64> = every_selection(&graph).iter().map(|priced| priced.1).reduce(f64::min);
            least.is_some_and(|least| run(&graph, Extractor::Search).dag_cost > least)
        };
        let misses: usize = (0..3000).filter(missed).count();
        assert!(misses <= 15, "{misses} misses with {prices:?}");
    }
}

#[test]
fn extreme_costs_give_valid_selections() {
    check(|seed| {
        let graph: ChoiceGraph = random_graph(seed, &[f64::MIN, -1e-300, 0.0, 5e-324, 1.0, 1e300, f64::MAX]);
        if !every_selection(&graph).is_empty() {
            ALL.iter().for_each(|&extractor| _ = run(&graph, extractor));
        }
    });
}

#[test]
fn a_cost_that_means_never_does_not_flatten_the_others() {
    let mut graph: ChoiceGraph = ChoiceGraph::default();
    graph.roots = vec![graph.class(&[(1e300, &[]), (3.0, &[]), (2.0, &[])])];
    assert!(ALL.iter().all(|&extractor| run(&graph, extractor).dag_cost == 2.0));
}

#[test]
fn an_invalid_start_is_ignored_and_no_roots_cost_nothing() {
    let mut graph: ChoiceGraph = ChoiceGraph::default();
    assert_eq!(run(&graph, Extractor::Search).dag_cost, 0.0);
    graph.roots = vec![graph.class(&[(0.0, &[1]), (5.0, &[])])];
    graph.class(&[(0.0, &[0])]);
    let effort: Effort = Effort { start: Some(vec![Some(0), Some(2)]), ..Effort::default() };
    assert!(ALL.iter().all(|&extractor| extract(&graph, extractor, &effort).unwrap().dag_cost == 5.0));
}

/// Two roots that cost `6 * scale` each alone, or `10 * scale` together.
fn add_sharing_pair(graph: &mut ChoiceGraph, scale: f64, below: &[u32]) {
    let shared: u32 = graph.class(&[(8.0 * scale, below)]);
    for _ in 0..2 {
        let root: u32 = graph.class(&[(6.0 * scale, &[]), (scale, &[shared])]);
        graph.roots.push(root);
    }
}

#[test]
fn sharing_is_found_at_every_scale_of_one_part() {
    let mut graph: ChoiceGraph = ChoiceGraph::default();
    let link: u32 = graph.class(&[(0.25, &[])]);
    [1.0, 1e7, 1e14].iter().for_each(|&scale| add_sharing_pair(&mut graph, scale, &[link]));
    assert_eq!(run(&graph, Extractor::Tree).dag_cost, 12.0 * (1.0 + 1e7 + 1e14));
    assert_eq!(run(&graph, Extractor::Search).dag_cost, 10.0 * (1.0 + 1e7 + 1e14) + 0.25);
    let exact: Selection = run(&graph, Extractor::Ilp);
    assert_eq!((exact.dag_cost, exact.optimal), (10.0 * (1.0 + 1e7 + 1e14) + 0.25, true));
}

#[test]
fn spending_all_stops_at_the_deadline_or_on_proof() {
    let mut graph: ChoiceGraph = ChoiceGraph::default();
    add_sharing_pair(&mut graph, 1.0, &[]);
    let within = |time: Duration| Effort { deadline: Some(Instant::now() + time), spend_all: true, start: None };
    assert!(extract(&graph, Extractor::Search, &within(Duration::from_secs(3600))).unwrap().optimal);
    // A third reader that never pays weakens the bound.
    let third: u32 = graph.class(&[(1.0, &[]), (9.0, &[0])]);
    graph.roots.push(third);
    let found: Selection = extract(&graph, Extractor::Search, &within(Duration::from_millis(200))).unwrap();
    assert_eq!((found.dag_cost, found.optimal), (11.0, false));
    // A proof also ends the search that runs beside the solver.
    assert!(extract(&graph, Extractor::Ilp, &within(Duration::from_secs(3600))).unwrap().optimal);
}

/// A graph too large for brute force, in which search often misses the optimum and a proof often needs the solver.
fn tangled_graph(seed: u64, count: u32, prices: &[f64]) -> ChoiceGraph {
    let mut rng: Rng = Rng::with_seed(seed);
    let mut graph: ChoiceGraph = ChoiceGraph::default();
    for class in 0..count {
        graph.class(&[]);
        for below in [class, count, count] {
            let needs: Vec<u32> = (0..rng.u32(1..3).min(below)).map(|_| rng.u32(..below)).collect();
            graph.offer(class, prices[rng.usize(..prices.len())], &needs);
        }
    }
    graph.roots = (count - count.div_ceil(4)..count).collect();
    graph
}

/// The tree optimum is a poor start, which leaves the presolve and the solver all the work.
#[test]
fn the_solver_finds_the_optimum_without_help_from_search() {
    for (prices, seed) in [&PLAIN[..], &SIGNED, &SPREAD].into_iter().flat_map(|all| (0..400).map(move |k| (all, k))) {
        let graph: ChoiceGraph =
            if seed % 2 == 0 { tangled_graph(seed, 7, prices) } else { random_graph(seed, prices) };
        let Some(least) = every_selection(&graph).iter().map(|priced| priced.1).reduce(f64::min) else { continue };
        let net: Net = Net::new(&graph).unwrap();
        let mut chosen: Vec<u32> = tree::choose(&net);
        let deadline: Instant = Instant::now() + Duration::from_secs(600);
        let proven: bool = ilp::improve_parts(&net, &Parts::new(&net), &mut chosen, deadline);
        let found: Selection = export(&net, &chosen, &net.live(&chosen).unwrap(), proven);
        assert!(proven || prices == SPREAD, "seed {seed} with {prices:?}");
        assert!(!proven || found.dag_cost == least, "seed {seed} with {prices:?}");
    }
}

#[test]
fn ilp_proves_the_optimum_of_tangled_graphs() {
    let mut gains: usize = 0;
    for (prices, seed) in [&PLAIN[..], &SIGNED].into_iter().flat_map(|all| (0..30).map(move |k| (all, k))) {
        let graph: ChoiceGraph = tangled_graph(seed, 24, prices);
        let (search, ilp) = (run(&graph, Extractor::Search), run(&graph, Extractor::Ilp));
        assert!(ilp.optimal && ilp.dag_cost <= search.dag_cost, "seed {seed} with {prices:?}");
        gains += usize::from(ilp.dag_cost < search.dag_cost);
    }
    assert!(gains > 0);
}

#[test]
fn ilp_keeps_its_deadline_on_graphs_that_it_cannot_solve() {
    for (count, spend_all) in [(1000, true), (30_000, true), (1000, false)] {
        let graph: ChoiceGraph = tangled_graph(1, count, &SIGNED);
        let start: Instant = Instant::now();
        let time: Duration = Duration::from_millis(if spend_all { 300 } else { 10_000 });
        let effort: Effort = Effort { deadline: Some(start + time), spend_all, start: None };
        let found: Selection = extract(&graph, Extractor::Ilp, &effort).unwrap();
        assert!(start.elapsed() < Duration::from_secs(8));
        assert_eq!(costs(&graph, &found.chosen).map(|(dag, _)| dag), Some(found.dag_cost));
        assert!(!found.optimal && (spend_all || found.dag_cost <= run(&graph, Extractor::Search).dag_cost));
    }
}

/// Levels of `x * x + x`, each as two operations at 1 or as one at 1.5.
fn add_tower(graph: &mut ChoiceGraph, levels: usize) -> u32 {
    (0..levels).fold(graph.class(&[(0.0, &[])]), |x, _| {
        let product: u32 = graph.class(&[(1.0, &[x, x])]);
        graph.class(&[(1.0, &[product, x]), (1.5, &[x, x, x])])
    })
}

#[test]
fn choices_are_sensible_where_the_tree_cost_overflows() {
    let mut graph: ChoiceGraph = ChoiceGraph::default();
    graph.roots = vec![add_tower(&mut graph, 50_000)];
    for found in ALL.map(|extractor| run(&graph, extractor)) {
        assert_eq!((found.dag_cost, found.tree_cost, found.optimal), (75_000.0, f64::INFINITY, true));
    }
}

#[test]
fn deep_sharing_beats_a_dear_rival() {
    let mut graph: ChoiceGraph = ChoiceGraph::default();
    let tower: u32 = add_tower(&mut graph, 2000);
    graph.roots = vec![graph.class(&[(1e15, &[]), (0.0, &[tower])])];
    assert_eq!(run(&graph, Extractor::Greedy).dag_cost, 3000.0);
    assert_eq!(run(&graph, Extractor::Search).dag_cost, 3000.0);
}

#[test]
fn an_array_is_stored_only_for_enough_readers() {
    for (readers, least) in [(1, 20.0), (2, 40.0), (3, 48.0), (30, 75.0)] {
        let mut graph: ChoiceGraph = ChoiceGraph::default();
        let element: u32 = graph.class(&[(20.0, &[])]);
        let array: u32 = graph.class(&[(25.0, &[element])]);
        graph.offer(element, 1.0, &[array]);
        graph.stores = vec![array];
        graph.roots = (0..readers).map(|_| graph.class(&[(20.0, &[]), (1.0, &[array])])).collect();
        assert_eq!(run(&graph, Extractor::Search).dag_cost, least);
    }
}

/// Three-point stencils. The loop of each one reads the stencil below from its array or computes it anew, and so on
/// down to `fusible` levels. A load costs 1, a stencil's arithmetic 4 and a store 6.
fn stencils(count: usize, fusible: usize, trips: f64) -> ChoiceGraph {
    let mut graph: ChoiceGraph = ChoiceGraph::default();
    let mut arrays: Vec<u32> = vec![graph.class(&[(0.0, &[])])];
    for top in 1..=count {
        let mut row: Vec<u32> = Vec::new();
        for (level, &array) in arrays.iter().enumerate().skip(top.saturating_sub(fusible)) {
            let point = |at: usize| {
                let class: u32 = graph.class(&[(trips, &[array])]);
                row.get(at..at + 3).inspect(|below| graph.offer(class, 4.0 * trips, below));
                class
            };
            row = (0..2 * (top - level) + 1).map(point).collect();
        }
        let body: u32 = graph.class(&[(4.0 * trips, &row)]);
        arrays.push(graph.class(&[(6.0 * trips, &[body])]));
    }
    graph.roots = vec![arrays[count]];
    graph.stores = arrays;
    graph
}

#[test]
fn each_of_many_stacked_stencils_is_stored() {
    for (count, fusible) in [(8, 8), (500, 6)] {
        assert_eq!(run(&stencils(count, fusible, 1e9), Extractor::Search).dag_cost, 13e9 * count as f64);
    }
}

#[test]
fn a_long_cycle_is_broken_where_it_is_cheapest() {
    let mut graph: ChoiceGraph = ChoiceGraph::default();
    let count: u32 = 100_000;
    for class in 0..count {
        graph.class(&[(0.0, &[(class + 1) % count]), (if class == count - 7 { 1.0 } else { 2.0 }, &[])]);
    }
    graph.roots = vec![0];
    assert!(ALL.iter().all(|&extractor| run(&graph, extractor).dag_cost == 1.0));
}
