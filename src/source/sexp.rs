//! The S-expression reader behind rule, cost, core and FPCore files.
//!
//! It keeps spans, takes `;` comments and strings, and reads `[...]` like `(...)`.

use super::{Error, Result, Source, Span};

/// The deepest nesting of parentheses in any file. Readers may recurse this far.
pub(crate) const NESTING_LIMIT: usize = 5_000;

#[derive(Clone, Debug)]
pub(crate) struct Sexp {
    pub span: Span,
    pub form: Form,
}

#[derive(Clone, Debug)]
pub(crate) enum Form {
    Atom(String),
    Text(String),
    List(Vec<Sexp>),
}

impl Sexp {
    pub fn atom(&self) -> Option<&str> {
        match &self.form {
            Form::Atom(atom) => Some(atom),
            _ => None,
        }
    }

    pub fn text(&self) -> Option<&str> {
        match &self.form {
            Form::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn list(&self) -> Option<&[Sexp]> {
        match &self.form {
            Form::List(items) => Some(items),
            _ => None,
        }
    }

    /// The head and the rest of a list that starts with an atom.
    pub fn call(&self) -> Option<(&str, &[Sexp])> {
        let (head, rest) = self.list()?.split_first()?;
        Some((head.atom()?, rest))
    }

    /// This atom, or an error that says `what` was expected.
    pub fn expect_atom(&self, source: &Source, what: &str) -> Result<&str> {
        self.atom().ok_or_else(|| self.expected(source, what))
    }

    pub fn expected(&self, source: &Source, what: &str) -> Error {
        source.error(self.span, format!("expected {what}"))
    }

    /// The span of a list's head, or of the whole form if it has none.
    pub fn head_span(&self) -> Span {
        self.list().and_then(<[Sexp]>::first).map_or(self.span, |head| head.span)
    }
}

/// A form's operands, and the `:key value` pairs that follow them.
pub(crate) struct Keyed<'a> {
    pub operands: &'a [Sexp],
    pairs: Vec<(&'a str, &'a Sexp)>,
}

impl<'a> Keyed<'a> {
    /// Splits `items` at the first keyword, and refuses unknown and repeated keys.
    pub fn new(source: &Source, items: &'a [Sexp], known: &[&str]) -> Result<Keyed<'a>> {
        let is_key = |item: &Sexp| item.atom().is_some_and(|atom| atom.starts_with(':'));
        let (operands, rest) = items.split_at(items.iter().position(is_key).unwrap_or(items.len()));
        let mut pairs: Vec<(&str, &Sexp)> = Vec::new();
        for pair in rest.chunks(2) {
            let key: &str = pair[0].expect_atom(source, &super::one_of(known))?;
            if !known.contains(&key) {
                let message: String = format!("unknown key `{key}`: expected {}", super::one_of(known));
                return Err(source.error(pair[0].span, message).suggest(key, known));
            }
            if pairs.iter().any(|(earlier, _)| *earlier == key) {
                return Err(source.error(pair[0].span, format!("`{key}` is given twice")));
            }
            pairs.push((key, pair.get(1).ok_or_else(|| source.error(pair[0].span, format!("`{key}` needs a value")))?));
        }
        Ok(Keyed { operands, pairs })
    }

    pub fn get(&self, key: &str) -> Option<&'a Sexp> {
        self.pairs.iter().find(|(name, _)| *name == key).map(|(_, value)| *value)
    }
}

/// Reads every top-level form.
pub(crate) fn read(source: &Source) -> Result<Vec<Sexp>> {
    let text: &str = source.text();
    // Each open list: where it starts, its closing bracket, and the items of the list around it.
    let mut open: Vec<(usize, char, Vec<Sexp>)> = Vec::new();
    let mut items: Vec<Sexp> = Vec::new();
    let mut at: usize = 0;
    while let Some(first) = text[at..].chars().next() {
        let start: usize = at;
        at += first.len_utf8();
        let here: Span = Span::new(start, at);
        match first {
            ';' => at = text[at..].find('\n').map_or(text.len(), |length| at + length),
            '(' | '[' => {
                if open.len() == NESTING_LIMIT {
                    return Err(source.error(here, format!("nesting is past the limit of {NESTING_LIMIT} levels")));
                }
                open.push((start, if first == '(' { ')' } else { ']' }, std::mem::take(&mut items)));
            }
            ')' | ']' => {
                let (from, closer, around) =
                    open.pop().ok_or_else(|| source.error(here, format!("this `{first}` closes nothing")))?;
                if closer != first {
                    return Err(source.error(here, format!("expected `{closer}`, found `{first}`")));
                }
                let list: Vec<Sexp> = std::mem::replace(&mut items, around);
                items.push(Sexp { span: Span::new(from, at), form: Form::List(list) });
            }
            '"' => {
                let (string, length) =
                    read_string(&text[at..]).ok_or_else(|| source.error(here, "this string has no closing `\"`"))?;
                at += length;
                items.push(Sexp { span: Span::new(start, at), form: Form::Text(string) });
            }
            _ if first.is_whitespace() => {}
            _ => {
                at = text[at..].find(ends_atom).map_or(text.len(), |length| at + length);
                items.push(Sexp { span: Span::new(start, at), form: Form::Atom(text[start..at].to_owned()) });
            }
        }
    }
    match open.first() {
        Some(&(from, closer, _)) => {
            Err(source.error(Span::new(from, from + 1), format!("this list has no closing `{closer}`")))
        }
        None => Ok(items),
    }
}

pub(crate) fn ends_atom(c: char) -> bool {
    c.is_whitespace() || "()[];\"".contains(c)
}

/// The string that `rest` starts inside, and the bytes that it takes with its closing quote.
fn read_string(rest: &str) -> Option<(String, usize)> {
    let mut string: String = String::new();
    let mut chars = rest.char_indices();
    loop {
        match chars.next()? {
            (at, '"') => return Some((string, at + 1)),
            (_, '\\') => string.push(match chars.next()?.1 {
                'n' => '\n',
                'r' => '\r',
                other => other,
            }),
            (_, other) => string.push(other),
        }
    }
}

/// `text` as the reader takes a string.
pub(crate) fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n").replace('\r', "\\r"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_comments_strings_and_brackets() {
        let forms = read(&Source::new("t", "(a\t[b \"x;\\\"\"]) ; (\nc")).unwrap();
        let (head, rest) = forms[0].call().unwrap();
        assert_eq!((head, rest[0].list().unwrap()[1].text(), forms[1].atom()), ("a", Some("x;\""), Some("c")));
    }

    #[test]
    fn locates_unbalanced_brackets() {
        for (text, want) in [("\n(a (b)", "t:2:1"), ("(a]", "t:1:3"), ("a)", "t:1:2"), ("(é \"b", "t:1:4")] {
            assert!(read(&Source::new("t", text)).unwrap_err().to_string().contains(want), "{text}");
        }
    }
}
