//! An allocator under which every array ends at a page that faults.
//!
//! Arrays are known by their alignment to a cache line. An argument ends exactly at its page, and an array that a
//! program makes ends less than a line before it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Mutex;

const LINE: usize = 64;
const PAGE: usize = 4096;

struct Guarded {
    /// For each power of two, the end of a free block of that size. A block's last word links to the next.
    free: Mutex<[usize; usize::BITS as usize]>,
}

#[global_allocator]
static ALLOCATOR: Guarded = Guarded { free: Mutex::new([0; usize::BITS as usize]) };

fn room(layout: Layout) -> usize {
    layout.size().max(PAGE).next_power_of_two()
}

// SAFETY: a block is in use by one caller or on one list. Its end is on a page, and sizes are multiples of a line.
unsafe impl GlobalAlloc for Guarded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() != LINE {
            return unsafe { System.alloc(layout) };
        }
        let (room, mut free) = (room(layout), self.free.lock().unwrap());
        let first = &mut free[room.ilog2() as usize];
        let mut end = *first;
        if end != 0 {
            *first = unsafe { (end as *const usize).sub(1).read() };
        } else {
            let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
            let start = unsafe { libc::mmap(std::ptr::null_mut(), room + PAGE, access, kind, -1, 0) };
            end = (start as usize).wrapping_add(room);
            if start == libc::MAP_FAILED || unsafe { libc::mprotect(end as _, PAGE, libc::PROT_NONE) } != 0 {
                return std::ptr::null_mut();
            }
        }
        (end - layout.pad_to_align().size()) as *mut u8
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        if layout.align() != LINE {
            return unsafe { System.dealloc(start, layout) };
        }
        let (end, mut free) = (start as usize + layout.pad_to_align().size(), self.free.lock().unwrap());
        let next = std::mem::replace(&mut free[room(layout).ilog2() as usize], end);
        unsafe { (end as *mut usize).sub(1).write(next) };
    }
}

#[test]
fn the_byte_after_an_array_cannot_be_read() {
    #[repr(align(64))]
    struct Line([u8; LINE]);
    let lines: Vec<Line> = (0..3).map(|_| Line([1; LINE])).collect();
    let (_reader, writer) = std::io::pipe().unwrap();
    // SAFETY: the system refuses an address that it cannot read.
    let copy = |at: *const u8| unsafe { libc::write(std::os::fd::AsRawFd::as_raw_fd(&writer), at.cast(), 1) };
    let last = &raw const lines[2].0[LINE - 1];
    assert_eq!([copy(last), copy(last.wrapping_add(1))], [1, -1]);
}
