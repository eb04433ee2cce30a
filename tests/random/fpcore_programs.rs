//! Random FPCore programs, in both precisions, with loops, tensors and calls.

use fastrand::Rng;
use saturate::{Source, Tensor};

use crate::Case;

struct Writer<'a> {
    rng: &'a mut Rng,
    /// The numbers in scope.
    names: Vec<String>,
    /// Those of them that are positions in the vectors.
    indices: Vec<String>,
}

impl Writer<'_> {
    fn pick(&mut self, options: &str) -> String {
        self.rng.choice(options.split(' ').collect::<Vec<_>>()).unwrap().to_owned()
    }

    /// Runs `body` with a new name in scope, and gives that too.
    fn with(&mut self, is_index: bool, body: impl FnOnce(&mut Self, &str) -> String) -> (String, String) {
        let (name, indices) = (format!("t{}", self.names.len()), self.indices.len());
        self.names.push(name.clone());
        self.indices.extend(is_index.then(|| name.clone()));
        let text = body(self, &name);
        self.names.pop();
        self.indices.truncate(indices);
        (name, text)
    }

    fn test(&mut self, size: u32) -> String {
        match self.rng.u8(..8) {
            0 if size > 0 => format!("({} {} {})", self.pick("and or"), self.test(size / 2), self.test(size / 2)),
            1 => format!("({} {})", self.pick("isnan isinf isfinite isnormal"), self.number(size)),
            2 => format!("(not {})", self.test(size / 2)),
            _ => format!("({} {} {})", self.pick("< <= > >= == !="), self.number(size), self.number(size / 2)),
        }
    }

    fn number(&mut self, size: u32) -> String {
        let (less, half) = (size.saturating_sub(1), size / 2);
        match self.rng.u8(..if size == 0 { 5 } else { 26 }) {
            0 => self.pick("0 1 2 -1 0.5 0.1 3/7 1e20 (-\t0) PI INFINITY"),
            1 | 2 if !self.indices.is_empty() => {
                let index = self.rng.choice(&self.indices).unwrap().clone();
                format!("(ref {} {})", self.pick("u v"), self.pick("_ _ _ (-\tn\t1\t_)").replace('_', &index))
            }
            1..=4 => self.rng.choice(&self.names).unwrap().clone(),
            5..=13 => {
                format!("({} {} {})", self.pick("+ + + - - * * * / / fmin fmax"), self.number(less), self.number(half))
            }
            14..=16 => {
                format!("({} {})", self.pick("- fabs sqrt floor round exp log sin tanh cast"), self.number(less))
            }
            17 => format!("({} {} {})", self.pick("pow hypot fdim fmod helper"), self.number(less), self.number(0)),
            18 => format!("(fma {} {} {})", self.number(half), self.number(half), self.number(0)),
            19 => format!("(! :precision {} {})", self.pick("binary32 binary64"), self.number(less)),
            20 | 21 => format!("(if {} {} {})", self.test(half), self.number(less), self.number(half)),
            22 | 23 => {
                let value = self.number(less);
                let (name, body) = self.with(false, |writer, _| writer.number(less));
                format!("(let ([{name} {value}]) {body})")
            }
            24 if self.indices.len() < 2 => {
                let (init, operator) = (self.number(0), self.pick("+ + * - fmax"));
                let (index, step) = self.with(true, |writer, _| writer.number(less));
                format!("(for ([{index} n]) ([all {init} ({operator} all {step})]) all)")
            }
            _ => {
                let (init, form, trips) = (self.number(0), self.pick("while while*"), self.pick("0 1 3 n"));
                let (name, step) = self.with(false, |writer, _| writer.number(half));
                format!("({form} (< trip {trips}) ([trip 0 (+ trip 1)] [{name} {init} {step}]) {name})")
            }
        }
    }
}

pub fn case(rng: &mut Rng, size: u32) -> Case {
    let mut writer = Writer { rng, names: vec!["x".into(), "y".into()], indices: Vec::new() };
    let body = match writer.rng.bool() {
        true => writer.number(size),
        false => {
            let (index, element) = writer.with(true, |writer, _| writer.number(size));
            format!("(tensor ([{index} n]) {element})")
        }
    };
    let text = format!("(FPCore helper (a b) (- (* a a) b))\n(FPCore (x y (u n) (v n))\n  {body})\n");
    let n = rng.usize(..40);
    let mut real = || match rng.u8(..10) {
        0 => rng.choice([0.0, -0.0, 1.0, 1e-310, 1e300, f64::NEG_INFINITY, f64::NAN]).unwrap(),
        _ => rng.f64() * 8.0 - 4.0,
    };
    let mut args = vec![("x", Tensor::scalar(real())), ("y", Tensor::scalar(real()))];
    args.extend(["u", "v"].map(|name| (name, Tensor::new(&[n], &(0..n).map(|_| real()).collect::<Vec<_>>()).unwrap())));
    Case { source: Source::new("random.fpcore", text), args }
}
