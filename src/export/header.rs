//! The C header of an object. It compiles alone, as C and as C++.

use std::io::Read;
use std::path::Path;

use crate::ir::boundary::{Export, Passed, Returns, Rows};
use crate::x86::CAUSES;

const FIRST_LINE: &str = "/* Written by `saturate build`, which replaces it each time.\n";
const WIDTH: usize = 100;

/// Whether the file at `path` is a header that [`write`] made.
pub(crate) fn is_ours(path: &Path) -> bool {
    let mut start: [u8; FIRST_LINE.len()] = [0; FIRST_LINE.len()];
    path.is_file()
        && std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == FIRST_LINE.as_bytes()
}

/// The declaration of the exported function.
pub(crate) fn prototype(export: &Export) -> String {
    declaration(export, |param| param.declaration.clone())
}

fn declaration(export: &Export, spell: impl Fn(&Passed) -> String) -> String {
    let result: &str = match &export.returns {
        Returns::Status => "int",
        Returns::Nothing => "void",
        Returns::Word(_, _, spelling) => spelling,
    };
    let params: Vec<String> = export.params.iter().map(spell).collect();
    let line: String = if params.is_empty() { "void".to_owned() } else { params.join(", ") };
    let list: String = if line.len() > WIDTH { format!("\n    {}", params.join(",\n    ")) } else { line };
    let label: String = export.linkage.label.iter().map(|label| format!(" __asm__(\"{label}\")")).collect();
    format!("{result} {}({list}){label};", export.symbol)
}

/// The prototype. A `void *` takes both flat arrays and rows, but conflicts with the original prototype. For gcc it
/// becomes a transparent union, which does not; as part of a system header, that draws no pedantic warning at a call.
fn declarations(export: &Export) -> String {
    let union = |rows: &Rows| format!("saturate_{}_{}", export.symbol, rows.name);
    let define = |rows: &Rows| {
        format!("typedef union {{ {} }} {} __attribute__((__transparent_union__));\n", rows.members, union(rows))
    };
    let unions: String = export.params.iter().filter_map(|param| param.rows.as_ref()).map(define).collect();
    if unions.is_empty() {
        return prototype(export);
    }
    let for_gcc: String = declaration(export, |param| match &param.rows {
        Some(rows) => format!("{} {}", union(rows), rows.name),
        None => param.declaration.clone(),
    });
    let others: &str = "!defined __GNUC__ || defined __clang__ || defined __cplusplus || !__INCLUDE_LEVEL__";
    format!("#if {others}\n{}\n#else\n#pragma GCC system_header\n{unions}{for_gcc}\n#endif", prototype(export))
}

/// A line of a comment, which no path or name in it can end or continue.
fn comment(line: &str) -> String {
    let line: String = line.replace(char::is_control, " ").replace("*/", "* /").replace("/*", "/ *");
    format!(" * {}\n", line.replace("??", "? ?").trim_end_matches(['\\', ' ']))
}

pub(super) fn write(export: &Export, needs: &[String]) -> String {
    let mut text: String = FIRST_LINE.to_owned();
    text.extend(needs.iter().map(|need| comment(need)));
    let guard: String = format!("SATURATE_{}_H", export.symbol);
    text += &format!(" */\n#ifndef {guard}\n#define {guard}\n\n");
    text += "#include <stdbool.h>\n#include <stddef.h>\n#include <stdint.h>\n\n";
    if export.returns == Returns::Status {
        text += "/* The cause of a failure is the low byte of its status. */\n";
        text += "#define SATURATE_CAUSE(status) ((status) & 255)\n";
        text.extend(CAUSES.iter().zip(1..).map(|((_, name), value)| format!("#define SATURATE_{name} {value}\n")));
        text += "\n";
    }
    text += "#ifdef __cplusplus\nextern \"C\" {\n#endif\n\n/*\n";
    text.extend(export.remarks.iter().map(|remark| comment(remark)));
    text += &comment(match export.returns {
        Returns::Status => "Returns 0, or the status of a failure. A result that is not wanted may be NULL.",
        _ => "A failure prints its message and aborts.",
    });
    text += &format!(" */\n{}\n\n", declarations(export));
    if let Some(symbol) = export.free_symbol() {
        text += &format!("/* Releases an array that {} made. NULL is ignored. */\n", export.symbol);
        text += &format!("void {symbol}(void *array);\n\n");
    }
    if let Some(symbol) = export.message_symbol() {
        text += "/* The source position and the cause of a status, as a constant string. */\n";
        text += &format!("const char *{symbol}(int status);\n\n");
    }
    text + "#ifdef __cplusplus\n}\n#endif\n\n#endif\n"
}
