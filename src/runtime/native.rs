//! Machine code in memory, and the way into it.
//!
//! The code is linked in a writable mapping, which then becomes executable and is never writable again. A program
//! that calls procedures, or has a large frame, runs on a stack of its own that is sized for its allowance of calls.

use std::sync::Arc;

use memmap2::{Mmap, MmapMut, MmapOptions};

use super::executable::{Resolve, address_of};
use super::heap::Heap;
use super::host::{Crew, Host, allocate, fork, release};
use crate::ir::{DEPTH_LIMIT, Fault, Sites, Tensor};
use crate::source::{Error, Result};
use crate::x86::{Code, Import, context};

/// The largest frame that is put on the caller's stack.
const SMALL_FRAME: usize = 16 << 10;
/// The stack that is left for libraries, below the deepest call.
const HEADROOM: usize = 8 << 20;

pub(super) struct Native {
    image: Mmap,
    /// Without its text and its constants. The image points into its tables.
    code: Code,
}

/// What one caller needs in order to run the code.
pub(super) struct Session {
    context: Vec<u64>,
    stack: Option<MmapMut>,
    /// It is made at the first fork.
    crew: Option<Crew>,
}

impl Native {
    pub fn new(code: &Code, resolve: Resolve<'_>) -> Result<Native> {
        if !code.isa.is_supported() {
            let name: String = format!("{:?}", code.isa).to_lowercase();
            let error: Error = Error::input(format!("this machine cannot run code for the instruction set `{name}`"));
            return Err(error.help("`--engine interp` runs on any machine"));
        }
        let tables: &[Arc<Tensor>] = &code.tables;
        let address = |import: &Import| match import {
            Import::Allocate => Ok(allocate as *const () as usize),
            Import::Release => Ok(release as *const () as usize),
            Import::Fork => Ok(fork as *const () as usize),
            Import::Math(_, address) => Ok(*address),
            Import::Routine(symbol) => address_of(symbol, resolve),
            Import::Table(position) => Ok(tables[*position as usize].bytes().as_ptr() as usize),
            Import::System(_) | Import::Weak(_) | Import::Owner | Import::Entry => {
                Err(Error::internal("code for an object cannot run in memory"))
            }
        };
        let bytes: Vec<u8> = code.image(&code.imports.iter().map(address).collect::<Result<Vec<usize>>>()?);
        let refused = |cause: std::io::Error| Error::io("map", "memory for machine code", &cause);
        let mut image: MmapMut = MmapMut::map_anon(bytes.len()).map_err(refused)?;
        image.copy_from_slice(&bytes);
        let code: Code = Code { text: Vec::new(), constants: Vec::new(), relocations: Vec::new(), ..code.clone() };
        Ok(Native { image: image.make_exec().map_err(refused)?, code })
    }

    /// How many words the entry takes and gives.
    pub fn arity(&self) -> (usize, usize) {
        self.code.arity
    }

    pub fn session(&self, args: &[u64]) -> Session {
        let mut context: Vec<u64> = vec![0; self.code.context_words];
        context[context::ARGUMENTS..][..args.len()].copy_from_slice(args);
        Session { context, stack: None, crew: None }
    }

    /// Maps a stack for as many calls as the system allows, up to the limit. Only the pages in use take memory.
    #[cold]
    fn provide_stack(&self, session: &mut Session) -> Result<()> {
        let map = |calls: usize| {
            let size: usize = (self.code.entry_stack + calls * self.code.call_stack + HEADROOM).next_multiple_of(4096);
            MmapOptions::new().len(size).stack().no_reserve_swap().map_anon().ok().map(|stack| (calls, stack))
        };
        let mut allowances = std::iter::successors(Some(DEPTH_LIMIT), |&calls| (calls > 1).then_some(calls / 2));
        let (calls, stack) = allowances.find_map(map).ok_or_else(|| Error::failed("not enough memory for a stack"))?;
        (session.context[context::CALLS], session.stack) = (calls as u64, Some(stack));
        Ok(())
    }

    /// Runs the entry on the session's arguments.
    ///
    /// # Safety
    /// The session must be one of this code's, and its pointers and extents those of live arrays of the right types.
    #[inline]
    pub unsafe fn run(&self, session: &mut Session, heap: &mut Heap, sites: &Sites) -> Result<()> {
        if (self.code.call_stack > 0 || self.code.entry_stack > SMALL_FRAME) && session.stack.is_none() {
            self.provide_stack(session)?;
        }
        let mut host: Host = Host { heap, forks: Some((&self.code, &mut session.crew)) };
        session.context[context::HEAP] = std::ptr::from_mut(&mut host) as u64;
        let top: Option<*mut u8> = session.stack.as_mut().map(|stack| stack.as_mut_ptr_range().end);
        // SAFETY: the image starts with the entry, for an instruction set that this machine has. The context and the
        // stack are as large as the code says, and the caller vouches for the arguments.
        match unsafe { enter(self.image.as_ptr(), session.context.as_mut_ptr(), top) } {
            0 => Ok(()),
            status => Err(self.failure(status, session, sites)),
        }
    }

    /// The words that the last run left.
    pub fn results<'a>(&self, session: &'a Session) -> &'a [u64] {
        &session.context[self.code.exchange()..]
    }

    #[cold]
    fn failure(&self, status: u32, session: &Session, sites: &Sites) -> Error {
        let (failure, calls) = (&self.code.failures[status as usize - 1], session.context[context::CALLS]);
        if failure.fault == Fault::Depth && calls < DEPTH_LIMIT as u64 {
            return Error::failed(format!("not enough memory for a recursion depth of more than {calls} calls"));
        }
        sites.error(failure.fault, failure.site, &failure.values(self.results(session)))
    }
}

/// Calls `entry`, on the stack that ends at `top` if there is one.
#[cfg(all(target_arch = "x86_64", unix))]
#[inline]
unsafe fn enter(entry: *const u8, context: *mut u64, top: Option<*mut u8>) -> u32 {
    let Some(top) = top else {
        // SAFETY: this is the signature of an entry.
        return unsafe { std::mem::transmute::<*const u8, extern "C" fn(*mut u64) -> u32>(entry)(context) };
    };
    let status: u32;
    // SAFETY: the entry follows System V, so it keeps `r12`, which holds this thread's stack pointer meanwhile.
    unsafe {
        std::arch::asm!(
            "mov r12, rsp", "mov rsp, rsi", "call rdx", "mov rsp, r12",
            in("rdi") context, in("rsi") top, in("rdx") entry, out("r12") _, lateout("eax") status, clobber_abi("C"),
        );
    }
    status
}

#[cfg(not(all(target_arch = "x86_64", unix)))]
unsafe fn enter(_: *const u8, _: *mut u64, _: Option<*mut u8>) -> u32 {
    unreachable!("no instruction set is supported here, so no code was mapped")
}
