//! A comparison as one HTML page that loads nothing and runs nothing. All that users named goes through [`text`].

use std::collections::BTreeMap;

use plotters::style::RGBColor;

use super::formats::{LEGEND, SUMMARY_HEADER};
use super::{Compared, Comparison, Standing, charts};
use crate::report::table;
use crate::source::Result;

const STYLE: &str = include_str!("page.css");
/// How many programs' covers are shown before any is clicked.
const OPEN: usize = 2;
const COVER_LINES: usize = 300;

fn text(plain: &str) -> String {
    html_escape::encode_text(&plain.replace(char::is_control, " ")).into_owned()
}

/// `header` and `rows` are HTML.
fn grid(id: &str, header: Vec<String>, rows: impl Iterator<Item = Vec<String>>) -> String {
    let line = |tag: &str, cells: Vec<String>| {
        format!("<tr>{}</tr>\n", cells.iter().map(|cell| format!("<{tag}>{cell}</{tag}>")).collect::<String>())
    };
    let body: String = rows.map(|cells| line("td", cells)).collect();
    format!("<div class=\"wide\"><table id=\"{id}\">\n{}{body}</table></div>\n", line("th", header))
}

fn texts(cells: &[String]) -> Vec<String> {
    cells.iter().map(|cell| text(cell)).collect()
}

/// The production in a line of a cover, which follows the cost and the runs.
fn production(line: &str) -> Option<&str> {
    let mut words = line.split_whitespace();
    words.next()?.parse::<f64>().ok().and(words.nth(1))
}

fn productions(cover: &str) -> BTreeMap<&str, usize> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    cover.lines().filter_map(production).for_each(|name| *counts.entry(name).or_default() += 1);
    counts
}

/// A cover, with the productions marked that it has more of than `other`.
fn marked(cover: &str, other: &str) -> String {
    let (ours, theirs) = (productions(cover), productions(other));
    let line = |line: &str| match production(line).is_some_and(|name| ours.get(name) > theirs.get(name)) {
        true => format!("<mark>{}</mark>\n", text(line)),
        false => text(line) + "\n",
    };
    let shown: String = cover.lines().take(COVER_LINES).map(line).collect();
    match cover.lines().count().saturating_sub(COVER_LINES) {
        0 => shown,
        rest => format!("{shown}… and {rest} more lines"),
    }
}

impl Comparison {
    pub fn page(&self) -> Result<String> {
        let mut differing: Vec<&Compared> = self.programs.iter().filter(|it| it.timings.len() > 1).collect();
        differing.sort_by(|a, b| b.spread().total_cmp(&a.spread()));
        let sections: [String; 5] =
            [self.overview(), self.plots()?, self.chart(&differing)?, self.covers(&differing), self.details()];
        Ok(format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>Cost models compared</title>\n<style>\n{STYLE}</style>\n</head>\n<body>\n{}</body>\n</html>\n",
            sections.concat()
        ))
    }

    /// A pairing's colour and its name.
    fn key(&self, pairing: usize) -> String {
        let RGBColor(red, green, blue) = charts::colour(pairing);
        let swatch: String = format!("<i style=\"background: rgb({red}, {green}, {blue})\"></i>");
        format!("<span class=\"key\">{swatch}{}</span>", text(&self.label(pairing)))
    }

    fn overview(&self) -> String {
        let row = |pairing: usize| [vec![self.key(pairing)], texts(&self.summary_cells(pairing)[1..])].concat();
        format!(
            "<h1>Cost models compared</h1>\n<p>{}. Each time is the least of {} interleaved rounds. \
             <em>Slowdown</em> is the geometric mean, over the programs, of the time of a pairing's code against that \
             of the fastest code that any pairing picked. <em>Behind on</em> counts the programs where it is slower \
             by more than the noise.</p>\n{}",
            text(&self.setting),
            self.rounds,
            grid("summary", SUMMARY_HEADER.map(text).into(), (0..self.pairings.len()).map(row))
        )
    }

    fn plots(&self) -> Result<String> {
        let figure = |pairing: usize| {
            Ok(format!("<figure><figcaption>{}</figcaption>\n{}</figure>\n", self.key(pairing), self.scatter(pairing)?))
        };
        Ok(format!(
            "<h2>Predicted against measured</h2>\n<p>A point for each program whose cost is above 0, in the model's \
             own unit. It is hollow where another pairing picked faster code.</p>\n<div class=\"plots\">\n{}</div>\n",
            (0..self.pairings.len()).map(figure).collect::<Result<String>>()?
        ))
    }

    fn chart(&self, differing: &[&Compared]) -> Result<String> {
        if differing.is_empty() {
            return Ok("<h2>Slowdown by program</h2>\n<p>No program got two different codes.</p>\n".to_owned());
        }
        Ok(format!(
            "<h2>Slowdown by program</h2>\n<p>The pairings picked different code for {} of {} programs. \
             A pale bar is within the noise of the fastest.</p>\n<p>{}</p>\n{}",
            differing.len(),
            self.programs.len(),
            (0..self.pairings.len()).map(|pairing| self.key(pairing)).collect::<Vec<String>>().join(" "),
            self.bars(differing)?
        ))
    }

    fn covers(&self, differing: &[&Compared]) -> String {
        if differing.is_empty() {
            return String::new();
        }
        let one = |(position, program): (usize, &&Compared)| {
            format!(
                "<details{}><summary>{}<span>{} codes, up to {:.2}× apart</span></summary>\n\
                 <div class=\"covers\">\n{}</div></details>\n",
                if position < OPEN { " open" } else { "" },
                text(&program.title),
                program.timings.len(),
                program.spread(),
                self.columns(program)
            )
        };
        format!(
            "<h2>Covers side by side</h2>\n<p>The fastest comes first. Costs are those of the first pairing named. \
             A production is marked where a cover has more of it than the fastest, or the fastest more than the \
             slowest.</p>\n{}",
            differing.iter().enumerate().map(one).collect::<String>()
        )
    }

    /// A column for each distinct code.
    fn columns(&self, program: &Compared) -> String {
        let group = |code: usize| {
            let pairings: Vec<usize> =
                (0..program.picks.len()).filter(|&at| program.picks[at].code == Some(code)).collect();
            Some((program.standing(*pairings.first()?)?, program.picks[pairings[0]].cover.as_str(), pairings))
        };
        let mut groups: Vec<(Standing, &str, Vec<usize>)> = (0..program.timings.len()).filter_map(group).collect();
        groups.sort_by(|a, b| a.0.slowdown.total_cmp(&b.0.slowdown));
        let column = |(standing, cover, pairings): &(Standing, &str, Vec<usize>)| {
            let (remark, other): (String, usize) = match standing.is_fastest {
                true => ("the fastest".to_owned(), groups.len() - 1),
                false if standing.within_noise => (format!("{:.2}×, within the noise", standing.slowdown), 0),
                false => (format!("{:.2}×", standing.slowdown), 0),
            };
            format!(
                "<section><h3>{}</h3><p>{}, {remark}</p><pre>{}</pre></section>\n",
                pairings.iter().map(|&pairing| self.key(pairing)).collect::<String>(),
                table::duration(standing.timing.ns),
                marked(cover, groups[other].1)
            )
        };
        groups.iter().map(column).collect()
    }

    fn details(&self) -> String {
        let rows = self.programs.iter().map(|program| texts(&program.cells()));
        let remarks: String = self.remarks().iter().map(|remark| format!("<li>{}</li>\n", text(remark))).collect();
        let remarks: String =
            if remarks.is_empty() { remarks } else { format!("<h2>Not timed</h2>\n<ul>\n{remarks}</ul>\n") };
        let table: String = grid("programs", texts(&self.program_header()), rows);
        format!("<h2>All programs</h2>\n<p>Slowdowns: {}.</p>\n{table}{remarks}", text(LEGEND))
    }
}
