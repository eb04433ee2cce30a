//! Reads a table of numbers, split by commas, tabs, spaces or semicolons.
//!
//! The dialect is found from the text. Where two readings would give different numbers, the table is refused,
//! unless one of them is the usual one. The other then gets a warning.

use super::doubts::Reading;
use super::numerals::{MINUS, Numerals, is_numeral, with_point};
use crate::source::{Error, Result, Source, Span, Warning};

/// The shape is rows by columns. A file with no line but comments is like the empty list.
pub(crate) fn read_csv(source: Source) -> Result<(Numerals, Vec<Warning>)> {
    let lines: Vec<Span> = lines(source.text());
    if lines.is_empty() {
        return Ok((Numerals { source, cells: Vec::new(), shape: vec![0] }, Vec::new()));
    }
    // The names in a header may hold any mark, so a row decides if there is one.
    let mut opening = lines.iter().take(2).map(|&line| slice(source.text(), line));
    let sample: Option<&str> = opening.clone().find(|line| starts_like_a_number(line)).or_else(|| opening.next_back());
    let table: Table = Table { source: &source, separator: separator(sample.unwrap_or_default()) };
    let (cells, shape) = table.read(&lines)?;
    table.check_commas(&cells)?;
    let mut names: Vec<Span> = Vec::new();
    if shape[0] < lines.len() {
        table.split(lines[0], &mut names);
        names.pop_if(|name| name.start == name.end);
    }
    let doubts: Vec<Warning> = Reading { source: &source, names: &names, cells: &cells, width: shape[1] }.doubts();
    Ok((Numerals { source, cells, shape }, doubts))
}

fn slice(text: &str, span: Span) -> &str {
    &text[span.start..span.end]
}

fn starts_like_a_number(text: &str) -> bool {
    text.trim_start().trim_start_matches(['+', '-', MINUS, '.']).starts_with(|c: char| c.is_ascii_digit())
}

/// Whether this starts with what a spreadsheet writes for a value that it lacks or has no room for, in any language.
fn is_spreadsheet_error(text: &str) -> bool {
    const MISSING: [&str; 7] = ["#N/A", "#N/B", "#N/D", "#NV", "#NB", "#I/T", "#Н/Д"];
    let (cell, rest) = text.split_once([',', ';', '\t', ' ']).unwrap_or((text, ""));
    let is_overflow: bool =
        cell.len() > 2 && cell.bytes().all(|byte| byte == b'#') && rest.split([',', ';', '\t']).all(is_numeral);
    let is_shout: bool = cell.len() > 3 && cell.ends_with(['!', '?']) && !cell.contains(char::is_lowercase);
    MISSING.contains(&cell) || is_overflow || is_shout
}

/// The lines that hold a header or a row, without their comments.
fn lines(text: &str) -> Vec<Span> {
    let mut lines: Vec<Span> = Vec::new();
    let mut start: usize = 0;
    for line in text.split('\n') {
        let content: &str = line.trim();
        // Spreadsheets write `sep=;` to name their dialect.
        let comment: bool = content.starts_with('#') && !is_spreadsheet_error(content);
        if !(content.is_empty() || comment || (lines.is_empty() && content.starts_with("sep="))) {
            let remark: Option<usize> =
                line.find('#').filter(|&at| line[..at].ends_with([' ', '\t']) && !is_spreadsheet_error(&line[at..]));
            let kept: &str = remark.filter(|_| starts_like_a_number(line)).map_or(line, |at| line[..at].trim_end());
            lines.push(Span::new(start, start + kept.len()));
        }
        start += line.len() + 1;
    }
    // They also write the empty rows below a table as bare separators.
    while lines.pop_if(|line| slice(text, *line).chars().all(|c| ",; \t".contains(c))).is_some() {}
    lines
}

/// A space stands for any run of spaces and tabs.
fn separator(line: &str) -> u8 {
    let unquoted: String = line.trim().split('"').step_by(2).collect::<Vec<&str>>().join("_");
    let padded_commas: bool = unquoted.contains(",\t") || unquoted.contains("\t,");
    let splits = |mark: &u8| unquoted.as_bytes().contains(mark) && !(*mark == b'\t' && padded_commas);
    [b';', b'\t', b','].into_iter().find(splits).unwrap_or(b' ')
}

struct Table<'a> {
    source: &'a Source,
    separator: u8,
}

impl Table<'_> {
    fn text(&self, span: Span) -> &str {
        slice(self.source.text(), span)
    }

    /// The cells of the rows, and their shape.
    fn read(&self, lines: &[Span]) -> Result<(Vec<Span>, Vec<usize>)> {
        let mut row: Vec<Span> = Vec::new();
        self.split(lines[0], &mut row);
        // Some programs end every line with a separator.
        let terminated: bool = row.len() > 1 && row.pop_if(|cell| cell.start == cell.end).is_some();
        let header: bool = self.is_header(&row)?;
        let rows: &[Span] = &lines[usize::from(header)..];
        // Names may have spaces in them, so a header that is split by spaces says nothing of the width.
        let mut width: Option<usize> = (!header || self.separator != b' ' || rows.is_empty()).then_some(row.len());
        let mut cells: Vec<Span> = Vec::new();
        for &line in rows {
            self.split(line, &mut row);
            row.pop_if(|cell| terminated && cell.start == cell.end);
            if let Err(error) = row.iter().try_for_each(|&cell| self.check_cell(cell)) {
                let is_heading: bool =
                    header && cells.is_empty() && !row.iter().any(|&cell| starts_like_a_number(self.text(cell)));
                let advice: &str = "only one line can be a header; start titles and units with `#`";
                return Err(if is_heading { error.help(advice) } else { error });
            }
            let expected: usize = *width.get_or_insert(row.len());
            if row.len() != expected {
                return Err(self.ragged(line, row.len(), expected));
            }
            cells.extend(&row);
        }
        Ok((cells, vec![rows.len(), width.unwrap_or(0)]))
    }

    /// Puts the cells of `line` in `row`, without their padding and their quotes.
    fn split(&self, line: Span, row: &mut Vec<Span>) {
        let by_spaces: bool = self.separator == b' ';
        let mut quoted: bool = false;
        let splits = |&byte: &u8| {
            quoted ^= byte == b'"';
            !quoted && (byte == self.separator || (by_spaces && byte == b'\t'))
        };
        row.clear();
        let mut start: usize = line.start;
        for piece in self.text(line).as_bytes().split(splits) {
            let padded: &str = self.text(Span::new(start, start + piece.len()));
            let bare: &str = padded.trim();
            let bare: &str = bare.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(bare, str::trim);
            let offset: usize = start + (bare.as_ptr().addr() - padded.as_ptr().addr());
            if !(by_spaces && piece.is_empty()) {
                row.push(Span::new(offset, offset + bare.len()));
            }
            start += piece.len() + 1;
        }
    }

    fn is_number(&self, cell: Span) -> bool {
        is_numeral(&with_point(self.text(cell)))
    }

    /// A header has names and no numbers, so that a slip in the first row never makes that row vanish.
    fn is_header(&self, first: &[Span]) -> Result<bool> {
        let is_name = |cell: &&Span| cell.start < cell.end && !starts_like_a_number(self.text(**cell));
        let Some(&name) = first.iter().filter(is_name).find(|&&cell| !self.is_number(cell)) else { return Ok(false) };
        if first.iter().any(|&cell| self.is_number(cell)) {
            let error: Error = self.source.error(name, format!("`{}` is not a number", self.text(name)));
            return Err(error.help("a header has no numbers in it; to skip this line, start it with `#`"));
        }
        if first[0].start == first[0].end {
            let error: Error = self.source.error(first[0], "the first column has no name, so it may be row numbers");
            return Err(error.help("save the table without its index, or name the column to keep it"));
        }
        Ok(true)
    }

    fn check_cell(&self, cell: Span) -> Result<()> {
        let text: &str = self.text(cell);
        if self.is_number(cell) {
            return Ok(());
        } else if text.is_empty() {
            return Err(self.source.error(cell, "this cell is empty").help("write `nan` for a missing value"));
        }
        let shown: &str = &text[..text.floor_char_boundary(40)];
        let error: Error = self.source.error(cell, format!("`{shown}` is not a number"));
        let grouped: bool = is_numeral(&text.replace([',', '.', '\'', '\u{a0}'], ""));
        Err(if grouped { error.help("write numbers without thousands separators") } else { error })
    }

    fn ragged(&self, line: Span, found: usize, expected: usize) -> Error {
        let cells: &str = if found == 1 { "cell" } else { "cells" };
        let message: String = format!("this row has {found} {cells}, but the lines above have {expected}");
        let error: Error = self.source.error(line, message);
        if self.separator == b',' { error.help("decimal commas need semicolons between the cells") } else { error }
    }

    /// Refuses commas within cells unless they are surely decimal commas.
    fn check_commas(&self, cells: &[Span]) -> Result<()> {
        let having = |mark: u8| cells.iter().copied().filter(move |&cell| self.text(cell).as_bytes().contains(&mark));
        let Some(comma) = having(b',').next() else { return Ok(()) };
        let may_be_grouped = |cell: Span| {
            let (before, after) =
                self.text(cell).trim_start_matches(['+', '-', MINUS]).split_once(',').unwrap_or_default();
            (1..=3).contains(&before.len()) && !before.starts_with('0') && after.len() == 3
        };
        let (cell, doubt): (Span, &str) = match having(b'.').next() {
            Some(point) => (point, "has a point, but other cells have a decimal comma or a thousands separator"),
            None if self.separator != b';' && having(b',').all(may_be_grouped) => {
                (comma, "may have a decimal comma or a thousands separator")
            }
            None => return Ok(()),
        };
        let error: Error = self.source.error(cell, format!("`{}` {doubt}", self.text(cell)));
        Err(error.help("write numbers with decimal points and without thousands separators"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ir::{Scalar, Tensor};

    fn table(text: &str) -> Result<Tensor> {
        let (numerals, _) = read_csv(Source::new("t.csv", text))?;
        Ok(numerals.parse(Scalar::F64, &numerals.shape)?.unwrap())
    }

    #[test]
    fn dialects_give_the_same_table() {
        for text in [
            "1.5,2\n3,4\n",
            "x,y\r\n1.5,2\r\n\r\n3,4\r\n",
            "Größe (m, s);item #\n1,5;2\n3;4\n;\n",
            "sep=;\n1.5; 2;\n3; 4;",
            "1.5\t2\n3\t4",
            "first one\tsecond\n1,5\t2\n3\t4",
            "# made by savetxt\n1.5e+00 2.0e+00\n3.0e+00 4.0e+00\n",
            "the first  the second\n  1.5   2 # a remark, with; marks\n  3     4  \n",
            "\"a,b\",\"c\"\n\"1,5\",\"2\"\n\"3\", 4\n",
            "1.5,\t2\n3,\t4",
            "#####\n#7,8\n#!table\n15e\u{2212}1,2\n3,4",
        ] {
            assert_eq!(table(text).unwrap(), Tensor::new(&[2, 2], &[1.5, 2.0, 3.0, 4.0]).unwrap(), "{text}");
        }
    }

    #[test]
    fn thin_and_empty_tables() {
        for (text, shape) in [("x\n1\n2", &[2, 1][..]), ("nan,1,2", &[1, 3]), ("x,y\n", &[0, 2]), ("# none\n", &[0])] {
            assert_eq!(table(text).unwrap().shape(), shape, "{text}");
        }
    }

    #[test]
    fn doubtful_tables_are_refused_at_the_cause() {
        for (text, message) in [
            ("1,2\n3,\n", "t.csv:2:3: this cell is empty"),
            ("1\t2\n\t4\n", "t.csv:2:1: this cell is empty"),
            ("1,2\n,\n3,4", "t.csv:2:1: this cell is empty"),
            ("1,2\n\n3\n4,5", "t.csv:3:1: this row has 1 cell"),
            ("1,2x\n3,4", "t.csv:1:3: `2x` is not a number"),
            ("NA,2\n3,4", "t.csv:1:1: `NA` is not a number"),
            ("1,2\n#N/A,4", "t.csv:2:1: `#N/A` is not a number"),
            ("x,y\n#DIV/0!,4\n1,2", "t.csv:2:1: `#DIV/0!` is not a number"),
            ("1;2\n#WERT!;4", "t.csv:2:1: `#WERT!` is not a number"),
            ("1,2\n#####,4", "t.csv:2:1: `#####` is not a number"),
            ("1\t#REF!\n2\t#REF!", "t.csv:1:3: `#REF!` is not a number"),
            ("1.2.3\n4", "t.csv:1:1: `1.2.3` is not a number"),
            ("price\n1,5\n2,5", "t.csv:2:1: this row has 2 cells"),
            (",a,b\n0,1,2", "t.csv:1:1: the first column has no name"),
            ("1.234;2,5", "t.csv:1:1: `1.234` has a point"),
            ("1,234\t2", "t.csv:1:1: `1,234` may have a decimal comma"),
        ] {
            let found = table(text).unwrap_err().brief();
            assert!(found.starts_with(message), "{text:?}: {found}");
        }
    }

    #[test]
    fn any_text_gives_a_table_or_an_error() {
        let pieces = ["1", "2.5", ",", ";", "\t", " ", "\n", "\"", "#", "é", "\u{a0}", "-", "e"];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: String = (0..rng.usize(..10)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
            match read_csv(Source::new("t.csv", &*text)) {
                Ok((numerals, doubts)) => {
                    assert_eq!(numerals.cells.len(), numerals.shape.iter().product::<usize>(), "{text:?}");
                    assert!(doubts.iter().all(|doubt| doubt.to_string().contains("t.csv")), "{text:?}");
                }
                Err(error) => assert!(error.to_string().contains("t.csv"), "{text:?}"),
            }
        }
    }
}
