//! Parses what a file holds: `use` lines, types and functions.

use super::ast::{Base, Definition, Expr, Pattern, Slot, Statement, TypeDef, Unit};
use super::expression::is_operator;
use super::live;
use super::parser::Parser;
use super::token::Class;
use crate::source::{Result, Span};

/// The modules of SaC's standard library. Naming one is harmless: what is missing is refused where it is called.
const MODULES: &str = "Array ArrayArith ArrayBasics ArrayFormat ArrayIO ArrayReduce ArrayTransform ArrayTransformApl \
    Benchmarking Bits Bool Char Clock Color8 CommandLine Complex ComplexIO Constants Environment FibreIO File \
    FileSystem Hiding IOresources List MTClock Math MathArray Numerical RTClock RTimer Rand Random RuntimeError \
    SDL SaCMath ScalarArith ScalarIO StdIO Stdlib String StringArray Structures SysErr System TermFile Terminal World \
    sacprelude";

/// The most scalars and arrays in one struct, and the deepest nesting of types.
const FIELD_LIMIT: usize = 1_024;

impl<'t> Parser<'t> {
    pub fn unit(mut self) -> Result<Unit> {
        let mut unit: Unit = Unit::default();
        self.declare_types(&mut unit)?;
        while self.peek(0).class != Class::End {
            match self.text(0) {
                ";" => self.at += 1,
                "use" | "import" => {
                    self.advance();
                    self.module()?;
                    self.expect(":")?;
                    self.skip_declaration()?;
                }
                "specialize" => self.skip_declaration()?,
                "module" | "export" | "provide" => return Err(self.unsupported("a user module")),
                "class" | "classtype" | "objdef" => return Err(self.unsupported("a class or a global object")),
                "external" | "extern" => return Err(self.unsupported("an `external` declaration")),
                "typedef" => self.typedef(&mut unit)?,
                "struct" if self.text(2) == "{" => self.structure(&mut unit)?,
                _ => unit.functions.extend(self.function()?),
            }
        }
        let mut sizes: Vec<Option<usize>> = vec![None; unit.types.len()];
        for position in 0..unit.types.len() {
            self.measure(&unit.types, position, &mut Vec::new(), &mut sizes)?;
        }
        for (position, function) in unit.functions.iter().enumerate() {
            unit.overloads.entry(function.name.clone()).or_default().push(position);
        }
        for positions in unit.overloads.values_mut() {
            positions.sort_by_key(|&position| unit.functions[position].generality());
        }
        Ok(unit)
    }

    /// Reads the name of a module, which must be a standard one.
    pub fn module(&mut self) -> Result<()> {
        if self.is_name(0) && !MODULES.split(' ').any(|known| known == self.text(0)) {
            let name: &str = self.text(0);
            return Err(self.unsupported(&format!("the user module `{name}`")).suggest(name, MODULES.split(' ')));
        }
        self.name().map(drop)
    }

    fn skip_declaration(&mut self) -> Result<()> {
        while !matches!(self.text(0), ";" | "") {
            self.advance();
        }
        self.expect(";")
    }

    /// Finds the names of all types first, because the order of definitions is free.
    fn declare_types(&mut self, unit: &mut Unit) -> Result<()> {
        let mut in_typedef: bool = false;
        for at in 0..self.tokens.len() {
            let is_struct: bool = self.text(at) == "struct" && self.text(at + 2) == "{";
            let name: Option<usize> = match self.text(at) {
                "typedef" => {
                    in_typedef = true;
                    None
                }
                ";" if std::mem::take(&mut in_typedef) => Some(at - 1),
                _ => is_struct.then_some(at + 1),
            };
            let Some(name) = name.filter(|&name| self.is_name(name)) else { continue };
            let (span, name): (Span, &str) = (self.peek(name).span, self.text(name));
            if self.types.insert(name, unit.types.len()).is_some() {
                return Err(self.source.error(span, format!("the type `{name}` is defined twice")));
            }
            unit.types.push(TypeDef { name: name.to_owned(), span, is_struct, fields: Vec::new() });
        }
        Ok(())
    }

    fn field_type(&mut self) -> Result<Pattern> {
        let pattern: Pattern = self.pattern()?;
        if matches!(pattern.base, Base::Generic(_)) || !pattern.rank().1 {
            return Err(self.source.error(pattern.span, "a field or a `typedef` needs an element type and a rank"));
        }
        Ok(pattern)
    }

    fn typedef(&mut self, unit: &mut Unit) -> Result<()> {
        self.advance();
        let pattern: Pattern = self.field_type()?;
        let name: &str = self.name()?;
        self.expect(";")?;
        unit.types[self.types[name]].fields.push((String::new(), pattern));
        Ok(())
    }

    fn structure(&mut self, unit: &mut Unit) -> Result<()> {
        self.advance();
        let name: &str = self.name()?;
        let fields: &mut Vec<(String, Pattern)> = &mut unit.types[self.types[name]].fields;
        self.expect("{")?;
        while fields.is_empty() || !self.eat("}") {
            let Pattern { base, axes, span } = self.field_type()?;
            for (place, name) in self.list(";", |parser| Ok((parser.span(), parser.name()?)))? {
                if fields.len() == FIELD_LIMIT {
                    return Err(self.source.error(place, format!("this is past the limit of {FIELD_LIMIT} fields")));
                }
                if fields.iter().any(|(other, _)| other == name) {
                    return Err(self.source.error(place, format!("the field `{name}` is defined twice")));
                }
                fields.push((name.to_owned(), Pattern { base, axes: axes.clone(), span }));
            }
        }
        Ok(())
    }

    /// The number of types that make up a type. Refuses one that holds itself or is too large.
    fn measure(
        &self,
        types: &[TypeDef],
        at: usize,
        open: &mut Vec<usize>,
        sizes: &mut [Option<usize>],
    ) -> Result<usize> {
        if let Some(size) = sizes[at] {
            return Ok(size);
        }
        let TypeDef { name, span, fields, .. } = &types[at];
        let too_large = || self.source.error(*span, format!("`{name}` is past the limit of {FIELD_LIMIT} fields"));
        if fields.is_empty() {
            return Err(self.source.error(*span, "a type must be defined outside any function"));
        }
        if open.contains(&at) {
            return Err(self.source.error(*span, format!("the type `{name}` holds itself, which is a cycle")));
        }
        if open.len() == FIELD_LIMIT {
            return Err(too_large());
        }
        open.push(at);
        let mut size: usize = fields.len();
        for (_, field) in fields {
            if let Base::Defined(inner) = field.base {
                size += self.measure(types, inner, open, sizes)?;
            }
        }
        open.pop();
        sizes[at] = Some(size);
        if size > FIELD_LIMIT { Err(too_large()) } else { Ok(size) }
    }

    /// A definition, or nothing for a prototype.
    fn function(&mut self) -> Result<Option<Definition>> {
        self.variables = Vec::new();
        self.slots.clear();
        let mut noinline: bool = false;
        while matches!(self.text(0), "inline" | "noinline" | "static") {
            noinline |= self.advance() == "noinline";
        }
        let mut results: Vec<(Slot, Pattern)> = Vec::new();
        if !self.eat("void") {
            while results.is_empty() || self.eat(",") {
                results.push((self.hidden_variable("the result"), self.pattern()?));
            }
        }
        self.results = results.iter().map(|&(slot, _)| slot).collect();
        let span: Span = self.span();
        let name: &str = self.function_name()?;
        let params: Vec<(Slot, Pattern)> = self.parameters()?;
        let mut conditions: Vec<Expr> = Vec::new();
        while self.eat(if conditions.is_empty() { "|" } else { "," }) {
            conditions.push(self.expression()?);
        }
        if self.eat(";") {
            return Ok(None);
        }
        let body: Vec<Statement> = self.function_body(span)?;
        let variables: Vec<String> = std::mem::take(&mut self.variables);
        let definition: Definition =
            Definition { name: name.to_owned(), span, noinline, params, results, conditions, body, variables };
        live::annotate(&definition);
        Ok(Some(definition))
    }

    fn function_name(&mut self) -> Result<&'t str> {
        let enclosed: bool = self.eat("(");
        let name: &str = if is_operator(self.text(0)) { self.advance() } else { self.name()? };
        if enclosed {
            self.expect(")")?;
        }
        Ok(name)
    }

    fn parameters(&mut self) -> Result<Vec<(Slot, Pattern)>> {
        self.expect("(")?;
        self.eat("void");
        let mut taken: Vec<bool> = Vec::new();
        self.list(")", |parser| {
            if parser.text(0) == "..." {
                return Err(parser.unsupported("a variable number of arguments"));
            }
            let pattern: Pattern = parser.pattern()?;
            if parser.text(0) == "&" {
                return Err(parser.unsupported("a reference parameter"));
            }
            let (span, slot) = (parser.span(), parser.variable()?);
            taken.resize(parser.variables.len(), false);
            if std::mem::replace(&mut taken[slot], true) {
                let message: String = format!("the parameter `{}` is defined twice", parser.variables[slot]);
                return Err(parser.source.error(span, message));
            }
            Ok((slot, pattern))
        })
    }
}
