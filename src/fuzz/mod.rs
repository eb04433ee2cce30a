//! Every reader takes damaged files: it accepts or refuses each, and what it accepts can be used.
//!
//! `SATURATE_CASES` and `SATURATE_SEED` run more and other cases.

mod mutate;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::LazyLock;

use fastrand::Rng;
use quickcheck::{Arbitrary, Gen, QuickCheck, TestResult, Testable};

use crate::extract::{Effort, Serialized, extract};
use crate::ir::{Dim, Param};
use crate::pipeline::with_large_stack;
use crate::runtime::{arguments, files};
use crate::source::Result;
use crate::{Blas, Compiler, Emit, Extractor, Options, Scalar, Source, Tensor};

struct Reader {
    extension: &'static str,
    samples: Vec<Vec<u8>>,
    take: fn(&Path, &mut Rng) -> Result<()>,
}

impl Testable for Reader {
    fn result(&self, generator: &mut Gen) -> TestResult {
        let mut rng = Rng::with_seed(u64::arbitrary(generator) ^ u64::arbitrary(generator).rotate_left(17));
        let mut bytes = rng.choice(&self.samples).unwrap().clone();
        for _ in 0..rng.choice([1, 1, 2, 4]).unwrap() {
            mutate::mutate(&mut bytes, rng.choice(&self.samples).unwrap(), &mut rng);
        }
        let file = tempfile::NamedTempFile::with_suffix(format!(".{}", self.extension)).unwrap();
        std::fs::write(&file, &bytes).unwrap();
        let take = || (self.take)(file.path(), &mut rng).err().map(|error| error.to_string()).unwrap_or_default();
        let message = catch_unwind(AssertUnwindSafe(take)).unwrap_or("internal error: a panic".to_owned());
        assert!(!message.contains("internal error"), "{message}\n{}", String::from_utf8_lossy(&bytes));
        TestResult::passed()
    }
}

fn fuzz(extension: &'static str, samples: Vec<Vec<u8>>, cases: u64, take: fn(&Path, &mut Rng) -> Result<()>) {
    let setting = |name: &str| std::env::var(name).ok().and_then(|value| value.parse().ok());
    let cases = setting("SATURATE_CASES").unwrap_or(cases);
    with_large_stack(|| {
        let generator = Gen::from_size_and_seed(100, setting("SATURATE_SEED").unwrap_or(1));
        QuickCheck::new().rng(generator).tests(cases).max_tests(cases).quickcheck(Reader { extension, samples, take });
    });
}

/// The files of a folder of the repository, without their lines of comment.
fn texts(folder: &str) -> Vec<String> {
    let entries = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_file()).collect();
    paths.sort();
    let is_code = |line: &&str| !["# ", ";", "//"].iter().any(|mark| line.starts_with(mark));
    paths
        .iter()
        .map(|path| std::fs::read_to_string(path).unwrap().split_inclusive('\n').filter(is_code).collect())
        .collect()
}

fn bytes(texts: impl IntoIterator<Item = String>) -> Vec<Vec<u8>> {
    texts.into_iter().map(String::into_bytes).collect()
}

fn quick() -> Options {
    Options { node_limit: Some(300), extractor: Extractor::Greedy, blas: Blas::Builtin, ..Options::default() }
}

static COMPILER: LazyLock<Compiler> = LazyLock::new(|| Compiler::new(quick()).unwrap());

/// Compiles some of the samples' dags.
fn kernels(compiler: &Compiler, rng: &mut Rng, count: usize, form: Emit) -> Result<Vec<String>> {
    let compile = |text: String| compiler.compile(&compiler.read(&Source::new("t.dag", text), None)?)?.emit(form);
    rng.choose_multiple(texts("corpus/dag"), count).into_iter().map(compile).collect()
}

fn program(path: &Path, rng: &mut Rng) -> Result<()> {
    let request = crate::front::Request { default_rank: Some(2), ..COMPILER.request(None) };
    let program = COMPILER.read_for(&Source::read(path)?, request, &[])?;
    if rng.u8(..4) == 0 { COMPILER.compile(&program)?.emit(Emit::Asm).map(drop) } else { Ok(()) }
}

#[test]
fn dag() {
    fuzz("dag", bytes(texts("corpus/dag")), 300, program);
}

#[test]
fn fpcore() {
    fuzz("fpcore", bytes(texts("corpus/fpcore")), 300, program);
}

#[test]
fn sac() {
    fuzz("sac", bytes(texts("corpus/sac")), 100, program);
}

#[test]
fn c() {
    fuzz("c", bytes(texts("corpus/c")), 60, program);
}

#[test]
fn core() {
    let printed = kernels(&COMPILER, &mut Rng::with_seed(1), 12, Emit::Core).unwrap();
    fuzz("core", bytes(texts("corpus/core").into_iter().chain(printed)), 300, program);
}

#[test]
fn rules() {
    let paragraphs = |text: String| {
        let own = text.replace("(routine ", "(routine my-");
        own.split("\n\n").filter(|paragraph| paragraph.contains('(')).map(str::to_owned).collect::<Vec<_>>()
    };
    fuzz("rules", bytes(texts("rules").into_iter().flat_map(paragraphs)), 60, |path, rng| {
        let options =
            Options { rules: vec![Source::read(path)?], default_rules: false, math: crate::Math::Fast, ..quick() };
        kernels(&Compiler::new(options)?, rng, 1, Emit::Loops).map(drop)
    });
}

#[test]
fn costs() {
    fuzz("cost", bytes(texts("rules/costs")), 40, |path, rng| {
        kernels(&Compiler::new(Options { cost: path.display().to_string(), ..quick() })?, rng, 1, Emit::Loops).map(drop)
    });
}

fn value(path: &Path, rng: &mut Rng) -> Result<()> {
    let given = arguments::read("a", path.to_str().unwrap())?;
    let dims = vec![Dim::Any; if rng.bool() { given.shape().len() } else { rng.usize(..4) }];
    given.has_fractions();
    given.convert(&Param { name: "a".to_owned(), elem: rng.choice(Scalar::ALL).unwrap(), dims }).map(drop)
}

#[test]
fn npy() {
    let saved = |(elem, shape): (Scalar, &[usize])| {
        let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        files::write_npy(&path, &Tensor::zeros(elem, shape).unwrap()).unwrap();
        std::fs::read(&path).unwrap()
    };
    let shapes: [&[usize]; 4] = [&[], &[3], &[2, 3, 2], &[0, 4]];
    let mut samples: Vec<_> = Scalar::ALL.into_iter().zip(shapes.into_iter().cycle()).map(saved).collect();
    for sample in samples.iter_mut().step_by(3) {
        let at = sample.windows(5).position(|word| word == b"False").unwrap();
        sample[at..at + 5].copy_from_slice(b"True ");
    }
    fuzz("npy", samples, 500, value);
}

#[test]
fn csv() {
    let samples = [
        "x,\"y, z\"\n1.5,-2\n3e2,nan\n",
        "sep=;\nGröße;b;\n1,5;2;\n\u{2212}3;true;\n;;\n",
        "# a remark\n1\t2\t3 # more\n\"4,5\"\t5\t6\n",
        " 1   2\n 3   4\n\n",
    ];
    fuzz("csv", bytes(samples.map(str::to_owned)), 1_000, value);
}

#[test]
fn egraphs() {
    let cyclic = r#"{"nodes": {"a": {"op": "f", "children": ["b", "b"], "eclass": "x", "cost": 2},
        "b": {"op": "g", "children": ["a"], "eclass": "y", "cost": 0}, "c": {"op": "h", "eclass": "y", "cost": 1.5},
        "d": {"op": "k", "children": ["c"], "eclass": "x", "cost": -1}},
        "root_eclasses": ["x"], "class_data": {"y": {"store": "true"}}}"#;
    let emitted = kernels(&COMPILER, &mut Rng::with_seed(1), 1, Emit::Egraph).unwrap();
    fuzz("json", bytes(emitted.into_iter().chain([cyclic; 3].map(str::to_owned))), 200, |path, rng| {
        let egraph = Serialized::read(path)?;
        let extractor = rng.choice([Extractor::Tree, Extractor::Greedy, Extractor::Search, Extractor::Ilp]).unwrap();
        extract(&egraph.graph, extractor, &Effort::default()).map(drop).map_err(|root| egraph.cycle(root))
    });
}
