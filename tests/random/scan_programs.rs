//! C functions with the loops that pass once over long arrays: searches, filters, fields, fills and buckets, and near
//! misses of them.
//!
//! Their values are small whole numbers, with many ties. Under `exact` some are NaN or negative zero.

use fastrand::Rng;
use saturate::{Source, Tensor};

use crate::Case;

type Body = fn(&mut Rng) -> String;

/// Each with what the loops of most such functions show.
pub const KINDS: [(Body, &str); 5] =
    [(search, " >> 2"), (filter, "filter"), (fields, "vector"), (fill, "streams"), (buckets, "for")];

fn pick(rng: &mut Rng, options: &[&str]) -> String {
    options[rng.usize(..options.len())].to_owned()
}

pub fn case(rng: &mut Rng, body: Body, is_exact: bool) -> Case {
    let ty = pick(rng, &["double", "double", "float", "float", "int", "long", "short"]);
    let (n, body) = (if rng.u8(..8) == 0 { rng.usize(..4) } else { rng.usize(..200) }, body(rng));
    let text = format!(
        "#include <math.h>\ntypedef {ty} T;\nlong f(int n, int s, T x[s], T y[s], T z[s], int k[s]) {{\n\
         {} c = 0; T t = x[0];\n{body}\nz[s - 1] = t; return c;\n}}\n",
        pick(rng, &["int", "long"])
    );
    let (side, reach) = (5 * n + 16, rng.choice([2, 9, 90]).unwrap());
    let mut array = || {
        let whole: Vec<i32> = (0..side).map(|_| rng.i32(-reach..=reach)).collect();
        let odd = |&value: &i32| {
            if is_exact && rng.u8(..20) == 0 { rng.choice([f64::NAN, -0.0]).unwrap() } else { value.into() }
        };
        let reals: Vec<f64> = whole.iter().map(odd).collect();
        match &*ty {
            "double" => Tensor::new(&[side], &reals),
            "float" => Tensor::new(&[side], &reals.iter().map(|&value| value as f32).collect::<Vec<_>>()),
            "int" => Tensor::new(&[side], &whole),
            "long" => Tensor::new(&[side], &whole.iter().map(|&value| i64::from(value)).collect::<Vec<_>>()),
            _ => Tensor::new(&[side], &whole.iter().map(|&value| value as i16).collect::<Vec<_>>()),
        }
        .unwrap()
    };
    let mut args = vec![("n", Tensor::scalar(n as i32)), ("s", Tensor::scalar(side as i32))];
    args.extend(["x", "y", "z"].map(|name| (name, array())));
    args.push(("k", Tensor::new(&[side], &(0..side).map(|_| rng.i32(0..9)).collect::<Vec<_>>()).unwrap()));
    Case { source: Source::new("f.c", text), args }
}

fn each(rng: &mut Rng, body: &str) -> String {
    format!("for (int i = {}; i < n; i++) {{ {body} }}", pick(rng, &["0", "0", "1", "3"]))
}

fn search(rng: &mut Rng) -> String {
    let forms = [
        "if (V ~ t) { t = V; c = i; }",
        "if (V ~ t) { t = V; c = i; }",
        "if (!(V ~ t)) { t = V; c = i; }",
        "if (x[i] ~ x[c]) c = i;",
        "if (V ~ t && k[i] > 2) { t = V; c += 1; }",
        "if (V ~ t) c = i; t = t > V ? t : V;",
        "if (V ~ t) c = i; t = fmin(t, V);",
        "if (x[i + c] ~ t) { t = x[i + c]; c = k[i]; }",
    ];
    let value = pick(rng, &["x[i]", "x[i]", "(T)(x[i] - y[i + 1])", "(T)(x[i] * y[0])"]);
    let body = pick(rng, &forms).replace('V', &value).replace('~', &pick(rng, &["<", ">", "<=", ">="]));
    each(rng, &body)
}

fn filter(rng: &mut Rng) -> String {
    let test = pick(rng, &["x[i] > 0", "x[i] != 1", "x[i] < y[i] && k[i] > 3", "k[i] == 0", "x[i] > 99", "n > 50"]);
    let arms = [
        "z[c++] = x[i];",
        "z[c++] = x[i] + y[i + 2] * y[0];",
        "z[c++] = 7;",
        "z[c] = x[i]; y[c] = i; c++;",
        "z[c + 1] = c + y[c]; c++;",
        "z[c++] = y[k[i]] + 8 / (1 + k[i]);",
        "x[c++] = x[i];",
        "z[c] = x[i]; c += 2;",
    ];
    let body = format!("if ({test}) {{ {} }}", pick(rng, &arms));
    each(rng, &body)
}

fn fields(rng: &mut Rng) -> String {
    let mut place = |array: &str| format!("{array}[{} * i + {}]", rng.u8(1..6), rng.u8(..4));
    let (first, second, target) = (place("x"), place("y"), place("z"));
    let forms = [
        format!("{target} = {first} * {second} + x[i];"),
        format!("if (k[i] > 3) {target} += {first} - {second};"),
        format!("z[2 * i] = x[2 * i] * y[2 * i] - x[2 * i + 1]; z[2 * i + 1] = x[2 * i] * y[2 * i + 1] + {second};"),
        format!("t += {first} - {second};"),
    ];
    let body = rng.choice(forms).unwrap();
    each(rng, &body)
}

fn fill(rng: &mut Rng) -> String {
    let forms = ["z[i] = x[i] + x[i + 1];", "z[i + 1] = x[i]; y[i + 1] = -x[i];", "z[i] = x[i] * 2; y[i + 3] = k[i];"];
    let body = pick(rng, &forms);
    each(rng, &body)
}

fn buckets(rng: &mut Rng) -> String {
    let body = pick(rng, &["z[k[i]] += 1;", "z[k[i]] += x[i];", "z[k[i] / 2] -= 2;", "z[k[i]] += 1; y[k[i]] += x[i];"]);
    each(rng, &body)
}
