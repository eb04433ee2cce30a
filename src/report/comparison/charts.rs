//! The charts of a comparison, as SVG. Both have logarithmic axes, and plot the logarithms themselves.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Compared, Comparison};
use crate::report::table;
use crate::source::{Error, Result};

type Drawn = std::result::Result<(), Box<dyn std::error::Error>>;

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
];
const GRID: RGBColor = RGBColor(228, 228, 228);
/// The plotting crate writes a size as four fifths of it in pixels.
const FONT: (&str, u32) = ("sans-serif", 15);
const TITLE_LIMIT: usize = 42;
/// The height of a bar, and the room between two programs.
const BAR: u32 = 6;
const GAP: u32 = 10;

pub(super) fn colour(pairing: usize) -> RGBColor {
    COLOURS[pairing % COLOURS.len()]
}

fn svg(size: (u32, u32), draw: impl FnOnce(&DrawingArea<SVGBackend, Shift>) -> Drawn) -> Result<String> {
    let mut text: String = String::new();
    let area = SVGBackend::with_string(&mut text, size).into_drawing_area();
    draw(&area).and_then(|()| Ok(area.present()?)).map_err(Error::internal)?;
    drop(area);
    Ok(text)
}

/// The whole numbers around some values.
fn span(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) = values.fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
    if low <= high { low.floor()..high.floor() + 1.0 } else { 0.0..1.0 }
}

/// Labels the whole exponents of `base`.
fn powers(base: f64, show: impl Fn(f64) -> String) -> impl Fn(&f64) -> String {
    move |at: &f64| if (at - at.round()).abs() < 1e-6 { show(base.powf(at.round())) } else { String::new() }
}

impl Comparison {
    /// Measured time against predicted cost. A hollow point is a pick that is slower than the fastest.
    pub(super) fn scatter(&self, pairing: usize) -> Result<String> {
        let points = self.timed(pairing).map(|(_, cost, it)| (cost.log10(), it.timing.ns.log10(), it.within_noise));
        let points: Vec<(f64, f64, bool)> = points.filter(|point| point.0.is_finite()).collect();
        let times = self.programs.iter().flat_map(|program| &program.timings).map(|timing| timing.ns.log10());
        let (costs, times): (Range<f64>, Range<f64>) = (span(points.iter().map(|point| point.0)), span(times));
        let ticks = |range: &Range<f64>| ((range.end - range.start) as usize + 1).min(9);
        let cost = |cost: f64| if (0.01..1e4).contains(&cost) { cost.to_string() } else { format!("{cost:.0e}") };
        svg((360, 290), |area| {
            let mut builder = ChartBuilder::on(area);
            builder.margin(8).margin_right(18).x_label_area_size(40).y_label_area_size(66);
            let mut chart = builder.build_cartesian_2d(costs.clone(), times.clone())?;
            (chart.configure_mesh().max_light_lines(0).bold_line_style(GRID).label_style(FONT))
                .x_labels(ticks(&costs))
                .y_labels(ticks(&times))
                .x_label_formatter(&powers(10.0, cost))
                .y_label_formatter(&powers(10.0, table::duration))
                .x_desc("predicted cost")
                .y_desc("measured time")
                .draw()?;
            let style = |filled: bool| ShapeStyle { color: colour(pairing).mix(0.75), filled, stroke_width: 1 };
            chart.draw_series(points.iter().map(|&(x, y, is_best)| Circle::new((x, y), 4, style(is_best))))?;
            Ok(())
        })
    }

    /// For each of `programs`, a bar for each pairing's slowdown. One within the noise is pale.
    pub(super) fn bars(&self, programs: &[&Compared]) -> Result<String> {
        const TOP: u32 = 28;
        const LEFT: u32 = 330;
        let row: u32 = BAR * self.pairings.len() as u32 + GAP;
        let height: u32 = row * programs.len() as u32;
        let reach: Range<f64> = span(programs.iter().map(|program| program.spread().log2()).chain([0.0]));
        svg((1000, TOP + height), |area| {
            let mut builder = ChartBuilder::on(area);
            builder.margin_left(LEFT).margin_right(30).top_x_label_area_size(TOP);
            let mut chart = builder.build_cartesian_2d(reach.clone(), -f64::from(height)..0.0)?;
            (chart.configure_mesh().disable_y_mesh().max_light_lines(0).bold_line_style(GRID).label_style(FONT))
                .x_labels(11)
                .x_label_formatter(&|at: &f64| format!("{}×", table::short(at.exp2())))
                .draw()?;
            let name: TextStyle = TextStyle::from(FONT).pos(Pos::new(HPos::Right, VPos::Center));
            for (program, top) in programs.iter().zip((0..).step_by(row as usize)) {
                area.draw_text(&shortened(&program.title), &name, (LEFT as i32 - 10, (TOP + top + row / 2) as i32))?;
                let bar = |pairing: usize| {
                    let (standing, y) = (program.standing(pairing)?, top + GAP / 2 + BAR * pairing as u32);
                    // The fastest pick has a stub, so that it differs from one that was not timed.
                    let length: f64 = standing.slowdown.log2().max(reach.end / 200.0);
                    let fill = colour(pairing).mix(if standing.within_noise { 0.45 } else { 1.0 }).filled();
                    Some(Rectangle::new([(0.0, -f64::from(y)), (length, -f64::from(y + BAR - 1))], fill))
                };
                chart.draw_series((0..self.pairings.len()).filter_map(bar))?;
            }
            Ok(())
        })
    }
}

/// The end of a title, which is where two paths differ.
fn shortened(title: &str) -> String {
    let excess: usize = title.chars().count().saturating_sub(TITLE_LIMIT);
    let end: String = title.chars().skip(excess).map(|c| if c.is_control() { ' ' } else { c }).collect();
    if excess > 0 { format!("…{end}") } else { end }
}
