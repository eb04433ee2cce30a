//! GNU attributes and `asm` labels. Each one on what the entry uses is understood, known to be harmless, or refused.

use lang_c::ast::{Declaration, Declarator, Extension, FunctionDefinition, InitDeclarator};
use lang_c::span::{Node, Span};

use super::super::annotations::Attribute;
use super::Elaborator;
use crate::ir::boundary::Visibility;
use crate::source::Result;

/// Those that ask for diagnostics, make promises, or only steer how code is generated and where it lies. Alignment and
/// packing show in nothing that is supported, but for an `enum`, which looks for `packed` itself.
const HARMLESS: &str = "\
    access aligned alloc_align alloc_size always_inline artificial assume assume_aligned cdecl cf_check cold common \
    const deprecated designated_init error externally_visible fallthrough fastcall fentry_name fentry_section flatten \
    format format_arg function_return gcc_struct gnu_inline hot indirect_branch indirect_return leaf malloc \
    ms_hook_prologue ms_struct no_address_safety_analysis no_icf no_instrument_function no_profile_instrument_function \
    no_reorder no_sanitize no_sanitize_address no_sanitize_coverage no_sanitize_thread no_sanitize_undefined \
    no_split_stack no_stack_limit no_stack_protector nocf_check noclone nocommon nodirect_extern_access noinline noipa \
    nonnull nonstring noplt noreturn nothrow packed patchable_function_entry pure regparm retain returns_nonnull \
    scalar_storage_order section sentinel simd sseregparm stack_protect stdcall sysv_abi tainted_args target \
    target_clones thiscall tls_model transparent_union unavailable uninitialized unused used visibility \
    warn_if_not_aligned warn_unused warn_unused_result warning";

/// Those that say how or when a function is called, which is nothing to a call that is inlined.
const ON_CALLS: &str =
    "constructor destructor force_align_arg_pointer ms_abi no_caller_saved_registers symver zero_call_used_regs";

/// The starts of the options of `optimize` that change no result that C defines, with or without `no-`.
const HARMLESS_OPTIONS: &str = "\
    O align- associative-math branch- caller-saves code-hoisting crossjumping cse- cx- dce dse expensive- fast-math \
    finite-math-only fp-contract= gcse graphite guess-branch- if-conversion inline ipa- ira- ivopts loop- math-errno \
    modulo-sched move-loop- omit-frame-pointer openmp-simd optimize- peel-loops peephole predictive- prefetch- \
    reciprocal-math rename-registers reorder- sched signed-zeros simd-cost-model split- stack-protector \
    strict-aliasing trapping-math tracer tree- unroll- unsafe- unswitch- variable-expansion- vect-cost-model web";

/// What a declaration declares.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Entry,
    Inlined,
    Other,
}

fn has(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|word| word == name)
}

pub(super) fn visibility(name: &str) -> Option<Visibility> {
    match name.trim().trim_matches('"') {
        "default" => Some(Visibility::Default),
        "hidden" | "internal" => Some(Visibility::Hidden),
        "protected" => Some(Visibility::Protected),
        _ => None,
    }
}

/// The symbol in `asm("symbol")`, and where that stands.
pub(super) fn asm_label(declarator: &Declarator) -> Option<(String, Span)> {
    declarator.extensions.iter().find_map(|extension| match &extension.node {
        Extension::AsmLabel(parts) => Some((parts.node.concat().replace('"', ""), extension.span)),
        _ => None,
    })
}

impl<'a> Elaborator<'a> {
    /// Judges the attributes in and next to a piece of the text.
    pub(super) fn attributes(&mut self, span: Span, role: Role) -> Result<()> {
        self.text.attributes_around(span).iter().try_for_each(|attribute| self.attribute(attribute, role))
    }

    /// Judges those that apply to one name of a declaration.
    pub(super) fn attributes_of(
        &mut self,
        declaration: &Node<Declaration>,
        item: &Node<InitDeclarator>,
        role: Role,
    ) -> Result<()> {
        let first: usize = declaration.node.declarators.first().map_or(item.span.start, |first| first.span.start);
        self.attributes(Span::span(declaration.span.start, first), role)?;
        self.attributes(item.span, role)
    }

    /// Judges a function's definition, and every declaration of it in the file's own scope.
    pub(super) fn function_attributes(&mut self, name: &str, function: &Node<FunctionDefinition>) -> Result<()> {
        let role: Role = if name == self.plain.name { Role::Entry } else { Role::Inlined };
        for (declaration, item) in self.file.declarations(name).to_vec() {
            self.attributes_of(declaration, item, role)?;
            if let Some((label, span)) = asm_label(&item.node.declarator.node).filter(|_| role == Role::Entry) {
                self.relabel(label).map_err(|what| self.unsupported(span, what))?;
            }
        }
        let body: Span = function.node.statement.span;
        self.attributes(Span::span(function.span.start, body.start), role)?;
        self.attributes(self.text.inside(body), Role::Other)
    }

    /// Gives the entry another symbol, or says what to call one that is not supported.
    pub(super) fn relabel(&mut self, label: String) -> std::result::Result<(), String> {
        if label.is_empty() || !label.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '.' | '$')) {
            return Err(format!("the `asm` label `{label}`"));
        }
        self.plain.linkage.label.get_or_insert(label);
        Ok(())
    }

    fn attribute(&mut self, attribute: &Attribute, role: Role) -> Result<()> {
        let (name, is_entry): (&str, bool) = (&attribute.name, role == Role::Entry);
        let mut what: String = format!("the attribute `{name}`");
        match (name, visibility(&attribute.arguments)) {
            ("may_alias", _) => self.plain.aliases_across_types = true,
            ("weak", _) if is_entry => self.plain.linkage.is_weak = true,
            ("visibility", Some(visibility)) if is_entry => self.plain.linkage.visibility = visibility,
            _ if has(HARMLESS, name) || (role == Role::Inlined && has(ON_CALLS, name)) => {}
            ("optimize", _) if self.optimize(&attribute.arguments).map_err(|option| what += &option).is_ok() => {}
            // The compiler ignores what it does not know.
            _ if !self.text.compiler_knows(name) => {}
            _ => return Err(self.refusal(self.text.locate_attribute(attribute), what)),
        }
        Ok(())
    }

    /// Follows the options of the attribute or pragma `optimize`, or names the one that is not supported.
    pub(super) fn optimize(&mut self, options: &str) -> std::result::Result<(), String> {
        let is_separator = |c: char| c.is_whitespace() || matches!(c, ',' | '"' | '(' | ')');
        for option in options.split(is_separator).filter(|option| !option.is_empty()) {
            let bare: &str = option.strip_prefix("-f").or(option.strip_prefix('-')).unwrap_or(option);
            let stem: &str = bare.strip_prefix("no-").unwrap_or(bare);
            self.plain.is_unfused |= bare == "fp-contract=off";
            self.plain.aliases_across_types |= bare == "no-strict-aliasing";
            if stem.parse::<u8>().is_err() && !HARMLESS_OPTIONS.split_whitespace().any(|start| stem.starts_with(start))
            {
                return Err(format!(" with `{option}`"));
            }
        }
        Ok(())
    }
}
