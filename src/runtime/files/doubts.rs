//! Finds the tables that can be read, but perhaps not as their writer meant.

use super::numerals::MINUS;
use crate::source::{Source, Span, Warning};

/// What programs and people write for a value that is missing, in lower case and without punctuation.
const MISSING: [&str; 12] =
    ["na", "nd", "nr", "nat", "null", "nil", "none", "missing", "unknown", "undefined", "error", "empty"];

/// A table as it was read.
pub(super) struct Reading<'a> {
    pub source: &'a Source,
    /// The cells of the header, if there is one.
    pub names: &'a [Span],
    /// In row-major order, `width` to a row.
    pub cells: &'a [Span],
    pub width: usize,
}

impl Reading<'_> {
    /// At most one warning of each kind.
    pub fn doubts(&self) -> Vec<Warning> {
        [self.value_as_header(), self.grouped_digits(), self.blank_cell()].into_iter().flatten().collect()
    }

    fn text(&self, span: Span) -> &str {
        &self.source.text()[span.start..span.end]
    }

    fn warning(&self, span: Span, message: String, help: &str) -> Warning {
        Warning(self.source.error(span, message).help(help))
    }

    /// A header with only names such as `N/A`, `-` or `$5` may be a first row.
    fn value_as_header(&self) -> Option<Warning> {
        let is_value = |&name: &Span| {
            let word: String = self.text(name).to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
            MISSING.contains(&&*word) || !word.contains(char::is_alphabetic)
        };
        let name: Span = *self.names.first().filter(|_| self.names.iter().all(is_value))?;
        let message: String = format!("this line is skipped as a header, but `{}` may be a value", self.text(name));
        Some(self.warning(name, message, "write `nan` for a missing value, or start a header with `#`"))
    }

    /// Cells such as `1,000` may be one number. A header with a name for each column says that they are not.
    fn grouped_digits(&self) -> Option<Warning> {
        (self.width > 1 && self.names.len() != self.width).then_some(())?;
        let rows = || self.cells.chunks(self.width);
        let is_number = |row: &[Span]| self.is_leading(row[0]) && row.windows(2).all(|pair| self.continues(pair));
        // A number of its own seldom starts with a zero.
        let is_padded =
            |pair: &&[Span]| self.text(pair[1]).starts_with('0') && self.is_leading(pair[0]) && self.continues(pair);
        let groups: &[Span] = match rows().all(is_number) {
            true => rows().next()?,
            false => rows().flat_map(|row| row.windows(2)).find(is_padded)?,
        };
        let span: Span = Span::new(groups[0].start, groups[groups.len() - 1].end);
        let (shown, count): (&str, usize) = (self.text(span), groups.len());
        let shown: &str = &shown[..shown.floor_char_boundary(40)];
        let message: String = format!("`{shown}` is read as {count} cells, but may be one number");
        Some(self.warning(span, message, "write numbers without thousands separators, or name the columns in a header"))
    }

    /// Whether a cell can be the first group of a number's digits.
    fn is_leading(&self, cell: Span) -> bool {
        let digits: &str = self.text(cell).trim_start_matches(['+', '-', MINUS]);
        digits.len() <= 3 && !digits.starts_with('0') && digits.bytes().all(|byte| byte.is_ascii_digit())
    }

    /// Whether the second of two cells can be the group of digits after the first.
    fn continues(&self, pair: &[Span]) -> bool {
        let (before, after): (&str, &str) = (self.text(pair[0]), self.text(pair[1]));
        let whole: &str = after.split_once('.').map_or(after, |(whole, _)| whole);
        matches!(self.text(Span::new(pair[0].end, pair[1].start)), "," | " ")
            && !before.contains('.')
            && whole.len() == 3
            && whole.bytes().all(|byte| byte.is_ascii_digit())
    }

    /// In a table of one column, a spreadsheet writes an empty cell as a blank line.
    fn blank_cell(&self) -> Option<Warning> {
        let blank_line = |pair: &[Span]| {
            let between: &str = self.text(Span::new(pair[0].end, pair[1].start));
            between.find("\n\n").map(|at| pair[0].end + at + 1)
        };
        let at: usize = self.cells.windows(2).take_while(|_| self.width == 1).find_map(blank_line)?;
        let message: String = "this blank line is skipped, but may be a missing value".to_owned();
        Some(self.warning(Span::new(at, at), message, "write `nan` for a missing value, or remove the line"))
    }
}

#[cfg(test)]
mod tests {
    use super::super::read_csv;
    use super::*;

    fn doubts(text: &str) -> Vec<String> {
        read_csv(Source::new("t.csv", text)).unwrap().1.iter().map(|warning| warning.0.brief()).collect()
    }

    #[test]
    fn a_second_reading_is_pointed_out() {
        for (text, message) in [
            ("N/A\n2\n3\n", "t.csv:1:1: this line is skipped as a header, but `N/A` may be a value"),
            ("# made today\nNULL,n.a.\n1,2\n", "t.csv:2:1: this line is skipped as a header, but `NULL`"),
            ("$5\n6\n", "t.csv:1:1: this line is skipped as a header, but `$5`"),
            ("1,000\n2,500\n", "t.csv:1:1: `1,000` is read as 2 cells"),
            ("-1,234,567.5\n", "t.csv:1:1: `-1,234,567.5` is read as 3 cells"),
            ("price\n1 250\n2 500\n", "t.csv:2:1: `1 250` is read as 2 cells"),
            ("0.5,1,250\n0.7,12,050\n", "t.csv:2:5: `12,050` is read as 2 cells"),
            ("1\n\n3\n", "t.csv:2:1: this blank line is skipped"),
        ] {
            let found = doubts(text);
            assert!(found.len() == 1 && found[0].starts_with(message), "{text:?}: {found:?}");
        }
    }

    #[test]
    fn plain_tables_get_no_warning() {
        for text in [
            "x\n1\n2\n\n",
            "NA,EU\n1,2\n",
            "mass - kg\n1\n",
            "id,count\n1,000\n2,500\n",
            "1, 500\n2, 250\n",
            "1,500\n2,25\n",
            "1;500\n2;250\n",
            "0,255,128\n12,200,7\n",
            "1.5,200\n",
            "1,2\n\n3,4\n",
        ] {
            assert_eq!(doubts(text), [""; 0], "{text:?}");
        }
    }
}
