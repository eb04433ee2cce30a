//! Loads and stores, of scalars and of vectors. A vector access touches nothing in the lanes that are not active.

use iced_x86::Mnemonic::*;

use super::{Builder, FALSE, Form, INDEX, Label, Sum, TRUE, Word, immediate, int, table};
use crate::ir::{Prim, Scalar};
use crate::x86::machine::{Arg, Base, GENERAL, Mem, Op, Reg, VECTOR};

/// Where the lanes of a vector are in memory.
pub(in crate::x86) enum Spread {
    /// `stride` bytes apart.
    Strided { first: Sum, stride: Word },
    /// At `base + index * scale`, for a vector of `i64`.
    Indexed { base: Sum, index: Word, scale: u8 },
}

/// The way to reach the lanes.
enum Route {
    /// They are adjacent, in ascending or descending order.
    Whole { place: Mem, descending: bool },
    /// They are a few elements apart.
    Near { first: Sum, stride: u64 },
    /// One instruction for each.
    Each(Vec<Mem>),
    /// A gather or a scatter.
    Indexed(Mem),
    /// A loop over the active ones.
    Loop,
}

impl Builder<'_> {
    pub fn load(&mut self, ty: Scalar, place: Mem) -> Word {
        let (form, bytes): (Form, u8) = (Form::scalar(ty), ty.bytes() as u8);
        let mnemonic = if ty.is_float() {
            table::vector_move(bytes)
        } else if bytes < 4 {
            table::extension(form)
        } else {
            Mov
        };
        Word::Reg(self.here(Op::Pure(mnemonic), self.kind(form), &[Arg::Def, Arg::Mem(Mem { bytes, ..place })]))
    }

    pub fn store(&mut self, ty: Scalar, place: Mem, word: Word) {
        let (form, bytes): (Form, u8) = (Form::scalar(ty), ty.bytes() as u8);
        let unused: u32 = 64 - ty.bits();
        let (mnemonic, source) = match immediate(form, word) {
            Some(value) => (Mov, Arg::Imm(value << unused >> unused)),
            None if ty.is_float() => (table::vector_move(bytes), Arg::Use(self.reg(form, word))),
            None => (Mov, Arg::Use(self.reg(form, word).low(bytes))),
        };
        self.push(Op::Effect(mnemonic), &[Arg::Mem(Mem { bytes, ..place }), source]);
    }

    pub fn load_lanes(&mut self, form: Form, spread: &Spread) -> Word {
        if form.is_mask() {
            let bytes: Word = self.load_lanes(form.of(Scalar::U8), spread);
            return self.convert(form.of(Scalar::U8), Scalar::Bool, bytes);
        }
        if self.active == FALSE {
            return int(0);
        }
        match self.route(form, spread, false) {
            Route::Whole { place, descending: false } => self.load_whole(form, place, self.active),
            Route::Whole { place, descending: true } => {
                let active: Word = self.reversed(form.of(Scalar::Bool), self.active);
                let backward: Word = self.load_whole(form, place, active);
                self.reversed(form, backward)
            }
            Route::Near { first, stride } => self.load_near(form, &first, stride),
            Route::Each(places) => self.load_each(form, &places),
            Route::Indexed(places) => {
                let result: Reg = self.fresh(self.kind(form));
                self.indexed(Op::Gather(form.pick(Vgatherqps, Vgatherqpd)), form, Arg::Early(result), places);
                Word::Reg(result)
            }
            Route::Loop => self.by_lane(&[(form.of(Scalar::I64), spread.index())], form, |this, lane, parts| {
                let place: Mem = this.lane_place(spread, lane, parts[0]);
                Some(this.load(form.ty, place))
            }),
        }
    }

    pub fn store_lanes(&mut self, form: Form, spread: &Spread, word: Word) {
        if form.is_mask() {
            let bytes: Word = self.convert(form, Scalar::U8, word);
            return self.store_lanes(form.of(Scalar::U8), spread, bytes);
        }
        if self.active == FALSE {
            return;
        }
        match self.route(form, spread, true) {
            Route::Whole { place, descending: false } => match self.leading {
                Some((mask, count)) if mask == self.active => self.store_leading(form, place, word, count),
                _ => self.store_whole(form, place, word, self.active),
            },
            Route::Whole { place, descending: true } => {
                let (word, active) = (self.reversed(form, word), self.reversed(form.of(Scalar::Bool), self.active));
                self.store_whole(form, place, word, active);
            }
            Route::Near { first, stride } => self.store_near(form, &first, stride, word),
            Route::Each(places) => self.store_each(form, &places, word),
            Route::Indexed(places) => {
                let values: Arg = Arg::Use(self.reg(form, word));
                self.indexed(Op::Scatter(form.pick(Vscatterqps, Vscatterqpd)), form, values, places);
            }
            Route::Loop => {
                self.by_lane(&[(form.of(Scalar::I64), spread.index()), (form, word)], form, |this, lane, parts| {
                    let place: Mem = this.lane_place(spread, lane, parts[0]);
                    this.store(form.ty, place, parts[1]);
                    None
                });
            }
        }
    }

    /// Stores the `count` lanes of `mask` one after another.
    pub fn store_packed(&mut self, form: Form, first: &Sum, word: Word, mask: Word, count: Word) {
        if form.is_mask() {
            let bytes: Word = self.convert(form, Scalar::U8, word);
            return self.store_packed(form.of(Scalar::U8), first, bytes, mask, count);
        }
        // Straight to memory, this instruction is very slow on some machines.
        let packed: Word = self.compress(form, mask, word);
        let (place, active) =
            (self.place(first, form.lanes * form.ty.bytes() as u8), self.first_lanes(form.lanes, count));
        self.store_whole(form, place, packed, active);
    }

    /// Stores a whole vector past the caches, at a multiple of its size. Its elements have at least 4 bytes.
    pub fn stream(&mut self, form: Form, first: &Sum, word: Word) {
        let args: [Arg; 2] = [Arg::Mem(self.place(first, form.bytes())), Arg::Use(self.reg(form, word))];
        self.push(Op::Effect(Vmovntps), &args);
    }

    /// Orders what was streamed before every later store.
    pub fn fence(&mut self) {
        self.push(Op::Effect(Sfence), &[]);
    }

    /// Asks for the cache line at any address.
    pub fn prefetch(&mut self, at: &Sum) {
        let place: Mem = self.place(at, 1);
        self.push(Op::Effect(Prefetcht1), &[Arg::Mem(place)]);
    }

    fn route(&mut self, form: Form, spread: &Spread, stores: bool) -> Route {
        let (size, all): (i64, bool) = (form.ty.bytes() as i64, self.active == TRUE);
        let may_index: bool = (!stores || self.avx512()) && size >= 4 && self.widest() == 8;
        let maskable: bool = all || size >= 4 || self.avx512();
        match *spread {
            Spread::Strided { ref first, stride } if maskable && (stride == int(size) || stride == int(-size)) => {
                let descending: bool = stride != int(size);
                let lowest: Sum =
                    self.plus(first.clone(), stride, if descending { i64::from(form.lanes) - 1 } else { 0 });
                Route::Whole { place: self.place(&lowest, form.lanes * size as u8), descending }
            }
            Spread::Strided { ref first, stride: Word::Const(bytes) } if self.is_near(form, bytes, stores) => {
                Route::Near { first: first.clone(), stride: bytes / size as u64 }
            }
            // Separate loads and stores beat a gather and a scatter.
            Spread::Strided { ref first, stride } if all && size >= 4 => Route::Each(self.places(form, first, stride)),
            Spread::Strided { ref first, stride } if may_index => {
                let index: Word = self.ramp(form.of(Scalar::I64), int(0), stride, 0);
                self.route(form, &Spread::Indexed { base: first.clone(), index, scale: 1 }, stores)
            }
            Spread::Indexed { ref base, index, scale } if may_index => {
                let ((base, offset), index) = (self.base(base), self.reg(form.of(Scalar::I64), index));
                Route::Indexed(Mem { base: Base::Reg(base), index: Some(index), scale, offset, bytes: size as u8 })
            }
            _ => Route::Loop,
        }
    }

    fn places(&mut self, form: Form, first: &Sum, stride: Word) -> Vec<Mem> {
        let (lanes, bytes): (i64, u8) = (form.lanes.into(), form.width());
        let Word::Reg(step) = stride else {
            return (0..lanes).map(|lane| self.place(&self.plus(first.clone(), stride, lane), bytes)).collect();
        };
        // One pointer serves for three lanes, so few registers are needed whatever the number of lanes.
        let (mut pointer, leap): (Word, Word) = (self.evaluate(first), self.prim(Prim::Mul, INDEX, &[stride, int(3)]));
        let place = |lane: i64| {
            if lane > 0 && lane % 3 == 0 {
                pointer = self.prim(Prim::Add, INDEX, &[pointer, leap]);
            }
            let (base, times): (Base, u8) = (Base::Reg(self.reg(INDEX, pointer).vreg), (lane % 3) as u8);
            Mem { base, index: (times > 0).then_some(step), scale: times.max(1), offset: 0, bytes }
        };
        (0..lanes).map(place).collect()
    }

    fn lane_place(&mut self, spread: &Spread, lane: Word, index: Word) -> Mem {
        let sum: Sum = match *spread {
            Spread::Strided { ref first, stride } => {
                let distance: Word = self.prim(Prim::Mul, INDEX, &[lane, stride]);
                self.plus(first.clone(), distance, 1)
            }
            Spread::Indexed { ref base, scale, .. } => self.plus(base.clone(), index, scale.into()),
        };
        self.place(&sum, 0)
    }

    fn indexed(&mut self, op: Op, form: Form, values: Arg, places: Mem) {
        let mask: Reg = self.fit_mask(form, self.active);
        let scratch: Reg = self.fresh((mask.vreg.class(), mask.bytes));
        self.push(op, &[values, Arg::Mem(places), Arg::Early(scratch), Arg::Use(mask)]);
    }

    pub(super) fn load_whole(&mut self, form: Form, place: Mem, active: Word) -> Word {
        let small: Option<_> = (form.ty.bytes() < 4).then(|| table::extension(form));
        let mask: Option<Reg> = (active != TRUE).then(|| self.fit_mask(form, active));
        let (mnemonic, mask) = match mask {
            None => (small.unwrap_or(Vmovups), None),
            Some(reg) if self.avx512() => {
                (small.unwrap_or(form.pick(Vmovups, Vmovupd)), Some(Arg::Mask { reg, zero: true }))
            }
            Some(reg) => (form.pick(Vmaskmovps, Vmaskmovpd), Some(Arg::Use(reg))),
        };
        let args: Vec<Arg> = [Some(Arg::Def), mask, Some(Arg::Mem(place))].into_iter().flatten().collect();
        Word::Reg(self.here(Op::Pure(mnemonic), self.kind(form), &args))
    }

    pub(super) fn store_whole(&mut self, form: Form, place: Mem, word: Word, active: Word) {
        let mask: Option<Reg> = (active != TRUE).then(|| self.fit_mask(form, active));
        let write_mask: Option<Arg> = mask.map(|reg| Arg::Mask { reg, zero: false });
        let (mnemonic, mask, word) = match (form.ty.bytes(), self.avx512()) {
            (1, true) => (Vpmovdb, write_mask, word),
            (2, true) => (Vpmovdw, write_mask, word),
            (1 | 2, false) => (table::vector_move(place.bytes), None, self.packed_down(form, word)),
            (_, false) if mask.is_some() => (form.pick(Vmaskmovps, Vmaskmovpd), mask.map(Arg::Use), word),
            _ => (form.pick(Vmovups, Vmovupd), write_mask, word),
        };
        let args = [Some(Arg::Mem(place)), mask, Some(Arg::Use(self.reg(form, word)))];
        self.push(Op::Effect(mnemonic), &args.into_iter().flatten().collect::<Vec<Arg>>());
    }

    /// Under AVX2, stores the first `count` lanes in one piece for each bit of that number. They are not all.
    fn store_leading(&mut self, form: Form, place: Mem, word: Word, count: Word) {
        const PIECE: Form = Form { ty: Scalar::F32, lanes: 4 };
        let mut pointer: Word = self.op(Lea, INDEX, &[Arg::Mem(Mem { bytes: 0, ..place })]);
        let mut rest: Reg = self.reg(form, word);
        for shift in (0..form.lanes.ilog2()).rev() {
            let bytes: u8 = form.width() << shift;
            let bit: Word = self.prim(Prim::And, INDEX, &[count, int(1 << shift)]);
            let is_set: Word = self.prim(Prim::Ne, INDEX, &[bit, int(0)]);
            if is_set == FALSE {
                continue;
            }
            let carried: usize = if shift == 0 { 0 } else { 2 };
            let mut done: Label = Label::new([INDEX, PIECE][..carried].to_vec());
            self.open_scope();
            self.jump_unless(is_set, &mut done, &[pointer, Word::Reg(rest.low(16))][..carried]);
            let place: Mem = Mem::at(Base::Reg(self.reg(INDEX, pointer).vreg), 0, bytes);
            self.push(Op::Effect(table::vector_move(bytes)), &[Arg::Mem(place), Arg::Use(rest.low(16))]);
            let after: Vec<Word> = match (shift, bytes) {
                (0, _) => Vec::new(),
                (_, 16) => vec![self.advance(pointer, 16), self.halves(form, Word::Reg(rest))[1]],
                _ => vec![self.advance(pointer, 8), self.op(Vpshufd, PIECE, &[Arg::Use(rest.low(16)), Arg::Imm(0x4E)])],
            };
            self.jump(&mut done, &after);
            self.close_scope();
            if let [next, Word::Reg(upper)] = self.land(done)[..] {
                (pointer, rest) = (next, upper);
            }
        }
    }

    /// Under AVX2, integers of 8 or 16 bits as they lie in memory.
    fn packed_down(&mut self, form: Form, word: Word) -> Word {
        let (signed, quarter): (bool, Form) = (form.ty.is_signed(), Form { lanes: 4, ..form });
        let [low, high]: [Word; 2] = if form == quarter { [word; 2] } else { self.halves(form, word) };
        let shorts: Word = self.binary(if signed { Vpackssdw } else { Vpackusdw }, false, quarter, low, high);
        if form.ty.bytes() == 2 {
            shorts
        } else {
            self.binary(if signed { Vpacksswb } else { Vpackuswb }, false, quarter, shorts, shorts)
        }
    }

    /// For four offsets into a table, the doubles that lie there and those that follow them. An offset is in the low
    /// half of its lane.
    pub(super) fn load_pairs(&mut self, table: Mem, offsets: Word) -> [Word; 2] {
        let form: Form = Form { ty: Scalar::F64, lanes: 4 };
        let offsets: Word = Word::Reg(self.reg(form, offsets));
        let halves: [Reg; 2] = self.halves(form, offsets).map(|half| self.reg(form, half));
        let [even, odd]: [Word; 2] = [0, 2].map(|word| {
            let [lower, upper]: [Mem; 2] = halves.map(|half| {
                let offset: Reg = match word {
                    0 => self.op_of(Vmovd, (GENERAL, 4), &[Arg::Use(half)]),
                    _ => self.op_of(Vpextrd, (GENERAL, 4), &[Arg::Use(half), Arg::Imm(word)]),
                };
                Mem { index: Some(offset.low(8)), bytes: 16, ..table }
            });
            let lower: Reg = self.op_of(Vmovups, (VECTOR, 16), &[Arg::Mem(lower)]);
            self.op(Vinsertf128, form, &[Arg::Use(lower.low(32)), Arg::Mem(upper), Arg::Imm(1)])
        });
        [Vunpcklpd, Vunpckhpd].map(|mnemonic| self.binary(mnemonic, false, form, even, odd))
    }

    pub fn load_each(&mut self, form: Form, places: &[Mem]) -> Word {
        if form.bytes() > 16 {
            let (half, (lower, upper)) = (Form { lanes: form.lanes / 2, ..form }, places.split_at(places.len() / 2));
            let halves: [Word; 2] = [lower, upper].map(|places| self.load_each(half, places));
            return self.joined(form, halves);
        }
        let first: [Arg; 2] = [Arg::Def, Arg::Mem(places[0])];
        let mut vector: Reg = self.here(Op::Pure(table::vector_move(form.width())), (VECTOR, 16), &first);
        for (lane, &place) in (1i64..).zip(&places[1..]) {
            let args: [Arg; 4] = [Arg::Def, Arg::Use(vector), Arg::Mem(place), Arg::Imm(lane << 4)];
            vector = self.here(Op::Pure(form.pick(Vinsertps, Vmovhpd)), (VECTOR, 16), &args[..form.pick(4, 3)]);
        }
        Word::Reg(vector)
    }

    pub fn store_each(&mut self, form: Form, places: &[Mem], word: Word) {
        if form.bytes() > 16 {
            let parts = self.halves(form, word).into_iter().zip(places.chunks(places.len() / 2));
            return parts
                .for_each(|(half, places)| self.store_each(Form { lanes: form.lanes / 2, ..form }, places, half));
        }
        let vector: Reg = self.reg(form, word);
        for (lane, &place) in (0i64..).zip(places) {
            let args: [Arg; 3] = [Arg::Mem(place), Arg::Use(vector), Arg::Imm(lane)];
            match lane {
                0 => self.push(Op::Effect(table::vector_move(form.width())), &args[..2]),
                _ => self.push(Op::Effect(form.pick(Vextractps, Vmovhpd)), &args[..form.pick(3, 2)]),
            }
        }
    }
}

impl Spread {
    /// What differs from lane to lane, other than the position.
    fn index(&self) -> Word {
        if let Spread::Indexed { index, .. } = *self { index } else { int(0) }
    }
}
