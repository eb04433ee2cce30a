//! Tables for a terminal, and numbers short enough for them.

/// Lines up `rows` under `header`. `align` has `l` or `r` for each column.
pub(crate) fn render(header: &[&str], align: &str, rows: &[Vec<String>]) -> String {
    let header: Vec<String> = header.iter().map(|&title| title.to_owned()).collect();
    let all = || std::iter::once(&header).chain(rows);
    let width = |cell: &str| cell.chars().count();
    let widths: Vec<usize> = (0..header.len()).map(|k| all().map(|row| width(&row[k])).max().unwrap_or(0)).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).zip(align.chars()).map(|((cell, &full), side)| {
            let (cell, padding) = (cell.replace(char::is_control, " "), " ".repeat(full - width(cell)));
            if side == 'r' { padding + &cell } else { cell + &padding }
        });
        cells.collect::<Vec<String>>().join("  ").trim_end().to_owned() + "\n"
    };
    all().map(line).collect()
}

/// About three significant digits.
pub(crate) fn short(value: f64) -> String {
    match value.abs() {
        size if size >= 1e6 || (size < 0.01 && size > 0.0) => format!("{value:.2e}"),
        size if size >= 100.0 || value.fract() == 0.0 => format!("{value:.0}"),
        size if size >= 10.0 => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

pub(crate) fn duration(nanoseconds: f64) -> String {
    let units = [(1e9, "s"), (1e6, "ms"), (1e3, "us")];
    let (scale, unit) = units.into_iter().find(|&(scale, _)| nanoseconds >= scale).unwrap_or((1.0, "ns"));
    format!("{} {unit}", short(nanoseconds / scale))
}
