//! Reads a number, or a nested list of numbers such as `[[1, 2], [3, 4]]`.

use super::numerals::{Numerals, is_numeral};
use crate::ir::RANK_LIMIT;
use crate::source::{Result, Source, Span};

/// Items are split by commas or by spaces, and a list may end with a comma.
pub(crate) fn read_list(source: Source) -> Result<Numerals> {
    let mut reader: Reader = Reader { source: &source, at: 0, cells: Vec::new() };
    let shape: Vec<usize> = reader.item(0)?;
    if reader.peek().is_some() {
        return Err(source.error(Span::new(reader.at, source.text().len()), "there is more after the end of the value"));
    }
    let cells: Vec<Span> = reader.cells;
    Ok(Numerals { source, cells, shape })
}

struct Reader<'a> {
    source: &'a Source,
    at: usize,
    cells: Vec<Span>,
}

impl Reader<'_> {
    fn rest(&self) -> &str {
        &self.source.text()[self.at..]
    }

    /// Skips spaces, and gives the next character.
    fn peek(&mut self) -> Option<char> {
        self.at = self.source.text().len() - self.rest().trim_start().len();
        self.rest().chars().next()
    }

    fn eat(&mut self, mark: char) -> bool {
        let found: bool = self.peek() == Some(mark);
        self.at += usize::from(found);
        found
    }

    /// Reads a number or a list inside `depth` others, and gives its shape.
    fn item(&mut self, depth: u8) -> Result<Vec<usize>> {
        if !self.eat('[') {
            return self.number().map(|()| Vec::new());
        }
        let opener: Span = Span::new(self.at - 1, self.at);
        if depth == RANK_LIMIT {
            return Err(self.source.error(opener, format!("the rank is past the limit of {RANK_LIMIT} axes")));
        }
        let (mut count, mut inner): (usize, Vec<usize>) = (0, Vec::new());
        while !self.eat(']') {
            if self.peek().is_none() {
                return Err(self.source.error(opener, "this `[` is never closed"));
            }
            let start: usize = self.at;
            let shape: Vec<usize> = self.item(depth + 1)?;
            if count > 0 && shape != inner {
                let message: String = format!("this item has shape {shape:?}, but those before it have {inner:?}");
                return Err(self.source.error(Span::new(start, self.at), message));
            }
            (count, inner) = (count + 1, shape);
            self.eat(',');
        }
        inner.insert(0, count);
        Ok(inner)
    }

    fn number(&mut self) -> Result<()> {
        let rest: &str = self.rest();
        let word: &str = rest.split(|c: char| c.is_whitespace() || "[],".contains(c)).next().unwrap_or(rest);
        let span: Span = Span::new(self.at, self.at + word.len());
        if word.is_empty() {
            return Err(self.source.error(span, "a number is missing here"));
        } else if !is_numeral(word) {
            return Err(self.source.error(span, format!("`{word}` is not a number")));
        }
        self.cells.push(span);
        self.at = span.end;
        Ok(())
    }
}
