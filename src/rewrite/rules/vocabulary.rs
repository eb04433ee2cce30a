//! The conditions and builders that rule files can name. `docs/rules.md` describes each.

use super::pattern::{Head, Kind, Literal, Parser, Pattern, Variable};
use crate::ir::{Op, Prim};
use crate::source::Result;
use crate::source::sexp::Sexp;

/// Declares an enum whose variants have a name, and a spelling of their operands: `t` for a term, `v` for a variable,
/// `o` for an operator's variable, and a final `+` for more of the last.
macro_rules! words {
    ($(#[$doc:meta])* $enum:ident { $($variant:ident $name:literal $operands:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $enum {
            $($variant,)*
        }

        impl $enum {
            const ROWS: &[($enum, &str, &str)] = &[$(($enum::$variant, $name, $operands),)*];

            pub fn named(name: &str) -> Option<$enum> {
                $enum::ROWS.iter().find(|row| row.1 == name).map(|row| row.0)
            }

            pub fn name(self) -> &'static str {
                $enum::ROWS[self as usize].1
            }

            pub fn names() -> impl Iterator<Item = &'static str> {
                $enum::ROWS.iter().map(|row| row.1)
            }

            fn operands(self, parser: &mut Parser, whole: &Sexp, operands: &[Sexp]) -> Result<Vec<Pattern>> {
                let (_, name, spelling) = $enum::ROWS[self as usize];
                parse_operands(parser, name, spelling, whole, operands)
            }
        }
    };
}

words! {
    /// A question about the terms that a rule matched.
    Test {
        Const "const" "v",
        Int "int" "v",
        Signed "signed" "v",
        Unsigned "unsigned" "v",
        Float "float" "v",
        Scalar "scalar" "v",
        Index "index-like" "v",
        Safe "safe" "v",
        Quiet "quiet" "v",
        Unconditional "unconditional" "v",
        Informed "informed" "v",
        PowerOfTwo "power-of-two" "v",
        Invariant "invariant" "vv",
        Affine "affine" "vv",
        Provable "provable" "t",
        Within "within" "vvvv",
        Fits "fits" "vv",
        Whole "whole" "v",
        Spans "spans" "vv",
        Once "once" "v",
        Selects "selects" "vv",
        Repeated "repeated" "v",
        Costly "costly" "v",
        Strided "strided" "v",
        Partial "partial" "v",
        SameShape "same-shape" "vv",
        Small "small" "vvt",
        Carried "carried" "vv",
        Stateless "stateless" "vv",
        Tuple "tuple" "v",
        RowOf "row-of" "vv",
        IdentityOf "identity-of" "vo",
    }
}

words! {
    /// A way to make a term that a pattern alone cannot spell.
    Builder {
        Eval "eval" "t",
        Subst "subst" "tvt",
        Tabulate "tabulate" "tv+",
        Lo "lo" "v",
        Hi "hi" "v",
        Step "step" "v",
        Count "count" "v",
        Identity "identity" "t",
        Nth "nth" "vt+",
        Measure "measure" "vv",
        Known "known" "vv",
        Unroll "unroll" "tt",
        Factored "factored" "t",
        Reindex "reindex" "tvt",
        Table "table" "t+",
        Split "split" "tt",
        Interleave "interleave" "tt",
        Patch "patch" "tt",
        Residue "residue" "tt",
        When "when" "tt",
        Given "given" "ttt",
        Unswitch "unswitch" "tt",
        Settle "settle" "t",
        Live "live" "v",
        Unfilter "unfilter" "t",
        Log2 "log2-of" "t",
        Reciprocal "reciprocal-of" "t",
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Condition {
    Test(Test, Vec<Pattern>),
    Not(Box<Condition>),
    Or(Vec<Condition>),
}

fn parse_operands(
    parser: &mut Parser,
    name: &str,
    spelling: &str,
    whole: &Sexp,
    operands: &[Sexp],
) -> Result<Vec<Pattern>> {
    let (letters, more) = (spelling.trim_end_matches('+').as_bytes(), spelling.ends_with('+'));
    if operands.len() < letters.len() || (operands.len() > letters.len() && !more) {
        let (bound, plural) = (if more { "at least " } else { "" }, if letters.len() == 1 { "" } else { "s" });
        let message: String =
            format!("`{name}` takes {bound}{} operand{plural}, not {}", letters.len(), operands.len());
        return Err(parser.source.error(whole.span, message));
    }
    let mut parsed: Vec<Pattern> = Vec::new();
    for (k, operand) in operands.iter().enumerate() {
        match letters[k.min(letters.len() - 1)] {
            b't' if more && k + 1 == operands.len() => parsed.extend(parser.operands(&operands[k..], None)?),
            b't' => parsed.push(parser.pattern(operand)?),
            b'o' => parsed.push(Pattern::Variable(parser.variable(operand, Kind::Operator)?)),
            _ => parsed.push(Pattern::Variable(parser.variable(operand, Kind::Term)?)),
        }
    }
    Ok(parsed)
}

impl Condition {
    pub fn parse(parser: &mut Parser, sexp: &Sexp) -> Result<Condition> {
        match sexp.call().ok_or_else(|| sexp.expected(parser.source, "a condition, such as `(const ?a)`"))? {
            ("not", [inner]) => Ok(Condition::Not(Box::new(Condition::parse(parser, inner)?))),
            ("or", options) => {
                options.iter().map(|option| Condition::parse(parser, option)).collect::<Result<_>>().map(Condition::Or)
            }
            (name, operands) => {
                let unknown = || parser.source.error(sexp.head_span(), format!("unknown condition `{name}`"));
                let test: Test = Test::named(name).ok_or_else(|| unknown().suggest(name, Test::names()))?;
                Ok(Condition::Test(test, test.operands(parser, sexp, operands)?))
            }
        }
    }
}

impl Builder {
    pub fn decides_tests(self) -> bool {
        matches!(self, Builder::Unroll | Builder::Split | Builder::Interleave | Builder::Patch)
    }

    fn takes_loop(self) -> bool {
        self.decides_tests() || matches!(self, Builder::Unswitch | Builder::Unfilter)
    }

    pub(super) fn parse(self, parser: &mut Parser, whole: &Sexp, operands: &[Sexp]) -> Result<Pattern> {
        let mut args: Vec<Pattern> = self.operands(parser, whole, operands)?;
        let needs = |what: &str| Err(operands[0].expected(parser.source, what));
        match (self, &args[0]) {
            (Builder::Tabulate, _) => {
                let body: Pattern = args.remove(0);
                Ok(args.into_iter().rev().fold(body, |body, index| tabulate(parser, body, index)))
            }
            (_, Pattern::Form(head, parts))
                if self.takes_loop() && head.binder().is_some_and(|at| matches!(parts[at], Pattern::Variable(_))) =>
            {
                Ok(Pattern::Built(self, args))
            }
            _ if self.takes_loop() => needs("a loop of the left side"),
            (Builder::Identity, Pattern::Form(head, _)) if matches!(head.op(), Some(Op::Reduce(_))) => {
                Ok(Pattern::Built(self, args))
            }
            (Builder::Identity, _) => needs("a `reduce`"),
            _ => Ok(Pattern::Built(self, args)),
        }
    }
}

/// `(build (index ?k 0 (count ?i) 1) (reindex body ?i (+ (lo ?i) (* ?k (step ?i)))))`
fn tabulate(parser: &mut Parser, body: Pattern, index: Pattern) -> Pattern {
    let position: Variable = parser.new_index("_");
    let number = |text: &str| Pattern::Literal(Literal::parse(text).expect("this is a number"));
    let of_index = |builder: Builder| Pattern::Built(builder, vec![index.clone()]);
    let apply = |prim: Prim, a: Pattern, b: Pattern| Pattern::Form(Head::Op(Op::Prim(prim)), vec![a, b]);
    let value: Pattern =
        apply(Prim::Add, of_index(Builder::Lo), apply(Prim::Mul, Pattern::Variable(position), of_index(Builder::Step)));
    let range: Pattern = Pattern::Index(position, Box::new([number("0"), of_index(Builder::Count), number("1")]));
    Pattern::Form(Head::Op(Op::Build), vec![range, Pattern::Built(Builder::Reindex, vec![body, index, value])])
}
