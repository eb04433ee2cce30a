//! What machine code in memory calls back for: blocks of memory, and threads.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::environment::Environment;
use super::heap::Heap;
use super::team::Team;
use crate::x86::{Code, context};

/// A procedure that is forked, as `Import::Fork` describes it.
type PartCode = unsafe extern "C" fn(context: *mut u64, calls: u64, part: usize, frame: usize) -> u32;

/// What `context::HEAP` points to during a run.
pub(super) struct Host<'a> {
    pub heap: &'a mut Heap,
    /// A part has none, since it never forks.
    pub forks: Option<(&'a Code, &'a mut Option<Crew>)>,
}

/// The threads of one caller, and what each part keeps from one fork to the next.
pub(super) struct Crew {
    team: Team,
    parts: Vec<Mutex<Part>>,
}

#[repr(align(128))]
struct Part {
    context: Vec<u64>,
    heap: Heap,
    status: u32,
}

pub(super) extern "C" fn allocate(host: &mut Host, count: i64, size: usize) -> usize {
    host.heap.allocate(count, size).unwrap_or(0)
}

pub(super) extern "C" fn release(host: &mut Host, block: usize) {
    host.heap.release(block);
}

/// # Safety
/// Only the code that `context` belongs to may call it, as its `Import::Fork`.
pub(super) unsafe extern "C" fn fork(context: *mut u64, procedure: PartCode, parts: usize, frame: usize) -> u32 {
    // SAFETY: `Native::run` left the address of its host there, and nothing else uses that during this call.
    let host: &mut Host = unsafe { &mut *(*context.add(context::HEAP) as *mut Host) };
    let (code, crew) = host.forks.as_mut().expect("a part never forks");
    let crew: &mut Crew = crew.get_or_insert_with(|| Crew { team: Team::new(parts), parts: Vec::new() });
    let callers: Environment = Environment::current();
    let new = || Mutex::new(Part { context: vec![0; code.context_words], heap: Heap::default(), status: 0 });
    let raised: Mutex<Environment> = Mutex::new(callers);
    crew.parts.resize_with(parts, new);
    let lock = |part: usize| crew.parts[part].lock().unwrap_or_else(PoisonError::into_inner);
    let first_failed: AtomicUsize = AtomicUsize::new(parts);
    crew.team.run(&|member, members| {
        let mut environment: Environment = callers;
        for number in (member..parts).step_by(members) {
            let Part { context, heap, status } = &mut *lock(number);
            let mut host: Host = Host { heap, forks: None };
            context[context::HEAP] = std::ptr::from_mut(&mut host) as u64;
            // SAFETY: the part has a context and a heap of its own, and the schedule keeps the parts' stores apart.
            *status = environment.lend(|| unsafe { procedure(context.as_mut_ptr(), 0, number, frame) });
            if *status != 0 {
                heap.release_all();
                first_failed.fetch_min(number, Relaxed);
                break;
            }
        }
        if environment != callers {
            let mut raised: MutexGuard<Environment> = raised.lock().unwrap_or_else(PoisonError::into_inner);
            *raised = raised.with_flags_of(environment);
        }
    });
    raised.into_inner().unwrap_or_else(PoisonError::into_inner).install();
    let Some(failed): Option<MutexGuard<Part>> = Some(first_failed.into_inner()).filter(|&it| it < parts).map(lock)
    else {
        return 0;
    };
    let shown: &[u64] = &failed.context[code.exchange()..];
    // SAFETY: both contexts have the same number of words.
    unsafe { context.add(code.exchange()).copy_from_nonoverlapping(shown.as_ptr(), shown.len()) };
    failed.status
}
