//! What `compare` found: for each program, the code that each pairing of a cost model and an extractor picked.

mod charts;
mod formats;
mod page;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Status;
use super::json::bits;

/// Two times that differ by less than this share are never told apart.
const LEAST_NOISE: f64 = 0.03;

pub(crate) struct Comparison {
    pub pairings: Vec<Pairing>,
    pub programs: Vec<Compared>,
    pub rounds: usize,
    /// The settings that all pairings share, in words.
    pub setting: String,
}

pub(crate) struct Pairing {
    pub cost_model: String,
    pub extractor: String,
}

/// One program.
#[derive(Serialize, Deserialize)]
pub(crate) struct Compared {
    pub title: String,
    pub file: String,
    pub entry: String,
    /// One for each pairing.
    pub picks: Vec<Pick>,
    /// One for each distinct code that was timed.
    pub timings: Vec<Timing>,
}

/// What one pairing made of one program.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Pick {
    pub status: Status,
    pub reason: Option<String>,
    /// The cost, in the model's own unit.
    #[serde(with = "bits")]
    pub predicted: Option<f64>,
    pub compile: Option<Duration>,
    #[serde(with = "bits")]
    pub deviation: Option<f64>,
    /// The position of its code among the program's timings.
    pub code: Option<usize>,
    /// As `--emit cover` prints it.
    pub cover: String,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Timing {
    /// The least time of a call.
    pub ns: f64,
    /// By what share the median round was slower.
    pub noise: f64,
}

/// A pick that was timed, beside the fastest for its program.
#[derive(Clone, Copy)]
struct Standing {
    timing: Timing,
    slowdown: f64,
    is_fastest: bool,
    /// Whether it cannot be told from the fastest.
    within_noise: bool,
}

/// How one pairing did on the programs for which it was timed.
struct Summary<'a> {
    programs: usize,
    /// The geometric mean.
    slowdown: Option<f64>,
    /// `None` if it always picked the fastest code.
    worst: Option<(&'a str, Standing)>,
    /// On how many programs it was slower than the fastest by more than the noise.
    behind: usize,
    /// Spearman's, of predicted cost with measured time.
    correlation: Option<f64>,
}

impl Timing {
    /// From the time in each round, least first.
    pub fn of(times: &[f64]) -> Timing {
        Timing { ns: times[0], noise: times[times.len() / 2] / times[0] - 1.0 }
    }
}

impl Compared {
    fn standing(&self, pairing: usize) -> Option<Standing> {
        let timing: Timing = self.timings[self.picks[pairing].code?];
        let fastest: &Timing = self.timings.iter().min_by(|a, b| a.ns.total_cmp(&b.ns))?;
        let slowdown: f64 = timing.ns / fastest.ns;
        let within_noise: bool = slowdown - 1.0 <= LEAST_NOISE.max(timing.noise).max(fastest.noise);
        Some(Standing { timing, slowdown, is_fastest: timing.ns == fastest.ns, within_noise })
    }

    /// The slowdown of its slowest code.
    fn spread(&self) -> f64 {
        (0..self.picks.len()).filter_map(|at| self.standing(at)).map(|standing| standing.slowdown).fold(1.0, f64::max)
    }

    /// Each distinct reason why a pairing's pick was not timed, with its status and those pairings.
    fn reasons(&self) -> Vec<(&'static str, &str, Vec<usize>)> {
        let mut reasons: Vec<(&'static str, &str, Vec<usize>)> = Vec::new();
        for (at, pick) in self.picks.iter().enumerate() {
            let Some(reason) = pick.reason.as_deref() else { continue };
            match reasons.iter_mut().find(|(_, other, _)| *other == reason) {
                Some((_, _, pairings)) => pairings.push(at),
                None => reasons.push((pick.status.name(), reason, vec![at])),
            }
        }
        reasons
    }
}

impl Comparison {
    /// A pairing's name, without the part that all have in common.
    fn label(&self, pairing: usize) -> String {
        let Pairing { cost_model, extractor } = &self.pairings[pairing];
        match self.pairings.iter().all(|other| other.extractor == *extractor) {
            true => cost_model.clone(),
            false if self.pairings.iter().all(|other| other.cost_model == *cost_model) => extractor.clone(),
            false => format!("{cost_model}/{extractor}"),
        }
    }

    fn labels(&self, pairings: &[usize]) -> String {
        match pairings.len() > 1 && pairings.len() == self.pairings.len() {
            true => "all".to_owned(),
            false => pairings.iter().map(|&at| self.label(at)).collect::<Vec<String>>().join(", "),
        }
    }

    /// The programs for which a pairing was timed, each with the predicted cost.
    fn timed(&self, pairing: usize) -> impl Iterator<Item = (&Compared, f64, Standing)> {
        let programs = self.programs.iter();
        programs.filter_map(move |it| Some((it, it.picks[pairing].predicted?, it.standing(pairing)?)))
    }

    fn summary(&self, pairing: usize) -> Summary<'_> {
        let timed: Vec<(&Compared, f64, Standing)> = self.timed(pairing).collect();
        let logs: f64 = timed.iter().map(|(_, _, standing)| standing.slowdown.ln()).sum();
        let slower = timed.iter().map(|(program, _, standing)| (program.title.as_str(), *standing));
        let (predicted, measured): (Vec<f64>, Vec<f64>) =
            timed.iter().map(|(_, predicted, standing)| (*predicted, standing.timing.ns)).unzip();
        Summary {
            programs: timed.len(),
            slowdown: (!timed.is_empty()).then(|| (logs / timed.len() as f64).exp()),
            worst: slower.filter(|(_, it)| !it.is_fastest).max_by(|a, b| a.1.slowdown.total_cmp(&b.1.slowdown)),
            behind: timed.iter().filter(|(_, _, standing)| !standing.within_noise).count(),
            correlation: rank_correlation(&predicted, &measured),
        }
    }
}

/// Each value's rank less the mean rank. Equal values share the mean of their ranks.
fn centred_ranks(values: &[f64]) -> Vec<f64> {
    let mut sorted: Vec<f64> = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = |value: &f64| {
        let ends: usize =
            sorted.partition_point(|other| other < value) + sorted.partition_point(|other| other <= value);
        (ends as f64 - values.len() as f64) / 2.0
    };
    values.iter().map(rank).collect()
}

/// `None` for fewer than three pairs, or if all values on one side are equal.
fn rank_correlation(a: &[f64], b: &[f64]) -> Option<f64> {
    let (a, b): (Vec<f64>, Vec<f64>) = (centred_ranks(a), centred_ranks(b));
    let dot = |x: &[f64], y: &[f64]| x.iter().zip(y).map(|(x, y)| x * y).sum::<f64>();
    Some(dot(&a, &b) / (dot(&a, &a) * dot(&b, &b)).sqrt()).filter(|rho| a.len() > 2 && rho.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_correlate_as_spearman_says() {
        assert_eq!(rank_correlation(&[1.0, 5.0, 900.0], &[3.0, 4.0, 5.0]), Some(1.0));
        assert_eq!(rank_correlation(&[1.0, 2.0, 3.0], &[9.0, 4.0, 1.0]), Some(-1.0));
        let tied = rank_correlation(&[1.0, 2.0, 2.0, 3.0], &[1.0, 3.0, 2.0, 4.0]).unwrap();
        assert!((tied - 0.9f64.sqrt()).abs() < 1e-12);
        assert_eq!(rank_correlation(&[1.0; 3], &[1.0, 2.0, 3.0]), None);
        assert_eq!(rank_correlation(&[1.0, 2.0], &[1.0, 2.0]), None);
    }

    #[test]
    fn a_summary_is_against_the_fastest_pick_and_knows_the_noise() {
        let program = |title: &str, rounds: [[f64; 3]; 2]| Compared {
            title: title.to_owned(),
            file: String::new(),
            entry: String::new(),
            picks: (0..2).map(|code| Pick { code: Some(code), predicted: Some(1.0), ..Pick::default() }).collect(),
            timings: rounds.iter().map(|times| Timing::of(times)).collect(),
        };
        let comparison = Comparison {
            pairings: Vec::new(),
            programs: vec![
                program("clear", [[10.0, 10.1, 99.0], [40.0, 41.0, 42.0]]),
                program("noisy", [[125.0, 126.0, 127.0], [100.0, 130.0, 140.0]]),
            ],
            rounds: 3,
            setting: String::new(),
        };
        let [first, second] = [0, 1].map(|pairing| comparison.summary(pairing));
        assert_eq!(
            (first.behind, first.worst.unwrap().0, second.behind, second.worst.unwrap().0),
            (0, "noisy", 1, "clear")
        );
        assert!(
            (first.slowdown.unwrap() - 1.25f64.sqrt()).abs() < 1e-12 && (second.slowdown.unwrap() - 2.0).abs() < 1e-12
        );
    }
}
