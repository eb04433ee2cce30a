//! Builds a kernel with each compiler, as a shared library with one more function that takes all its arguments by
//! address.

use std::path::Path;
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use libloading::Library;

use crate::data::Arguments;
use crate::suite::{Kernel, Param, Role};

pub struct Peer {
    pub name: &'static str,
    compiler: &'static str,
    flags: &'static str,
}

pub const PEERS: [Peer; 3] = [
    Peer { name: "gcc", compiler: "gcc", flags: "-O3 -march=native" },
    Peer { name: "gcc fast", compiler: "gcc", flags: "-O3 -march=native -ffast-math" },
    Peer { name: "clang fast", compiler: "clang", flags: "-O3 -march=native -ffast-math -fveclib=libmvec" },
];
const REFERENCE: Peer = Peer { name: "reference", compiler: "gcc", flags: "-O0" };

type Caller = unsafe extern "C" fn(*const *mut u8);

pub struct Contestant {
    caller: Caller,
    _library: Library,
}

impl Contestant {
    /// Gives the time that the kernel took.
    pub fn call(&self, arguments: &mut Arguments) -> Duration {
        let pointers: Vec<*mut u8> = arguments.pointers();
        let start: Instant = Instant::now();
        // SAFETY: the library is loaded, and the arguments have the types and shapes that the suite states for the kernel.
        unsafe { (self.caller)(pointers.as_ptr()) };
        start.elapsed()
    }
}

/// The C function that calls a kernel.
fn caller(kernel: &Kernel) -> String {
    let is_value = |param: &Param| matches!(param.role, Role::Size | Role::Scalar);
    let ty = |param: &Param| if is_value(param) { param.ty.clone() } else { "void *".to_owned() };
    let arg = |(at, param): (usize, &Param)| match is_value(param) {
        true => format!("*({} *)all[{at}]", param.ty),
        false => format!("all[{at}]"),
    };
    let Kernel { name, returns, params, .. } = kernel;
    let types: String = params.iter().map(ty).collect::<Vec<String>>().join(", ");
    let args: String = params.iter().enumerate().map(arg).collect::<Vec<String>>().join(", ");
    let keep: String =
        if returns == "void" { String::new() } else { format!("*({returns} *)all[{}] = ", params.len()) };
    format!("#include <stdint.h>\n{returns} {name}({types});\nvoid call(void **all) {{ {keep}{name}({args}); }}\n")
}

pub struct Workshop(tempfile::TempDir);

impl Workshop {
    pub fn new() -> Workshop {
        Workshop(tempfile::tempdir().expect("there is a temporary folder"))
    }

    /// What a command prints, if it is installed and succeeds.
    fn run(&self, command: &mut Command) -> Option<Vec<u8>> {
        let Output { status, stdout, stderr } = command.current_dir(self.0.path()).output().ok()?;
        if !status.success() {
            eprintln!("{command:?}\n{}", String::from_utf8_lossy(&stderr));
        }
        status.success().then_some(stdout)
    }

    /// Links `kernel.o`. With `-ffast-math` that would turn on flush-to-zero for the whole process, so it is a step of
    /// its own. OpenMP's threads outlive a library, which therefore stays in memory.
    fn load(&self, kernel: &Kernel, contestant: &str, libraries: &[&str]) -> Option<Contestant> {
        let path = self.0.path().join(format!("{} {contestant}.so", kernel.name));
        std::fs::write(self.0.path().join("call.c"), caller(kernel)).expect("the folder can be written");
        let flags: [&str; 6] = ["-O1", "-shared", "-fPIC", "-Wl,-Bsymbolic,-z,nodelete", "call.c", "kernel.o"];
        self.run(Command::new("gcc").args(flags).args(libraries).arg("-o").arg(&path))?;
        // SAFETY: the library has no initializers, and `call` has this type.
        unsafe {
            let library: Library = Library::new(path).ok()?;
            Some(Contestant { caller: *library.get("call").ok()?, _library: library })
        }
    }

    /// The kernel as a compiler builds it, which may be installed under a name such as `clang-19`.
    pub fn peer(&self, kernel: &Kernel, peer: &Peer) -> Option<Contestant> {
        let mut versions = [String::new()].into_iter().chain((14..30).rev().map(|version| format!("-{version}")));
        versions.find_map(|version| {
            let mut compile: Command = Command::new(format!("{}{version}", peer.compiler));
            self.run(compile.args(peer.flags.split(' ')).args(["-fPIC", "-c", "-o", "kernel.o"]).arg(&kernel.source))
        })?;
        self.load(kernel, peer.name, &["-lmvec", "-lm"])
    }

    pub fn reference(&self, kernel: &Kernel) -> Contestant {
        self.peer(kernel, &REFERENCE).expect("gcc builds the kernel")
    }

    /// Sizes stay run-time values, as they are for the peers. `SATURATE` in the environment names another binary.
    pub fn saturate(&self, kernel: &Kernel, cores: usize) -> Option<Contestant> {
        let binary = std::env::var_os("SATURATE").unwrap_or(env!("CARGO_BIN_EXE_saturate").into());
        let mut build: Command = Command::new(Path::new(&binary).canonicalize().expect("the binary exists"));
        build.arg("build").arg(&kernel.source).args(["-o", "kernel.o", "--math", "fast", "--json"]);
        let hint = |Param { name, role, .. }: &Param| match role {
            Role::Size => Some(format!("--assume={name}={}", kernel.bench[name])),
            Role::Scratch => Some(format!("--scratch={name}")),
            _ => None,
        };
        let hints = kernel.params.iter().filter(|_| kernel.hinted != Some(false)).filter_map(hint);
        let report: Vec<u8> = self.run(build.arg(format!("--threads={cores}")).args(hints))?;
        let report: serde_json::Value = serde_json::from_slice(&report).ok()?;
        let libraries: Vec<&str> = report["link"].as_array()?.iter().filter_map(|flag| flag.as_str()).collect();
        self.load(kernel, "saturate", &libraries)
    }
}
