//! The `saturate` command.

use std::alloc::{GlobalAlloc, Layout, System};

/// The system's allocator, but with a message and a status in place of an abort, as under a job runner's cap on memory.
struct Reporting;

#[global_allocator]
static ALLOCATOR: Reporting = Reporting;

/// Arrays start on a cache line. Whoever asks for one reports a failure itself, with its position in the source.
const ARRAY_ALIGNMENT: usize = 64;

fn checked(block: *mut u8, layout: Layout) -> *mut u8 {
    const MESSAGE: &str = "error: not enough memory\n";
    if block.is_null() && layout.align() != ARRAY_ALIGNMENT {
        // SAFETY: the pointer and the length describe the message. Neither call allocates.
        unsafe {
            libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
            libc::_exit(1);
        }
    }
    block
}

// SAFETY: each call goes to the system's allocator as it came, and gives what that gave.
unsafe impl GlobalAlloc for Reporting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc(layout) }, layout)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc_zeroed(layout) }, layout)
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        checked(unsafe { System.realloc(block, layout, size) }, layout)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}

fn main() -> std::process::ExitCode {
    saturate::main()
}
