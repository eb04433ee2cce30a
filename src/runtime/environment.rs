//! A thread's floating-point environment, which helper threads take over from the thread that they work for.

/// The value of MXCSR: rounding mode, flush-to-zero, denormals-are-zero, trap masks and exception flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Environment(u32);

/// The exception flags.
const FLAGS: u32 = 0x3F;
/// Rounding to nearest, with subnormals and without traps.
const DEFAULT: u32 = 0x1F80;

impl Environment {
    pub fn is_default(self) -> bool {
        self.0 & !FLAGS == DEFAULT
    }

    /// This, and also the exception flags of `other`.
    pub fn with_flags_of(self, other: Environment) -> Environment {
        Environment(self.0 | other.0 & FLAGS)
    }

    /// Runs machine code in this environment, and adds the flags that it raises. The thread then has its own back.
    pub fn lend<T>(&mut self, code: impl FnOnce() -> T) -> T {
        let own: Environment = Environment::current();
        self.install();
        let result: T = code();
        *self = Environment::current();
        own.install();
        result
    }
}

#[cfg(target_arch = "x86_64")]
impl Environment {
    pub fn current() -> Environment {
        let mut word: u32 = 0;
        // SAFETY: the instruction writes these four bytes, and nothing else.
        unsafe { std::arch::asm!("stmxcsr [{}]", in(reg) &mut word, options(nostack, preserves_flags)) };
        Environment(word)
    }

    pub fn install(self) {
        // SAFETY: the value was read from the register, so it sets no reserved bit. A thread gets either flags added
        // to its own environment, or another for as long as it runs generated code.
        unsafe { std::arch::asm!("ldmxcsr [{}]", in(reg) &self.0, options(nostack, readonly)) };
    }
}

/// No machine code runs on other processors.
#[cfg(not(target_arch = "x86_64"))]
impl Environment {
    pub fn current() -> Environment {
        Environment(DEFAULT)
    }

    pub fn install(self) {}
}
