//! The memory that an interpreted program may touch, and its calls of C functions.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::ir::{Const, Scalar};
use crate::source::{Error, Result};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Kind {
    /// A table, or an argument that no output overwrites.
    #[default]
    ReadOnly,
    Overwritten,
    Slot,
    /// From an `Alloc` of this many elements.
    Block(u64),
}

#[derive(Clone, Copy, Default)]
struct Region {
    start: usize,
    end: usize,
    kind: Kind,
}

pub(super) struct Memory {
    /// By start. They do not overlap.
    regions: BTreeMap<usize, Region>,
    /// For each step, the region that it touched last and the `epoch` at that time.
    last: Vec<(Region, u64)>,
    /// How many regions have been removed.
    epoch: u64,
}

impl Memory {
    pub fn new(steps: usize) -> Memory {
        Memory { regions: BTreeMap::new(), last: vec![Default::default(); steps], epoch: 0 }
    }

    /// # Safety
    /// Until they are removed, the bytes must stay readable and, unless `kind` is `ReadOnly`, writable.
    pub unsafe fn add(&mut self, start: usize, length: usize, kind: Kind) {
        self.regions.insert(start, Region { start, end: start + length, kind });
    }

    pub fn remove(&mut self, start: usize) -> Option<Kind> {
        self.epoch += 1;
        self.regions.remove(&start).map(|region| region.kind)
    }

    /// The address and the number of elements of each live block.
    pub fn blocks(&self) -> impl Iterator<Item = (usize, u64)> {
        self.regions.values().filter_map(|region| match region.kind {
            Kind::Block(count) => Some((region.start, count)),
            _ => None,
        })
    }

    /// The memory that may be written, in order.
    pub fn writable(&self) -> Vec<Range<usize>> {
        let regions = self.regions.values().filter(|region| region.kind != Kind::ReadOnly);
        regions.map(|region| region.start..region.end).collect()
    }

    #[inline]
    fn find(&mut self, step: usize, address: usize, size: usize) -> Option<Kind> {
        let holds = |region: &Region| region.start <= address && address.saturating_add(size) <= region.end;
        let (region, epoch) = &mut self.last[step];
        if *epoch != self.epoch || !holds(region) {
            *region = self.regions.range(..=address).next_back().map(|(_, region)| *region).filter(holds)?;
            *epoch = self.epoch;
        }
        Some(region.kind)
    }

    #[inline]
    pub fn load(&mut self, step: usize, address: usize, ty: Scalar) -> Option<(Const, Kind)> {
        let kind: Kind = self.find(step, address, ty.bytes())?;
        // SAFETY: the bytes lie in a region, and `add` was promised that those are readable.
        let raw: u64 = unsafe {
            match ty.bytes() {
                1 => (address as *const u8).read().into(),
                2 => (address as *const u16).read_unaligned().into(),
                4 => (address as *const u32).read_unaligned().into(),
                _ => (address as *const u64).read_unaligned(),
            }
        };
        Some((Const::from_bits(ty, raw), kind))
    }

    #[inline]
    pub fn store(&mut self, step: usize, address: usize, value: Const) -> Option<Kind> {
        let kind: Kind = self.find(step, address, value.ty.bytes()).filter(|&kind| kind != Kind::ReadOnly)?;
        // SAFETY: the bytes lie in a region that `add` was promised is writable.
        unsafe {
            match value.ty.bytes() {
                1 => (address as *mut u8).write(value.bits as u8),
                2 => (address as *mut u16).write_unaligned(value.bits as u16),
                4 => (address as *mut u32).write_unaligned(value.bits as u32),
                _ => (address as *mut u64).write_unaligned(value.bits),
            }
        }
        Some(kind)
    }
}

/// Calls a C function, and gives the bits that it leaves in the integer and the floating-point result register.
///
/// System V hands out the registers of each kind in order and puts the other arguments on the stack, and a callee
/// ignores what it does not expect. So one signature that fills every register serves for all functions.
///
/// # Safety
/// `address` must be that of a function for which these arguments are valid.
pub(super) unsafe fn call_foreign(address: usize, args: impl Iterator<Item = Const>) -> Result<(u64, u64)> {
    #[repr(C)]
    struct Returned(u64, f64);
    #[repr(C)]
    struct Stack([u64; 32]);
    type Function =
        unsafe extern "C" fn(u64, u64, u64, u64, u64, u64, f64, f64, f64, f64, f64, f64, f64, f64, Stack) -> Returned;

    if !cfg!(all(target_arch = "x86_64", unix)) {
        return Err(Error::input("library routines can be called only on x86-64 Unix").unsupported());
    }
    let (mut ints, mut floats, mut stack) = ([0u64; 6], [0u64; 8], Stack([0; 32]));
    let (mut free_ints, mut free_floats, mut free_stack) = (ints.iter_mut(), floats.iter_mut(), stack.0.iter_mut());
    for arg in args {
        let register: Option<&mut u64> = if arg.ty.is_float() { free_floats.next() } else { free_ints.next() };
        *register.or_else(|| free_stack.next()).ok_or_else(|| Error::internal("a routine has too many arguments"))? =
            arg.bits;
    }
    let ([a, b, c, d, e, f], [s, t, u, v, w, x, y, z]) = (ints, floats.map(f64::from_bits));
    // SAFETY: the caller vouches for the function, and the convention makes this signature stand for its own.
    let Returned(int, float) =
        unsafe { std::mem::transmute::<usize, Function>(address)(a, b, c, d, e, f, s, t, u, v, w, x, y, z, stack) };
    Ok((int, float.to_bits()))
}
