//! Room for the stages that recurse on the nesting of a program.

use std::cell::Cell;

/// Enough for the stated limits on nesting. Only the pages that are touched take memory.
pub(crate) const STACK_BYTES: usize = 256 << 20;

thread_local! {
    static IS_LARGE: Cell<bool> = const { Cell::new(false) };
}

/// Says that this thread has a stack of [`STACK_BYTES`].
pub(crate) fn declare_large_stack() {
    IS_LARGE.set(true);
}

/// Does `work` on a thread with a large stack, or on this one if the system has no room for another.
pub(crate) fn with_large_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let mut work: Option<_> = Some(work);
    let done: Option<T> = (!IS_LARGE.get()).then_some(()).and_then(|()| {
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || {
                declare_large_stack();
                work.take().map(|work| work())
            });
            thread.ok()?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    });
    done.or_else(|| work.map(|work| work())).expect("the work is done once")
}
