//! Moving the lanes of a mask to the front of a vector, and back.
//!
//! AVX-512 has instructions for that. Under AVX2 the bits of the mask pick a permutation from a table.

use iced_x86::Mnemonic::{self, *};

use super::{Builder, Form, INDEX, Word};
use crate::x86::machine::{Arg, Mem, Op, Reg};

/// A permutation has a byte for each 32-bit word of a vector.
const ENTRY_BYTES: u8 = 8;

impl Builder<'_> {
    /// The lanes of `mask`, one after another. The lanes after them hold anything.
    pub(super) fn compress(&mut self, form: Form, mask: Word, word: Word) -> Word {
        if self.avx512() {
            return self.under_mask(form.pick(Vcompressps, Vcompresspd), form, mask, word);
        }
        self.by_table(form, mask, word, |bits, lane| {
            (0..lane).fold(bits, |rest, _| rest & rest.wrapping_sub(1)).trailing_zeros()
        })
    }

    /// Deals the first lanes of `word` to those of `mask`. The others hold anything.
    pub fn expand(&mut self, form: Form, mask: Word, word: Word) -> Word {
        if self.avx512() {
            return self.under_mask(form.pick(Vexpandps, Vexpandpd), form, mask, word);
        }
        self.by_table(form, mask, word, |bits, lane| (bits & ((1 << lane) - 1)).count_ones())
    }

    /// An instruction of one source, with a mask that zeroes.
    fn under_mask(&mut self, mnemonic: Mnemonic, form: Form, mask: Word, word: Word) -> Word {
        let sources: [Arg; 2] =
            [Arg::Mask { reg: self.fit_mask(form, mask), zero: true }, Arg::Use(self.reg(form, word))];
        self.op(mnemonic, form, &sources)
    }

    /// The vector whose each lane comes from the lane of `word` that `source` gives for the mask's bits and that lane.
    fn by_table(&mut self, form: Form, mask: Word, word: Word, source: impl Fn(u32, u32) -> u32) -> Word {
        let Word::Reg(values) = word else { return word };
        let each: u32 = form.pick(1, 2);
        let byte = |bits: u32, at: u32| (source(bits, at / each) % u32::from(form.lanes) * each + at % each) as u8;
        let entry = |bits: u32| (0..ENTRY_BYTES.into()).map(move |at| byte(bits, at));
        let table: Mem = self.lookup_table(&(0..1 << form.lanes).flat_map(entry).collect::<Vec<u8>>());
        let bits: Word = self.mask_bits(form.lanes, mask);
        let index: Option<Reg> = Some(self.reg(INDEX, bits).low(8));
        let place: Mem = Mem { index, scale: ENTRY_BYTES, bytes: form.bytes() / 4, ..table };
        let order: Reg = self.here(Op::Pure(Vpmovzxbd), self.kind(form), &[Arg::Def, Arg::Mem(place)]);
        match form.bytes() {
            16 => self.op(Vpermilps, form, &[Arg::Use(values), Arg::Any(order)]),
            _ => self.op(Vpermps, form, &[Arg::Use(order), Arg::Any(values)]),
        }
    }
}
