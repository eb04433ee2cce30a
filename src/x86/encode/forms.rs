//! Finds the encoding of a mnemonic that takes given operands, as an assembler does.
//!
//! The operands of an encoding are read off its name in iced-x86, such as `VEX_Vaddpd_ymm_ymm_ymmm256`, and only for
//! the mnemonics in use. The crate's own description of them takes longer to set up than a whole compilation.

use std::sync::OnceLock;

use iced_x86::{Code, Instruction, Mnemonic, OpKind, Register};
use smallvec::SmallVec;

use crate::x86::code::Target;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Place {
    pub base: Register,
    pub index: Register,
    pub scale: u8,
    pub offset: i32,
    /// 0 if nothing is read or written there.
    pub bytes: u8,
    /// Set if the base is `rip`.
    pub target: Option<Target>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Operand {
    Reg(Register),
    Imm(i64),
    Mem(Place),
}

impl Operand {
    pub fn at(base: Register, offset: i32, bytes: u8) -> Operand {
        Operand::Mem(Place { base, index: Register::None, scale: 1, offset, bytes, target: None })
    }

    fn needs_evex(&self) -> bool {
        let (Operand::Reg(register) | Operand::Mem(Place { index: register, .. })) = *self else { return false };
        matches!(bank(register), Register::XMM0 | Register::YMM0) && register as u32 - bank(register) as u32 >= 16
    }
}

/// The first register of the same kind and size.
fn bank(register: Register) -> Register {
    use Register::{AL, AX, EAX, K0, RAX, XMM0, YMM0, ZMM0};
    [K0, ZMM0, YMM0, XMM0, RAX, EAX, AX, AL].into_iter().find(|&first| first <= register).unwrap_or(Register::None)
}

/// What an encoding takes in one position.
#[derive(Clone, Copy, Default)]
struct Slot {
    bank: Option<Register>,
    memory_bytes: Option<u8>,
    /// The bank of the index of a gather or a scatter.
    index_bank: Option<Register>,
    immediate_bits: Option<u32>,
}

impl Slot {
    fn parse(word: &str) -> Option<Slot> {
        use Register::{AL, AX, EAX, K0, RAX, XMM0, YMM0, ZMM0};
        let none: Slot = Slot::default();
        let vector =
            |letter: &str| [("x", XMM0), ("y", YMM0), ("z", ZMM0)].iter().find(|row| row.0 == letter).map(|row| row.1);
        let general = |bits: &str| {
            [("8", AL), ("16", AX), ("32", EAX), ("64", RAX)].iter().find(|row| row.0 == bits).map(|row| row.1)
        };
        // A suffix such as `b64` offers a broadcast.
        let bytes = |bits: &str| bits.split('b').next()?.parse::<u32>().ok().map(|bits| (bits / 8) as u8);
        let either = |bank: Option<Register>, bits: &str| {
            Some(Slot { bank: Some(bank?), memory_bytes: Some(bytes(bits)?), ..none })
        };
        match word.split_at(word.find(|c: char| c.is_ascii_digit()).unwrap_or(word.len())) {
            ("imm", bits) => Some(Slot { immediate_bits: Some(bits.parse().ok()?), ..none }),
            ("m", "") => Some(Slot { memory_bytes: Some(0), ..none }),
            ("m", bits) => Some(Slot { memory_bytes: Some(bytes(bits)?), ..none }),
            ("vm", rest) => Some(Slot { index_bank: Some(vector(rest.strip_prefix("64")?)?), ..none }),
            ("r", bits) => Some(Slot { bank: Some(general(bits)?), ..none }),
            ("rm", bits) => either(general(bits), bits),
            ("kr", "") => Some(Slot { bank: Some(K0), ..none }),
            ("km", bits) => either(Some(K0), bits),
            (name, "") => Some(Slot { bank: Some(vector(name.strip_suffix("mm")?)?), ..none }),
            (name, bits) => either(vector(name.strip_suffix("mmm")?), bits),
        }
    }

    fn takes(&self, operand: &Operand) -> bool {
        match *operand {
            Operand::Reg(register) => self.bank == Some(bank(register)),
            Operand::Imm(value) => self.immediate_bits.is_some_and(|bits| value << (64 - bits) >> (64 - bits) == value),
            Operand::Mem(place) if place.index >= Register::XMM0 => self.index_bank == Some(bank(place.index)),
            Operand::Mem(place) => self.memory_bytes == Some(place.bytes),
        }
    }
}

pub(super) struct Form {
    code: Code,
    pub evex: bool,
    slots: SmallVec<[Slot; 4]>,
}

impl Form {
    /// `None` for the encodings with special operands, which no instruction here needs.
    fn parse(code: Code) -> Option<Form> {
        let name: String = format!("{code:?}");
        let evex: bool = name.starts_with("EVEX_");
        let words = name.trim_start_matches("EVEX_").trim_start_matches("VEX_").split('_').skip(1);
        let slots = words.filter(|word| !matches!(*word, "k1" | "k1z" | "er" | "sae")).map(Slot::parse);
        Some(Form { code, evex, slots: slots.collect::<Option<_>>()? })
    }

    /// The encodings of a mnemonic, shortest first.
    fn all(mnemonic: Mnemonic) -> &'static [Form] {
        type Entry = (SmallVec<[Code; 8]>, OnceLock<Vec<Form>>);
        static TABLE: OnceLock<Vec<Entry>> = OnceLock::new();
        let table: &[Entry] = TABLE.get_or_init(|| {
            let mut table: Vec<Entry> = Mnemonic::values().map(|_| Entry::default()).collect();
            Code::values().for_each(|code| table[code.mnemonic() as usize].0.push(code));
            table
        });
        let (codes, forms) = &table[mnemonic as usize];
        forms.get_or_init(|| {
            let mut forms: Vec<Form> = codes.iter().copied().filter_map(Form::parse).collect();
            forms.sort_by_key(|form| (form.evex, form.slots.last().and_then(|slot| slot.immediate_bits)));
            forms
        })
    }

    /// The shortest encoding that takes these operands, and a write mask if `masked`.
    pub fn find(mnemonic: Mnemonic, operands: &[Operand], masked: bool) -> Option<&'static Form> {
        let forms: &[Form] = Form::all(mnemonic);
        let evex: bool = masked || operands.iter().any(Operand::needs_evex);
        forms.iter().find(|form| {
            (form.evex || !evex)
                && form.slots.len() == operands.len()
                && form.slots.iter().zip(operands).all(|(slot, operand)| slot.takes(operand))
        })
    }

    pub fn instruction(&self, operands: &[Operand]) -> Instruction {
        let mut inst: Instruction = Instruction::default();
        inst.set_code(self.code);
        for (position, (slot, operand)) in (0u32..).zip(self.slots.iter().zip(operands)) {
            match *operand {
                Operand::Reg(register) => {
                    inst.set_op_kind(position, OpKind::Register);
                    inst.set_op_register(position, register);
                }
                Operand::Imm(value) => {
                    inst.set_op_kind(position, self.immediate_kind(slot));
                    inst.set_immediate_i64(position, value);
                }
                Operand::Mem(place) => {
                    inst.set_op_kind(position, OpKind::Memory);
                    inst.set_memory_base(place.base);
                    inst.set_memory_index(place.index);
                    inst.set_memory_index_scale(place.scale.into());
                    inst.set_memory_displacement64(i64::from(place.offset) as u64);
                    // The encoder widens a one-byte displacement that does not fit.
                    inst.set_memory_displ_size(if place.target.is_some() { 8 } else { u32::from(place.offset != 0) });
                }
            }
        }
        inst
    }

    fn immediate_kind(&self, slot: &Slot) -> OpKind {
        use Mnemonic::{Add, And, Cmp, Imul, Or, Sub, Xor};
        let extends: bool = matches!(self.code.mnemonic(), Add | And | Cmp | Imul | Or | Sub | Xor);
        match (slot.immediate_bits, self.slots[0].bank) {
            (Some(8), Some(Register::EAX)) if extends => OpKind::Immediate8to32,
            (Some(8), Some(Register::RAX)) if extends => OpKind::Immediate8to64,
            (Some(8), _) => OpKind::Immediate8,
            (Some(16), _) => OpKind::Immediate16,
            (Some(32), Some(Register::RAX)) => OpKind::Immediate32to64,
            (Some(32), _) => OpKind::Immediate32,
            _ => OpKind::Immediate64,
        }
    }
}
