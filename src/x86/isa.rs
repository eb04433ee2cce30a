//! The instruction sets that code can be generated for.

/// Which x86-64 instructions native code may use. All of them need AVX2, FMA, BMI1, BMI2 and POPCNT.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, clap::ValueEnum)]
#[non_exhaustive]
pub enum Isa {
    /// One element at a time
    Scalar,
    /// Vectors of 256 bits
    Avx2,
    /// Vectors of 512 bits (AVX-512 F, DQ, BW and VL)
    Avx512,
}

impl Isa {
    pub(crate) const ALL: [Isa; 3] = [Isa::Scalar, Isa::Avx2, Isa::Avx512];

    /// The widest set that this machine runs, if it runs any.
    pub fn best() -> Option<Isa> {
        Isa::ALL.into_iter().rfind(|isa| isa.is_supported())
    }

    /// Whether this machine runs code for this set.
    #[cfg(all(target_arch = "x86_64", unix))]
    pub fn is_supported(self) -> bool {
        use std::arch::is_x86_feature_detected as has;
        let base: bool = has!("avx2") && has!("fma") && has!("bmi1") && has!("bmi2") && has!("popcnt");
        base && (self != Isa::Avx512 || (has!("avx512f") && has!("avx512dq") && has!("avx512bw") && has!("avx512vl")))
    }

    /// Whether this machine runs code for this set.
    #[cfg(not(all(target_arch = "x86_64", unix)))]
    pub fn is_supported(self) -> bool {
        false
    }

    pub(crate) fn vector_registers(self) -> usize {
        if self == Isa::Avx512 { 32 } else { 16 }
    }

    /// The size of a vector, or 0 if there are none.
    pub fn vector_bytes(self) -> usize {
        match self {
            Isa::Scalar => 0,
            Isa::Avx2 => 32,
            Isa::Avx512 => 64,
        }
    }
}
