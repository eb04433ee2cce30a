//! Collects instructions and labels, and lays them out with the shortest jumps that reach.
//!
//! Everything of a known size is encoded at once. Jumps and padding are marks between those bytes until `finish`.

use iced_x86::{Encoder, Instruction, Mnemonic, Register};

use super::forms::{Form, Operand};
use crate::source::{Error, Result};
use crate::x86::code::{Relocation, Target};
use crate::x86::machine::Cc;
use crate::x86::{Code, Isa};

/// After this many rounds of lengthening jumps, all become long, so that the time stays linear.
const ROUND_LIMIT: usize = 12;

/// The recommended no-operation of each length.
const PADDING: [&[u8]; 9] = [
    &[0x90],
    &[0x66, 0x90],
    &[0x0F, 0x1F, 0],
    &[0x0F, 0x1F, 0x40, 0],
    &[0x0F, 0x1F, 0x44, 0, 0],
    &[0x66, 0x0F, 0x1F, 0x44, 0, 0],
    &[0x0F, 0x1F, 0x80, 0, 0, 0, 0],
    &[0x0F, 0x1F, 0x84, 0, 0, 0, 0, 0],
    &[0x66, 0x0F, 0x1F, 0x84, 0, 0, 0, 0, 0],
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::x86) struct Label(usize);

enum Mark {
    Label(Label),
    Symbol(String),
    Align(usize),
    Jump {
        when: Option<Cc>,
        to: Label,
        long: bool,
    },
    Call(Label),
    /// A `lea` of the label into the register of this number, which is below 8.
    Address(u8, Label),
    Relocation(Target, i32),
}

impl Mark {
    fn size(&self, at: usize) -> usize {
        match *self {
            Mark::Label(_) | Mark::Symbol(_) | Mark::Relocation(..) => 0,
            Mark::Align(multiple) => at.next_multiple_of(multiple) - at,
            Mark::Jump { long: false, .. } => 2,
            Mark::Jump { when: None, .. } | Mark::Call(_) => 5,
            Mark::Jump { .. } => 6,
            Mark::Address(..) => 7,
        }
    }
}

pub(in crate::x86) struct Assembler {
    pub(super) isa: Isa,
    encoder: Encoder,
    /// How many bytes the encoder holds.
    length: usize,
    /// Each with its position among the encoder's bytes.
    marks: Vec<(usize, Mark)>,
    /// The address of each label in the latest layout.
    labels: Vec<usize>,
    error: Option<Error>,
}

impl Assembler {
    pub fn new(isa: Isa) -> Assembler {
        Assembler { isa, encoder: Encoder::new(64), length: 0, marks: Vec::new(), labels: Vec::new(), error: None }
    }

    pub fn label(&mut self) -> Label {
        self.labels.push(0);
        Label(self.labels.len() - 1)
    }

    pub fn bind(&mut self, label: Label) {
        self.marks.push((self.length, Mark::Label(label)));
    }

    /// Starts a function.
    pub fn symbol(&mut self, name: String) {
        self.align(16);
        self.marks.push((self.length, Mark::Symbol(name)));
    }

    pub(super) fn align(&mut self, multiple: usize) {
        self.marks.push((self.length, Mark::Align(multiple)));
    }

    pub(super) fn jump(&mut self, when: Option<Cc>, to: Label) {
        self.marks.push((self.length, Mark::Jump { when, to, long: false }));
    }

    pub(super) fn call(&mut self, to: Label) {
        self.marks.push((self.length, Mark::Call(to)));
    }

    /// Loads the address of a label into one of `rax` to `rdi`.
    pub(super) fn address(&mut self, register: Register, of: Label) {
        self.marks.push((self.length, Mark::Address((register as u32 - Register::RAX as u32) as u8, of)));
    }

    pub(super) fn ret(&mut self) {
        self.encode(&Instruction::with(iced_x86::Code::Retnq), None);
    }

    pub(super) fn put(&mut self, mnemonic: Mnemonic, operands: &[Operand]) {
        self.put_masked(mnemonic, operands, None);
    }

    /// `mask` is a write mask, and whether it zeroes.
    pub(super) fn put_masked(&mut self, mnemonic: Mnemonic, operands: &[Operand], mask: Option<(Register, bool)>) {
        let Some(form) = self.form(mnemonic, operands, mask.is_some()) else { return };
        let mut inst: Instruction = form.instruction(operands);
        if let Some((register, zero)) = mask {
            inst.set_op_mask(register);
            inst.set_zeroing_masking(zero);
        }
        let target = |operand: &Operand| if let Operand::Mem(place) = operand { place.target } else { None };
        self.encode(&inst, operands.iter().find_map(target));
    }

    /// The encoding in this instruction set. That there is none is an error, which `finish` reports.
    pub(super) fn form(&mut self, mnemonic: Mnemonic, operands: &[Operand], masked: bool) -> Option<&'static Form> {
        let form: Option<&Form> =
            Form::find(mnemonic, operands, masked).filter(|form| !form.evex || self.isa == Isa::Avx512);
        if form.is_none() {
            self.error
                .get_or_insert_with(|| Error::internal(format!("no encoding of {mnemonic:?} takes {operands:?}")));
        }
        form
    }

    fn encode(&mut self, inst: &Instruction, target: Option<Target>) {
        match self.encoder.encode(inst, 0) {
            Ok(size) => {
                if let Some(target) = target {
                    let field: usize = self.encoder.get_constant_offsets().displacement_offset();
                    self.marks.push((self.length + field, Mark::Relocation(target, field as i32 - size as i32)));
                }
                self.length += size;
            }
            Err(cause) => self.error = Some(Error::internal(format!("cannot encode {:?}: {cause}", inst.code()))),
        }
    }

    /// Places the labels, and gives the address at which each mark ends.
    fn lay_out(&mut self) -> Vec<usize> {
        let mut added: usize = 0;
        let place = |(position, mark): &(usize, Mark)| {
            added += mark.size(position + added);
            if let Mark::Label(label) = mark {
                self.labels[label.0] = position + added;
            }
            position + added
        };
        self.marks.iter().map(place).collect()
    }

    fn relax(&mut self) -> Vec<usize> {
        let mut round: usize = 0;
        loop {
            let ends: Vec<usize> = self.lay_out();
            let mut settled: bool = true;
            for ((_, mark), &end) in self.marks.iter_mut().zip(&ends) {
                if let Mark::Jump { to, long: long @ false, .. } = mark {
                    *long = round == ROUND_LIMIT || i8::try_from(self.labels[to.0] as i64 - end as i64).is_err();
                    settled &= !*long;
                }
            }
            if settled {
                return ends;
            }
            round += 1;
        }
    }

    /// Fills in the text, the symbols and the relocations of `code`.
    pub fn finish(mut self, mut code: Code) -> Result<Code> {
        self.error.take().map_or(Ok(()), Err)?;
        let (ends, bytes): (Vec<usize>, Vec<u8>) = (self.relax(), self.encoder.take_buffer());
        let text: &mut Vec<u8> = &mut code.text;
        let mut copied: usize = 0;
        for ((position, mark), end) in self.marks.into_iter().zip(ends) {
            text.extend(&bytes[std::mem::replace(&mut copied, position)..position]);
            let mut branch = |opcode: &[u8], to: Label| {
                text.extend(opcode);
                let distance: [u8; 4] = (self.labels[to.0].wrapping_sub(end) as u32).to_le_bytes();
                text.extend(&distance[..end - text.len()]);
            };
            match mark {
                Mark::Label(_) => {}
                Mark::Symbol(name) => code.symbols.push((name, end)),
                Mark::Relocation(target, addend) => code.relocations.push(Relocation { at: end, target, addend }),
                Mark::Call(to) => branch(&[0xE8], to),
                Mark::Address(number, of) => branch(&[0x48, 0x8D, number << 3 | 0b101], of),
                Mark::Jump { when: None, to, long } => branch(&[if long { 0xE9 } else { 0xEB }], to),
                Mark::Jump { when: Some(cc), to, long: false } => branch(&[0x70 + cc as u8], to),
                Mark::Jump { when: Some(cc), to, long: true } => branch(&[0x0F, 0x80 + cc as u8], to),
                Mark::Align(_) => {
                    while text.len() < end {
                        text.extend(PADDING[(end - text.len()).min(PADDING.len()) - 1]);
                    }
                }
            }
        }
        text.extend(&bytes[copied..]);
        Ok(code)
    }
}
