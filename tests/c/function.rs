//! The one signature of the functions that are compared, and arguments for it.

use saturate::Tensor;

/// The side of the arrays whose extents are constants. Other arrays have the side `s`, which is `n + 4`.
const SIDE: usize = 24;

/// How a function declares its arrays. Its body says `A(i, j)` and `B(i, j)` for the two matrices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    Variable,
    Fixed,
    Flat,
    /// With first extents that are less than the arrays have.
    Short,
}

pub const STYLES: [Style; 3] = [Style::Variable, Style::Fixed, Style::Flat];

/// `x`, `y` and `k` are vectors, and each element of `k` is a position in them.
pub struct Function {
    pub style: Style,
    /// What comes before the function.
    pub helpers: String,
    pub body: String,
}

impl Function {
    pub fn text(&self) -> String {
        let (params, at) = match self.style {
            Style::Variable => ("double a[s][s], double b[s][s], double x[s], double y[s], int k[s]", "[i][j]"),
            Style::Fixed => ("double a[24][24], double b[24][24], double x[24], double y[24], int k[24]", "[i][j]"),
            Style::Short => ("double a[1][s], double b[n][s], double x[2], double y[1], int k[3]", "[i][j]"),
            Style::Flat => ("double *a, double *b, double *x, double *y, int *k", "[(i) * s + (j)]"),
        };
        let Function { helpers, body, .. } = self;
        format!(
            "#define A(i, j) a{at}\n#define B(i, j) b{at}\n{helpers}\ndouble f(int n, int s, {params}) {{\n{body}\nreturn 0;\n}}\n"
        )
    }

    pub fn side(&self, n: usize) -> usize {
        if self.style == Style::Fixed { SIDE } else { n + 4 }
    }
}

/// The result, then the matrices, the vectors and the positions.
pub type Outcome = Vec<Vec<f64>>;

/// The arrays before the call.
pub fn inputs(side: usize, seed: u64) -> Outcome {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut reals =
        |count: usize| (0..count).map(|_| if rng.u8(..12) == 0 { 0.0 } else { rng.f64() * 2.0 - 1.0 }).collect();
    let mut arrays: Outcome = vec![Vec::new(), reals(side * side + 8), reals(side * side), reals(side), reals(side)];
    arrays.push((0..side).map(|_| rng.usize(..side) as f64).collect());
    arrays
}

pub fn arguments(function: &Function, n: usize, before: &Outcome) -> [(&'static str, Tensor); 7] {
    let side = function.side(n);
    let matrix: &[usize] = if function.style == Style::Flat { &[side * side] } else { &[side, side] };
    let positions: Vec<i32> = before[5].iter().map(|&position| position as i32).collect();
    [
        ("n", Tensor::scalar(n as i32)),
        ("s", Tensor::scalar(side as i32)),
        ("a", Tensor::new(matrix, &before[1][..side * side]).unwrap()),
        ("b", Tensor::new(matrix, &before[2]).unwrap()),
        ("x", Tensor::new(&[side], &before[3]).unwrap()),
        ("y", Tensor::new(&[side], &before[4]).unwrap()),
        ("k", Tensor::new(&[side], &positions).unwrap()),
    ]
}
