//! Random loops that a vectorizer should take, in the many ways that people write them.

use fastrand::Rng;

use crate::function::{Function, STYLES};

/// Each runs `@` once for each `i` from 0 up to `n`, upward unless it says otherwise.
const LOOPS: [&str; 12] = [
    "for (int i = 0; i < n; i++) { @ }",
    "for (unsigned i = 0; i != n; ++i) { @ }",
    "for (size_t i = n; i-- > 0;) { @ }",
    "for (long i = n - 1; i >= 0; i -= 1) { @ }",
    "{ int i = 0; while (i <= n - 1) { @ i++; } }",
    "{ int i = 0, left = n; if (n > 0) do { @ i++; } while (--left); }",
    "{ int i = 0, left = n; while (left--) { @ ++i; } }",
    "for (const int *p = k; p < k + n; p++) { long i = p - k; @ }",
    "for (int twice = 0, i = 0; twice < 2 * n; twice += 2, i++) { @ }",
    "{ int i = 0; again: if (i < n) { @ i++; goto again; } }",
    "{ int u; for (u = 0; u + 1 < n; u += 2) { { int i = u; @ } { int i = u + 1; @ } } for (int i = u; i < n; i++) { @ } }",
    "for (int i = 0;; i++) { if (i >= n) break; @ }",
];

/// `T` is an element that is written, and each `V` one that is read.
const STATEMENTS: [&str; 12] = [
    "T = V + V;",
    "T += V * V / 8;",
    "T -= V / 4;",
    "if (V > 0) T = V - 1;",
    "T = n > 4 ? V : -V;",
    "T = i < 1 ? 0 : V;",
    "{ double v = V; T = v + last; last = v; }",
    "T = V * x[k[i]] + y[k[i] / 2];",
    "sum += V * V;",
    "if (V > top) at = i; top = top > V ? top : V;",
    "last = last / 2 + V - V / 4; T = last;",
    "T = V; T += V;",
];

fn element(rng: &mut Rng, arrays: &[&str]) -> String {
    let position = rng.choice(["i", "i", "i", "i + 1", "i + 3", "n - i"]).unwrap();
    rng.choice(arrays).unwrap().replace('#', position)
}

pub fn function(seed: u64) -> Function {
    let mut rng = Rng::with_seed(seed);
    let mut body = String::new();
    for part in rng.choice(STATEMENTS).unwrap().chars() {
        match part {
            'T' => body += &element(&mut rng, &["y[#]", "y[#]", "*(y + (#))", "A(1, #)", "A(n, #)"]),
            'V' => {
                body += &element(&mut rng, &["x[#]", "x[#]", "(x + 1)[(long)(#) - 1]", "B(2, #)", "B(k[0], #)", "y[#]"])
            }
            _ => body.push(part),
        }
    }
    let repeated = rng.choice(LOOPS).unwrap().replace('@', &body);
    Function {
        style: rng.choice(STYLES).unwrap(),
        helpers: "#include <stddef.h>".to_owned(),
        body: format!("double sum = 0, last = 1, top = -2; int at = 0;\n{repeated}\nreturn sum + last + top + at;"),
    }
}
