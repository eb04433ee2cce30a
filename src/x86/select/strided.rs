//! Lanes that lie a few elements apart, as one field of an array of pairs or triples does.
//!
//! Whole vectors are moved, and permuted on the way. A load reads the elements between its lanes too, which cannot
//! fault, and a store leaves them alone under a mask.

use iced_x86::Mnemonic::{Kmovw, Pdep, Vblendps, Vpermps, Vpermt2ps, Vpshufd};

use super::{Builder, Form, Sum, TRUE, Word, int};
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::NEAR_STRIDE;
use crate::x86::machine::{Arg, Mem, Op, Reg};

const BITS: Form = Form::scalar(Scalar::U64);

/// One whole vector of the memory that the lanes span.
struct Piece {
    /// How many elements it lies after the first lane.
    start: u64,
    place: Mem,
    /// The elements of it that may be touched.
    mask: Word,
}

impl Builder<'_> {
    /// Whether a load or a store whose lanes are so many bytes apart goes by whole vectors.
    pub fn is_near(&self, form: Form, bytes: u64, stores: bool) -> bool {
        let size: u64 = form.ty.bytes() as u64;
        let is_able: bool = size >= 4 && form.bytes() >= 32 && (self.avx512() || (!stores && self.active == TRUE));
        is_able && bytes.is_multiple_of(size) && (2..=NEAR_STRIDE as u64).contains(&(bytes / size))
    }

    pub(super) fn load_near(&mut self, form: Form, first: &Sum, stride: u64) -> Word {
        let (lanes, is_whole): (u64, bool) = (form.lanes.into(), self.active == TRUE);
        let pieces: Vec<Piece> = if is_whole {
            // The last piece ends with the last lane.
            let starts = (0..stride).map(|piece| (piece * lanes).min((lanes - 1) * stride + 1 - lanes));
            starts.map(|start| self.piece(form, first, start, TRUE)).collect()
        } else {
            self.masked_pieces(form, first, stride)
        };
        let vectors: Vec<Word> = pieces.iter().map(|piece| self.load_whole(form, piece.place, piece.mask)).collect();
        self.picked(form, &vectors, |lane| {
            let owner: usize = (lane * stride / lanes) as usize;
            (owner, lane * stride - pieces[owner].start)
        })
    }

    /// The adjacent vectors that hold a record of so many fields for each lane.
    pub fn load_records(&mut self, form: Form, first: &Sum, fields: usize) -> Vec<Word> {
        let load = |at: u64| {
            let place: Mem = self.piece(form, first, at * u64::from(form.lanes), TRUE).place;
            self.load_whole(form, place, TRUE)
        };
        (0..fields as u64).map(load).collect()
    }

    /// One field of each of those records.
    pub fn field(&mut self, form: Form, records: &[Word], field: u64) -> Word {
        let (lanes, fields): (u64, u64) = (form.lanes.into(), records.len() as u64);
        self.picked(form, records, |lane| (((lane * fields + field) / lanes) as usize, (lane * fields + field) % lanes))
    }

    /// Stores a record for each lane, from a vector for each field.
    pub fn store_records(&mut self, form: Form, first: &Sum, fields: &[Word]) {
        let count: u64 = fields.len() as u64;
        for start in (0..count).map(|at| at * u64::from(form.lanes)) {
            let word: Word =
                self.picked(form, fields, |lane| (((start + lane) % count) as usize, (start + lane) / count));
            let place: Mem = self.piece(form, first, start, TRUE).place;
            self.store_whole(form, place, word, TRUE);
        }
    }

    /// The vector whose each lane comes from the `source`: one of at least two vectors, and a lane of that.
    fn picked(&mut self, form: Form, vectors: &[Word], source: impl Fn(u64) -> (usize, u64)) -> Word {
        let (lanes, within) = (u64::from(form.lanes), |lane: u64| source(lane).1);
        if let Some(word) = (!self.avx512()).then(|| self.blended_first(form, vectors, &source)).flatten() {
            return word;
        }
        let start: Word = if self.avx512() { vectors[0] } else { self.permuted(form, vectors[0], within) };
        vectors.iter().enumerate().skip(1).fold(start, |so_far, (at, &next)| {
            if !self.avx512() {
                let next: Word = self.permuted(form, next, within);
                return self.mixed(form, so_far, next, |lane| source(lane).0 == at);
            }
            let order: Reg = self.order(form, |lane| match source(lane) {
                (own, from) if own == at => lanes + from,
                (0, from) if at == 1 => from,
                _ => lane,
            });
            let args: [Arg; 3] = [Arg::Tied(self.reg(form, so_far)), Arg::Use(order), Arg::Any(self.reg(form, next))];
            Word::Reg(self.here(Op::Pure(Vpermt2ps), self.kind(form), &args))
        })
    }

    /// Under AVX2 a permutation across the halves of a vector is slow. One is enough if the lanes that are wanted can
    /// be blended first, which may take a turn of some vectors within their halves.
    fn blended_first(&mut self, form: Form, vectors: &[Word], source: &impl Fn(u64) -> (usize, u64)) -> Option<Word> {
        let (lanes, half): (u64, u64) = (form.lanes.into(), u64::from(form.lanes) / 2);
        let turned = |lane: u64, turn: u64| lane / half * half + (lane + turn) % half;
        let (mut owners, mut turns): (Vec<Option<usize>>, Vec<u64>) = (vec![None; lanes as usize], Vec::new());
        for at in 0..vectors.len() {
            let wanted: Vec<u64> = (0..lanes).map(source).filter(|from| from.0 == at).map(|from| from.1).collect();
            let is_free = |turn: &u64| wanted.iter().all(|&lane| owners[turned(lane, *turn) as usize].is_none());
            let turn: u64 = (0..half).find(is_free)?;
            wanted.iter().for_each(|&lane| owners[turned(lane, turn) as usize] = Some(at));
            turns.push(turn);
        }
        let mut blend: Word = vectors[0];
        for (at, (&vector, &turn)) in vectors.iter().zip(&turns).enumerate().skip(1) {
            let mut next: Word = vector;
            if turn > 0 {
                let order: u8 = 0b1110_0100u8.rotate_left(turn as u32 * form.pick(2, 4));
                let sources: [Arg; 2] = [Arg::Any(self.reg(form, vector)), Arg::Imm((order as i8).into())];
                next = self.op(Vpshufd, form, &sources);
            }
            blend = self.mixed(form, blend, next, |lane| owners[lane as usize] == Some(at));
        }
        Some(self.permuted(form, blend, |lane| turned(source(lane).1, turns[source(lane).0])))
    }

    /// Under AVX2, `old` with some lanes of `new`.
    fn mixed(&mut self, form: Form, old: Word, new: Word, is_new: impl Fn(u64) -> bool) -> Word {
        let taken: u8 = (0..8).filter(|word| is_new(word * u64::from(form.lanes) / 8)).map(|word| 1u8 << word).sum();
        let [old, new]: [Reg; 2] = [old, new].map(|word| self.reg(form, word));
        self.op(Vblendps, form, &[Arg::Use(old), Arg::Any(new), Arg::Imm((taken as i8).into())])
    }

    pub(super) fn store_near(&mut self, form: Form, first: &Sum, stride: u64, word: Word) {
        for Piece { start, place, mask } in self.masked_pieces(form, first, stride) {
            let spread: Word = self.permuted(form, word, |element| (start + element) / stride);
            self.store_whole(form, place, spread, mask);
        }
    }

    fn piece(&mut self, form: Form, first: &Sum, start: u64, mask: Word) -> Piece {
        let sum: Sum = self.plus(first.clone(), Word::Const(start), form.width().into());
        Piece { start, place: self.place(&sum, form.bytes()), mask }
    }

    /// Adjacent pieces, each with a mask of the active lanes in it.
    fn masked_pieces(&mut self, form: Form, first: &Sum, stride: u64) -> Vec<Piece> {
        let lanes: u64 = form.lanes.into();
        let mut elements: Word = Word::Const((0..lanes).map(|lane| 1u64 << (lane * stride)).sum());
        if self.active != TRUE {
            let active: Word = self.mask_bits(form.lanes, self.active);
            let [active, all]: [Reg; 2] = [active, elements].map(|word| self.reg(BITS, word).low(8));
            elements = self.op(Pdep, BITS, &[Arg::Use(active), Arg::Any(all)]);
        }
        let piece = |start: u64| {
            let mask: Word = self.hoisted(|this| {
                let bits: Word = this.prim(Prim::Shr, BITS, &[elements, int(start as i64)]);
                let bits: Reg = this.reg(BITS, bits).low(4);
                this.op(Kmovw, form.of(Scalar::Bool), &[Arg::Use(bits)])
            });
            self.piece(form, first, start, mask)
        };
        (0..stride).map(|at| at * lanes).map(piece).collect()
    }

    /// The vector whose each lane comes from the lane `source` of `word`.
    fn permuted(&mut self, form: Form, word: Word, source: impl Fn(u64) -> u64) -> Word {
        let Word::Reg(reg) = word else { return word };
        let order: Reg = self.order(form, source);
        self.op(Vpermps, form, &[Arg::Use(order), Arg::Any(reg)])
    }

    /// A permutation of lanes as one of 32-bit words.
    fn order(&mut self, form: Form, source: impl Fn(u64) -> u64) -> Reg {
        let (words, each): (Form, u64) = (Form { ty: Scalar::I32, lanes: form.bytes() / 4 }, form.pick(1, 2));
        self.listed(words, |word| source(word / each) * each + word % each)
    }
}
