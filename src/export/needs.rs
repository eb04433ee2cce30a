//! What an object asks of the machine, the link and the caller, as the sentences at the top of its header.

use crate::ir::Math;
use crate::x86::{Code, Import, Isa, STATIC_OPENMP, libmvec};

/// `link` has the flags that the object links with.
pub(super) fn sentences(code: &Code, math: Math, link: &[String]) -> Vec<String> {
    let vectors: &str = if code.isa == Isa::Avx512 { "AVX-512 (F, DQ, BW and VL), AVX2" } else { "AVX2" };
    let mut needs: Vec<String> = vec![format!("The code needs x86-64 with {vectors}, FMA, BMI1, BMI2 and POPCNT.")];
    if !link.is_empty() {
        needs.push(format!("Its object links with: {}", link.join(" ")));
    }
    let math_symbols = code.imports.iter().filter(|import| matches!(import, Import::Math(..))).map(Import::name);
    if let Some(minor) = math_symbols.filter_map(|symbol| libmvec::first_glibc(&symbol)).max() {
        needs.push(format!("It calls vector math functions that need glibc 2.{minor} or later."));
    }
    if code.imports.contains(&Import::Fork) {
        let flags: String = STATIC_OPENMP.map(|symbol| format!(",-u,{symbol}")).concat();
        needs.push(format!("Under a static link it runs on one thread, unless you add: -Wl{flags}"));
        needs.push("It also runs on one thread in a child that was forked from a process with threads.".to_owned());
    }
    if !math.keeps_exceptions() {
        needs.push(
            "Call it with floating-point traps off and rounding to nearest, or build with --math exact.".to_owned(),
        );
    }
    needs
}
