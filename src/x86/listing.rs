//! Machine code as text, decoded from the very bytes that run.

use std::collections::{BTreeMap, BTreeSet};

use iced_x86::{
    Decoder, DecoderOptions, Formatter, Instruction, IntelFormatter, OpKind, Register, SymbolResolver, SymbolResult,
};

use super::code::{Code, Target};

struct Names(BTreeMap<u64, String>);

impl SymbolResolver for Names {
    fn symbol(
        &mut self,
        inst: &Instruction,
        _: u32,
        at: Option<u32>,
        address: u64,
        _: u32,
    ) -> Option<SymbolResult<'_>> {
        let kind: OpKind = inst.op_kind(at?);
        let relative: bool =
            kind == OpKind::NearBranch64 || (kind == OpKind::Memory && inst.memory_base() == Register::RIP);
        self.0.get(&address).filter(|_| relative).map(|name| SymbolResult::with_str(address, name))
    }
}

impl Code {
    /// The instructions in Intel syntax, then the constants.
    pub fn listing(&self) -> String {
        let image: Vec<u8> = self.image(&[]);
        let insts: Vec<Instruction> =
            Decoder::with_ip(64, &image[..self.text.len()], 0, DecoderOptions::NONE).into_iter().collect();
        let names: BTreeMap<u64, String> = self.names(&insts);
        let mut formatter: IntelFormatter = IntelFormatter::with_options(Some(Box::new(Names(names.clone()))), None);
        let options = formatter.options_mut();
        options.set_space_after_operand_separator(true);
        options.set_show_branch_size(false);
        options.set_hex_prefix("0x");
        options.set_hex_suffix("");
        options.set_uppercase_hex(false);
        options.set_signed_immediate_operands(true);
        let mut text: String = String::new();
        for inst in &insts {
            if let Some(name) = names.get(&inst.ip()) {
                text += &format!("{name}:\n");
            }
            text += "    ";
            formatter.format(inst, &mut text);
            text.push('\n');
        }
        let constants = self.locate(Target::Constant(0)) as u64..self.locate(Target::Import(0)) as u64;
        for (&start, name) in names.range(constants.clone()) {
            let end: u64 = names.range(start + 1..constants.end).next().map_or(constants.end, |(&next, _)| next);
            let word = |bytes: &[u8]| bytes.iter().rev().map(|byte| format!("{byte:02x}")).collect::<String>();
            let words: Vec<String> = image[start as usize..end as usize].chunks(8).map(word).collect();
            text += &format!("{name}: dq 0x{}\n", words.join(", 0x"));
        }
        text
    }

    /// A name for every offset in the image that the text refers to.
    fn names(&self, insts: &[Instruction]) -> BTreeMap<u64, String> {
        let branches = insts.iter().filter(|inst| inst.op0_kind() == OpKind::NearBranch64);
        let targets: BTreeSet<u64> = branches.map(Instruction::near_branch64).collect();
        let mut names: BTreeMap<u64, String> =
            targets.into_iter().zip(0..).map(|(at, n)| (at, format!(".L{n}"))).collect();
        names.extend(self.symbols.iter().map(|(name, at)| (*at as u64, name.clone())));
        for relocation in &self.relocations {
            names.entry(self.locate(relocation.target) as u64).or_insert_with(|| match relocation.target {
                Target::Constant(offset) => format!(".C{offset}"),
                Target::Import(position) => format!("{}@got", self.imports[position as usize].name()),
            });
        }
        names
    }
}
