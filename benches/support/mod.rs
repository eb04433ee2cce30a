//! What the benchmarks share. Each uses a part of it.

#![allow(dead_code)]

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use criterion::Criterion;
use saturate::{Blas, Compiler, Kernel, Math, Options, Program, Source, Tensor};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub fn criterion() -> Criterion {
    Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_millis(1500))
}

/// A C file of `benches/`, built by `gcc -O3 -march=native` and loaded.
pub fn gcc(file: &str, flags: &[&str]) -> libloading::Library {
    let folder: tempfile::TempDir = tempfile::tempdir().expect("there is a temporary folder");
    let run = |command: &mut Command| {
        assert!(command.current_dir(folder.path()).status().expect("gcc is installed").success())
    };
    run(Command::new("gcc")
        .args(["-O3", "-march=native", "-fPIC", "-c", "-o", "peer.o"])
        .args(flags)
        .arg(Path::new(ROOT).join("benches").join(file)));
    // Linking with -ffast-math would turn on flush-to-zero for the whole process.
    run(Command::new("gcc").args(["-shared", "peer.o", "-o", "peer.so", "-lm"]));
    // SAFETY: the library has no initializers.
    unsafe { libloading::Library::new(folder.path().join("peer.so")) }.expect("the library loads")
}

/// Options for one thread.
pub fn options(math: Math, blas: Blas) -> Options {
    let mut options: Options = Options::default();
    (options.math, options.blas, options.threads) = (math, blas, Some(1));
    options
}

/// A corpus program with these estimates. Its sizes stay run-time values.
pub fn corpus_kernel(file: &str, options: Options, sizes: &[(&str, usize)]) -> Kernel {
    let compiler: Compiler = Compiler::new(options).expect("the options are valid");
    let source: Source = Source::read(Path::new(ROOT).join("corpus").join(file)).expect("the file exists");
    let mut program: Program = compiler.read(&source, None).expect("the program reads");
    sizes.iter().for_each(|&(name, size)| program.assume(name, size as u64).expect("the program has this size"));
    compiler.compile(&program).expect("the program compiles")
}

/// Values between 0 and 1 that start on a cache line, as a `Tensor`'s do.
pub struct Aligned(Vec<f64>, usize);

impl Aligned {
    pub fn filled(count: usize) -> Aligned {
        let values: Vec<f64> = (0..count + 8).map(|k| (k * 37 % 101) as f64 / 101.0).collect();
        let start: usize = values.as_ptr().align_offset(64);
        Aligned(values, start)
    }

    pub fn pointer(&mut self) -> *mut f64 {
        self.0[self.1..].as_mut_ptr()
    }

    pub fn tensor(&self, shape: &[usize]) -> Tensor {
        Tensor::new(shape, &self.0[self.1..][..shape.iter().product()]).expect("there is enough memory")
    }
}
