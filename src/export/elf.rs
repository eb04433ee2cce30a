//! The relocatable ELF file.
//!
//! The text reaches constants by their distance and every import through the global offset table, so the loader never
//! has to write to it. Only the exported functions are global, so any number of objects link into one program.

use object::write::{Object, Relocation, SectionId, StandardSection, Symbol, SymbolId, SymbolSection};
use object::{
    Architecture, BinaryFormat, Endianness, RelocationFlags, SectionFlags, SectionKind, SymbolFlags, SymbolKind,
    SymbolScope, elf,
};
use rustc_hash::FxHashMap;

use crate::ir::boundary::{Export, Linkage, Visibility};
use crate::source::{Error, Result};
use crate::x86::{CONSTRUCTOR, Code, Import, OWNER_BYTES, Target};

/// The opcodes of a call and a jump through a word in memory, which a linker may turn into direct ones.
const INDIRECT: [[u8; 2]; 2] = [[0xFF, 0x15], [0xFF, 0x25]];

struct Writer {
    file: Object<'static>,
    text: SectionId,
    constants: SectionId,
    imports: FxHashMap<Import, SymbolId>,
}

/// The file for a program's `body` and the `glue` around it.
pub(super) fn write(export: &Export, body: &Code, glue: &Code) -> Result<Vec<u8>> {
    let mut file: Object = Object::new(BinaryFormat::Elf, Architecture::X86_64, Endianness::Little);
    file.add_file_symbol(format!("{}.o", export.symbol).into_bytes());
    let [text, constants] = [StandardSection::Text, StandardSection::ReadOnlyData].map(|kind| file.section_id(kind));
    // Without this empty section, a linker makes the stack executable.
    file.add_section(Vec::new(), b".note.GNU-stack".to_vec(), SectionKind::Other);
    let mut writer: Writer = Writer { file, text, constants, imports: FxHashMap::default() };

    let (symbol, globals): (&str, Vec<String>) = (&export.symbol, export.global_symbols());
    let starts: [u64; 2] = [glue, body].map(|code| writer.file.append_section_data(text, &code.text, 64));
    for (name, at, size) in functions(glue, starts[0]) {
        let id: SymbolId = writer.define(name, text, at, size, globals.contains(name));
        if name == export.label() {
            writer.link(id, &export.linkage);
        }
        let own = [Import::Allocate, Import::Release, Import::Fork].into_iter().filter(|import| import.name() == *name);
        writer.imports.extend(own.map(|import| (import, id)));
        if name == CONSTRUCTOR {
            writer.run_at_load(id)?;
        }
    }
    if glue.imports.contains(&Import::Owner) {
        let zeros: SectionId = writer.file.section_id(StandardSection::UninitializedData);
        let at: u64 = writer.file.append_section_bss(zeros, OWNER_BYTES as u64, 8);
        let id: SymbolId = writer.define(&Import::Owner.name(), zeros, at, OWNER_BYTES, false);
        writer.imports.insert(Import::Owner, id);
    }
    for (position, (name, at, size)) in functions(body, starts[1]).enumerate() {
        let name: String = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "_");
        let id: SymbolId =
            writer.define(&format!("{symbol}.{}", if position == 0 { "body" } else { &name }), text, at, size, false);
        writer.imports.entry(Import::Entry).or_insert(id);
    }
    for import in &body.imports {
        let &Import::Table(position) = import else { continue };
        let bytes: &[u8] = body.tables[position as usize].bytes();
        let at: u64 = writer.file.append_section_data(constants, bytes, 64);
        let id: SymbolId = writer.define(&format!("{symbol}.{}", import.name()), constants, at, bytes.len(), false);
        writer.imports.insert(import.clone(), id);
    }
    writer.relocate(glue, starts[0])?;
    writer.relocate(body, starts[1])?;
    writer.file.write().map_err(Error::internal)
}

/// The name, the offset and the size of each function of code that lies at `start`.
fn functions(code: &Code, start: u64) -> impl Iterator<Item = (&String, u64, usize)> {
    let ends = code.symbols.iter().skip(1).map(|symbol| symbol.1).chain([code.text.len()]);
    code.symbols.iter().zip(ends).map(move |((name, at), end)| (name, start + *at as u64, end - at))
}

impl Writer {
    fn define(&mut self, name: &str, section: SectionId, value: u64, size: usize, is_global: bool) -> SymbolId {
        self.file.add_symbol(Symbol {
            name: name.into(),
            value,
            size: size as u64,
            kind: if section == self.text { SymbolKind::Text } else { SymbolKind::Data },
            scope: if is_global { SymbolScope::Dynamic } else { SymbolScope::Compilation },
            weak: false,
            section: SymbolSection::Section(section),
            flags: SymbolFlags::None,
        })
    }

    /// Has the loader call `function` before the program's own constructors, which may call the object.
    fn run_at_load(&mut self, function: SymbolId) -> Result<()> {
        let section: SectionId = self.file.add_section(Vec::new(), b".init_array.00100".to_vec(), SectionKind::Data);
        *self.file.section_flags_mut(section) =
            SectionFlags::Elf { sh_type: elf::SHT_INIT_ARRAY, sh_flags: elf::SHF_ALLOC | elf::SHF_WRITE };
        let offset: u64 = self.file.append_section_data(section, &[0; 8], 8);
        let flags: RelocationFlags = RelocationFlags::Elf { r_type: elf::R_X86_64_64 };
        self.file
            .add_relocation(section, Relocation { offset, symbol: function, addend: 0, flags })
            .map_err(Error::internal)
    }

    fn link(&mut self, function: SymbolId, linkage: &Linkage) {
        let binding = if linkage.is_weak { elf::STB_WEAK } else { elf::STB_GLOBAL };
        let visibility = match linkage.visibility {
            Visibility::Default => elf::STV_DEFAULT,
            Visibility::Hidden => elf::STV_HIDDEN,
            Visibility::Protected => elf::STV_PROTECTED,
        };
        self.file.symbol_mut(function).flags =
            SymbolFlags::Elf { st_info: binding | elf::STT_FUNC, st_other: visibility.into() };
    }

    fn import(&mut self, import: &Import) -> SymbolId {
        *self.imports.entry(import.clone()).or_insert_with(|| {
            self.file.add_symbol(Symbol {
                name: import.name().into_bytes(),
                value: 0,
                size: 0,
                kind: SymbolKind::Text,
                scope: SymbolScope::Dynamic,
                weak: matches!(import, Import::Weak(_)),
                section: SymbolSection::Undefined,
                flags: SymbolFlags::None,
            })
        })
    }

    /// Adds the constants and the relocations of code that lies at `start`.
    fn relocate(&mut self, code: &Code, start: u64) -> Result<()> {
        let constants: u64 = self.file.append_section_data(self.constants, &code.constants, 64);
        for relocation in &code.relocations {
            let is_branch: bool = INDIRECT.iter().any(|opcode| code.text[..relocation.at].ends_with(opcode));
            let (symbol, offset, r_type) = match relocation.target {
                Target::Constant(offset) => {
                    (self.file.section_symbol(self.constants), constants + u64::from(offset), elf::R_X86_64_PC32)
                }
                Target::Import(position) => {
                    let kind = if is_branch { elf::R_X86_64_GOTPCRELX } else { elf::R_X86_64_GOTPCREL };
                    (self.import(&code.imports[position as usize]), 0, kind)
                }
            };
            let entry: Relocation = Relocation {
                offset: start + relocation.at as u64,
                symbol,
                addend: offset as i64 + i64::from(relocation.addend),
                flags: RelocationFlags::Elf { r_type },
            };
            self.file.add_relocation(self.text, entry).map_err(Error::internal)?;
        }
        Ok(())
    }
}
