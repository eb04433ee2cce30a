//! Changes a file a little, mostly in ways that keep its brackets balanced.

use std::ops::Range;

use fastrand::Rng;

const NUMBERS: [&str; 14] = [
    "0",
    "1",
    "-1",
    "17",
    "64",
    "0.5",
    "1e308",
    "1e-400",
    "2147483648",
    "1099511627776",
    "9223372036854775807",
    "-9223372036854775808",
    "18446744073709551616",
    "nan",
];
const ODDITIES: [&[u8]; 10] =
    [b"\"", b"'", b"\\", b"\n", b"#", b"/*", b"\xff", b"\0", "é".as_bytes(), "\u{2212}".as_bytes()];

/// The words, the numbers and the single marks.
fn tokens(text: &[u8]) -> Vec<Range<usize>> {
    let in_word = |byte: &u8| byte.is_ascii_alphanumeric() || b"_?.".contains(byte);
    let mut start = 0;
    let ranges = text.chunk_by(|a, b| in_word(a) && in_word(b)).map(|token| {
        start += token.len();
        start - token.len()..start
    });
    ranges.filter(|range| !text[range.start].is_ascii_whitespace()).collect()
}

/// What each pair of brackets holds, with the brackets.
fn groups(text: &[u8]) -> Vec<Range<usize>> {
    let (mut open, mut groups) = (Vec::new(), Vec::new());
    for (at, byte) in text.iter().enumerate() {
        match byte {
            b'(' | b'[' | b'{' => open.push(at),
            b')' | b']' | b'}' => groups.extend(open.pop().map(|start| start..at + 1)),
            _ => {}
        }
    }
    groups
}

fn lines(text: &[u8]) -> Vec<Range<usize>> {
    let ends: Vec<usize> = (0..text.len()).filter(|&at| text[at] == b'\n').collect();
    ends.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

/// One change. New pieces come from the text itself or from `donor`.
pub fn mutate(text: &mut Vec<u8>, donor: &[u8], rng: &mut Rng) {
    let own = text.clone();
    let donor = if rng.u8(..3) == 0 { donor } else { &own };
    let pieces = [tokens, tokens, tokens, groups, lines][rng.usize(..5)];
    let Some(place) = rng.choice(pieces(text)) else { return };
    let class =
        |byte: u8| (byte.is_ascii_digit(), byte.is_ascii_alphabetic(), b"()[]{},;?".iter().position(|&b| b == byte));
    let alike: Vec<_> =
        pieces(donor).into_iter().filter(|it| class(donor[it.start]) == class(own[place.start])).collect();
    let other = rng.choice(alike).map_or(&[][..], |range| &donor[range]);
    let number = rng.choice(NUMBERS).unwrap().as_bytes();
    let new = match rng.u8(..16) {
        0 => Vec::new(),
        1 => [&own[place.clone()], b" ", other].concat(),
        2 => rng.choice(ODDITIES).unwrap().to_vec(),
        3 if rng.u8(..4) == 0 => return text.truncate(place.start),
        3 => vec![rng.u8(..)],
        4 => number.to_vec(),
        5..12 if own[place.start].is_ascii_digit() => number.to_vec(),
        _ => other.to_vec(),
    };
    text.splice(place, new);
}
