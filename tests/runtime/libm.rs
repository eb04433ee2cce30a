//! Every math function gives the bits of the system's C library: in machine code, interpreted, and folded.

use saturate::{Compiler, Emit, Engine, Math, Options, Source, Tensor};

use crate::{Folder, build, printed};

const UNARY: &str = "exp exp2 expm1 log log2 log10 log1p cbrt sin cos tan asin acos atan sinh cosh tanh asinh acosh \
    atanh erf erfc tgamma lgamma round";
const BINARY: &str = "pow hypot atan2 fmod remainder fdim";
const COUNT: usize = 24;

/// Each function, applied to `x`, or to `x` and `y`: as C spells it with this suffix, and as the core language does.
fn calls(suffix: &str, x: &str, y: &str) -> Vec<(String, String)> {
    let unary = UNARY.split_whitespace().map(|name| (format!("{name}{suffix}({x})"), format!("({name} {x})")));
    unary
        .chain(BINARY.split(' ').map(|name| (format!("{name}{suffix}({x}, {y})"), format!("({name} {x} {y})"))))
        .collect()
}

fn assert_agrees(c_type: &str, suffix: &str, ty: &str) {
    let mut rng = fastrand::Rng::with_seed(14);
    let mut real = |at: usize| f64::from((rng.f32() * 2.0 - 0.5) * [0.6, 4.0, 20.0][at % 3]);
    let pairs: Vec<(f64, f64)> = (0..COUNT).map(|at| (real(at), real(at + 1))).chain([(27.0, 2.0)]).collect();
    let shown: String = calls(suffix, "x", "y").iter().map(|(c, _)| format!("printf(\"%.17g \", {c});")).collect();
    let rounds: String = pairs.iter().map(|(x, y)| format!("show({x:?}, {y:?});")).collect();
    let program = format!("void show({c_type} x, {c_type} y) {{ {shown} }} int main(void) {{ {rounds} }}");
    let expected: Vec<f64> = printed(&Folder::new(), &program, "-fno-builtin")
        .split_whitespace()
        .map(|word| word.parse().unwrap())
        .collect();

    // The arguments are inputs, and then literals.
    let terms = |x: &str, y: &str| calls("", &format!("({ty} {x})"), &format!("({ty} {y})")).into_iter().map(|it| it.1);
    let function = |inputs: &str, terms: &[String]| {
        let outputs: String =
            terms.iter().enumerate().map(|(at, term)| format!("(output r{at} (f64 {term}))")).collect();
        Source::new("f.core", format!("(function f {inputs} {outputs})"))
    };
    let open: Vec<String> = terms("x", "y").collect();
    let closed: Vec<String> = pairs.iter().flat_map(|(x, y)| terms(&format!("{x:?}"), &format!("{y:?}"))).collect();
    for (engine, is_folded) in [(Engine::Native, false), (Engine::Interp, false), (Engine::Native, true)] {
        let mut options = Options::default();
        (options.math, options.engine) = (Math::Exact, Some(engine));
        let compiler = Compiler::new(options).unwrap();
        let source = if is_folded { function("", &closed) } else { function("(input x f64) (input y f64)", &open) };
        let kernel = compiler.compile(&compiler.read(&source, None).unwrap()).unwrap();
        assert_eq!(kernel.emit(Emit::Loops).unwrap().contains("cbrt"), !is_folded);
        let run = |args: Vec<(&str, Tensor)>, count: usize| {
            let results = kernel.run(args).unwrap();
            (0..count).map(|at| results[format!("r{at}").as_str()].to_vec::<f64>().unwrap()[0]).collect::<Vec<f64>>()
        };
        let each = |&(x, y): &(f64, f64)| run(vec![("x", Tensor::scalar(x)), ("y", Tensor::scalar(y))], open.len());
        let found: Vec<f64> =
            if is_folded { run(Vec::new(), closed.len()) } else { pairs.iter().flat_map(each).collect() };
        assert_eq!(found.len(), expected.len());
        for ((found, expected), term) in found.iter().zip(&expected).zip(&closed) {
            let is_same = found.to_bits() == expected.to_bits() || (found.is_nan() && expected.is_nan());
            assert!(is_same, "{term} is {expected}, not {found}: {engine:?}, folded: {is_folded}");
        }
    }
}

#[test]
fn functions_of_doubles_are_the_systems() {
    assert_agrees("double", "", "f64");
}

#[test]
fn functions_of_floats_are_the_systems() {
    assert_agrees("float", "f", "f32");
}

#[test]
fn the_header_names_the_glibc_that_vector_functions_need() {
    let folder = Folder::new();
    for (function, version) in [("sin", "glibc 2.22"), ("tan", "glibc 2.35")] {
        folder.file("k.sac", &format!("double[n] f(double[n] x) {{ return {function}(x); }}"));
        if !build(&folder, "k.sac -o k.o").contains("-lmvec") {
            eprintln!("skipped: this system has no vector version of `{function}`");
            continue;
        }
        let header = std::fs::read_to_string(folder.path().join("k.h")).unwrap();
        assert!(header.contains(version) && header.contains("POPCNT"), "{header}");
    }
}
