//! `saturate tune`: times the schedules that prices put first, and writes the fastest as rules.

use std::path::PathBuf;
use std::time::Instant;

use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::batch::progress;
use super::corpus::check::{deviation, unchecked};
use super::corpus::timing;
use super::flags::{self, Tuning, assignment};
use super::{Passed, note, print, print_json};
use crate::ir::{Math, Tensor};
use crate::pipeline::{Compiler, Kernel, Options, Program, Results};
use crate::report::{json, table};
use crate::rewrite::rules::{RuleSet, Schedule};
use crate::runtime::Blas;
use crate::runtime::files::write_whole;
use crate::schedule::Caller;
use crate::schedule::trace::{Nest, Trial, Verdict};
use crate::source::{Error, Result, Source};

/// The most candidates that are timed for one nest.
const CANDIDATE_LIMIT: usize = 10;
/// Outside `exact`, by what share of an output's largest magnitude a schedule may change it.
const TOLERANCE: f64 = 1e-3;

#[derive(clap::Args)]
pub(super) struct Tune {
    /// The program. The comment at its top may state its inputs, as for `corpus`
    file: PathBuf,
    /// The rule file to write
    #[arg(short, long, value_name = "OUT")]
    output: PathBuf,
    /// A function's name, an FPCore's :name, or a position from 1 [default: main, else the last]
    #[arg(long, value_name = "X")]
    entry: Option<String>,
    /// An input to time it with, in place of what the comment states
    #[arg(long, value_name = "NAME=V", value_parser = assignment)]
    arg: Vec<(String, String)>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tuning: Tuning,
}

/// One schedule of one nest.
struct Candidate {
    nest: usize,
    name: String,
    cost: f64,
    /// The rule that forces it.
    text: String,
    /// Its time, and that of the priced choice beside it, in nanoseconds.
    times: Option<[f64; 2]>,
    is_wrong: bool,
}

/// A program, its arguments, and what it gives without any schedule rule.
struct Subject {
    options: Options,
    program: Program,
    args: Vec<Tensor>,
    wanted: Results,
}

impl Tune {
    pub fn execute(self) -> Result<Passed> {
        let mut options: Options = self.tuning.options()?;
        options.blas = if options.blas == Blas::Auto { Blas::None } else { options.blas };
        let (deadline, compiler) = (Instant::now().checked_add(options.time_limit), flags::compiler(options.clone())?);
        let source: Source = Source::read_given(&self.file)?;
        let (program, args) = unchecked(&compiler, &source, self.entry.as_deref(), flags::values(&self.arg)?)?;
        let plain: Options =
            Options { without: [&options.without[..], &["schedules".to_owned()]].concat(), ..options.clone() };
        let wanted: Results = Compiler::new(plain)?.compile(&program)?.run_bound(args.clone())?;
        let priced: Kernel = compiler.compile(&program)?;
        let nests: Vec<Nest> = priced.nests(Caller::Tensors);
        let mut all: Vec<Candidate> = candidates(&nests, compiler.rules());
        let (subject, progress): (Subject, ProgressBar) =
            (Subject { options, program, args, wanted }, progress(all.len()));
        for candidate in all.iter_mut().take_while(|_| deadline.is_none_or(|end| Instant::now() < end)) {
            progress.set_message(candidate.name.clone());
            subject.measure(candidate, &priced)?;
            progress.inc(1);
        }
        progress.finish_and_clear();
        let ratio = |it: &Candidate| it.times.map_or(f64::INFINITY, |[own, priced]| own / priced);
        let of = |nest: usize| all.iter().filter(move |it| it.nest == nest && !it.is_wrong);
        let winners: Vec<&Candidate> =
            (0..nests.len()).filter_map(|at| of(at).min_by(|x, y| ratio(x).total_cmp(&ratio(y)))).collect();
        let rules: String = winners.iter().map(|it| format!("\n; {}\n{}", it.name, it.text)).collect();
        let heading: &str = "; The fastest schedules that `saturate tune` found. Pass this file with `--rules`.\n";
        write_whole(&self.output, |out| write!(out, "{heading}{rules}"))?;
        self.report(&nests, &all, &winners)?;
        Ok(all.iter().all(|it| !it.is_wrong))
    }

    fn report(&self, nests: &[Nest], all: &[Candidate], winners: &[&Candidate]) -> Result<()> {
        let line = |it: &Candidate| nests[it.nest].locations.first().map(|at| at.line_and_column().0);
        let verdict = |it: &Candidate| match it.times {
            _ if it.is_wrong => "wrong",
            _ if winners.iter().any(|winner| std::ptr::eq(*winner, it)) => "fastest",
            Some(_) => "",
            None => "not timed",
        };
        if self.json {
            let row = |it: &Candidate| {
                let [own, priced] = [0, 1].map(|at| it.times.map(|times| json::number(times[at])));
                json!({ "nest": it.nest + 1, "line": line(it), "schedule": it.name, "cost": json::number(it.cost), "run_ns": own, "priced_ns": priced, "verdict": verdict(it) })
            };
            return print_json(
                json!({ "output": self.output.display().to_string(), "candidates": all.iter().map(row).collect::<Value>() }),
            );
        }
        let row = |it: &Candidate| {
            let place: String = line(it).map_or_else(|| format!("nest {}", it.nest + 1), |line| format!("line {line}"));
            let [time, ratio] = it
                .times
                .map_or_else(Default::default, |[own, priced]| [table::duration(own), format!("{:.2}", own / priced)]);
            vec![place, it.name.clone(), table::short(it.cost), time, ratio, verdict(it).to_owned()]
        };
        let rows: Vec<Vec<String>> = all.iter().map(row).collect();
        match rows.is_empty() {
            true => note(&"no schedule rule matches any nest of this program"),
            false => {
                print(&table::render(&["nest", "schedule", "cost", "time", "of the priced", ""], "llrrrl", &rows))?
            }
        }
        note(&format!("wrote {}", self.output.display()));
        Ok(())
    }
}

/// The cheapest few of each nest, the dearest nest first, and within it the cheapest.
fn candidates(nests: &[Nest], rules: &RuleSet) -> Vec<Candidate> {
    let mut order: Vec<usize> = (0..nests.len()).collect();
    order.sort_by(|&x, &y| nests[y].cost.total_cmp(&nests[x].cost));
    let own = |nest: usize| {
        let candidate = |trial: &Trial| {
            let excess: f64 = match trial.verdict {
                Verdict::Refused(..) => return None,
                Verdict::Lost(excess) => excess,
                Verdict::Won => 0.0,
            };
            let rule: Option<&Schedule> =
                trial.rule.as_ref().and_then(|name| rules.schedules.iter().find(|it| it.name == *name));
            let name: String = format!("tuned-{}-{}", trial.fingerprints[0], nest + 1);
            let (text, cost): (String, f64) = (pinned(&name, rule, trial), nests[nest].cost + excess);
            Some(Candidate { nest, name: trial.to_string(), cost, text, times: None, is_wrong: false })
        };
        let mut all: Vec<Candidate> = nests[nest].trials.iter().filter_map(candidate).collect();
        all.sort_by(|x, y| x.cost.total_cmp(&y.cost));
        all.dedup_by(|x, y| x.text == y.text);
        all.into_iter().take(CANDIDATE_LIMIT)
    };
    order.into_iter().flat_map(own).collect()
}

/// A rule that does what a trial did, on just its loops. Without a rule, the loop is left as it stands.
fn pinned(name: &str, rule: Option<&Schedule>, trial: &Trial) -> String {
    let text = |key: &str, otherwise: &'static str| rule.and_then(|it| it.text_of(key)).unwrap_or(otherwise);
    let loops = rule.map_or(&["?i".to_owned()][..], |it| &it.loops).to_vec();
    let tests = loops.iter().zip(&trial.fingerprints).map(|(name, it)| format!("(== (fingerprint {name}) {it})"));
    let choices = trial.values.iter().map(|(name, value)| format!("({name} {value})"));
    let keys: [(&str, String); 6] = [
        (":choose", format!("({})", choices.collect::<Vec<String>>().join(" "))),
        (":when", format!("({})", tests.collect::<Vec<String>>().join(" "))),
        (":math", text(":math", "").to_owned()),
        (":steps", text(":steps", "( )").to_owned()),
        (":again", text(":again", "").to_owned()),
        (":always", "true".to_owned()),
    ];
    let stated = keys.iter().filter(|(_, value)| !["", "()"].contains(&value.as_str()));
    let lines: String = stated.map(|(key, value)| format!("\n  {key} {value}")).collect();
    format!("(schedule {name} {}{lines})\n", text("", "(loops ?i)"))
}

impl Subject {
    /// Checks a candidate, and times it beside the priced choice.
    fn measure(&self, candidate: &mut Candidate, priced: &Kernel) -> Result<()> {
        let mut options: Options = self.options.clone();
        options.rules.push(Source::new("tuned.rules", candidate.text.clone()));
        let kernel: Kernel = Compiler::new(options)?.compile(&self.program)?;
        let results: std::result::Result<Results, Error> = kernel.run_bound(self.args.clone());
        let agrees = |(got, want): ((&str, &Tensor), (&str, &Tensor))| {
            got == want || (self.options.math > Math::Exact && deviation(got.1, want.1) <= TOLERANCE)
        };
        candidate.is_wrong = !results.is_ok_and(|results| results.iter().zip(self.wanted.iter()).all(agrees));
        if !candidate.is_wrong {
            let times: Vec<f64> = timing::least(&[&kernel, priced], &self.args)?;
            candidate.times = Some([times[0], times[1]]);
        }
        Ok(())
    }
}
