//! Statements.

use lang_c::ast::{BlockItem, Expression, ForInitializer, Label, LabeledStatement, Statement};
use lang_c::span::{Node, Span};

use super::Elaborator;
use super::value::{Object, Value};
use crate::ir::Scalar;
use crate::ir::plain::{Expr, Stmt};
use crate::source::Result;

/// The parts of a `for`, a `while` or a `do`.
struct Repetition<'a> {
    test: Option<&'a Node<Expression>>,
    body: &'a Node<Statement>,
    step: Option<&'a Node<Expression>>,
    tests_first: bool,
}

/// The value that `expr` will have after a few plain assignments.
fn before(effects: &[Stmt], mut expr: Expr) -> Option<Expr> {
    fn replace(expr: &mut Expr, variable: usize, value: &Expr) -> Option<()> {
        match expr {
            Expr::Variable(other) if *other == variable => *expr = value.clone(),
            Expr::Const(_) | Expr::Variable(_) => {}
            Expr::Prim(_, args, _) => args.iter_mut().try_for_each(|arg| replace(arg, variable, value))?,
            Expr::Convert(_, x) => replace(x, variable, value)?,
            Expr::Load(_) | Expr::If(_) | Expr::Address(_) => return None,
        }
        Some(())
    }
    for effect in Some(effects).filter(|effects| effects.len() <= 4)?.iter().rev() {
        let Stmt::Assign(variable, value) = effect else { return None };
        replace(&mut expr, *variable, value)?;
    }
    Some(expr)
}

impl<'a> Elaborator<'a> {
    pub(super) fn item(&mut self, item: &'a Node<BlockItem>) -> Result<()> {
        match &item.node {
            BlockItem::Declaration(declaration) => self.declaration(&declaration.node),
            BlockItem::Statement(statement) => self.statement(statement),
            BlockItem::StaticAssert(_) => Ok(()),
        }
    }

    pub(super) fn arm(&mut self, statement: Option<&'a Node<Statement>>) -> Result<Vec<Stmt>> {
        self.apart(|this| statement.map_or(Ok(()), |statement| this.statement(statement))).map(|(stmts, ())| stmts)
    }

    fn jump(&mut self, target: Option<usize>, word: &str, span: Span) -> Result<()> {
        let target: usize = target.ok_or_else(|| self.error(span, format!("this `{word}` is in no loop")))?;
        self.out.push(Stmt::Goto(target));
        Ok(())
    }

    pub(super) fn statement(&mut self, statement: &'a Node<Statement>) -> Result<()> {
        self.directed(statement, |this| match statement.node {
            // These are blocks too, so an `enum` in the condition ends with them.
            Statement::If(_) | Statement::Switch(_) => this.in_scope(|this| this.bare_statement(statement)),
            _ => this.bare_statement(statement),
        })
    }

    fn bare_statement(&mut self, statement: &'a Node<Statement>) -> Result<()> {
        let span: Span = statement.span;
        self.grow(span)?;
        match &statement.node {
            Statement::Compound(items) => self.scoped(|this| items.iter().try_for_each(|item| this.item(item))),
            Statement::Expression(expression) => expression.iter().try_for_each(|effect| self.object(effect).map(drop)),
            Statement::Labeled(labeled) => self.labeled(&labeled.node, span),
            Statement::Switch(switch) => self.switch(&switch.node),
            Statement::If(branch) => {
                let test: Expr = self.test(&branch.node.condition)?;
                let then: Vec<Stmt> = self.arm(Some(&branch.node.then_statement))?;
                let otherwise: Vec<Stmt> = self.arm(branch.node.else_statement.as_deref())?;
                self.out.push(Stmt::branch(test, then, otherwise));
                Ok(())
            }
            Statement::While(Node { node, .. }) => self.repeat(
                Repetition { test: Some(&node.expression), body: &node.statement, step: None, tests_first: true },
                span,
            ),
            Statement::DoWhile(Node { node, .. }) => self.repeat(
                Repetition { test: Some(&node.expression), body: &node.statement, step: None, tests_first: false },
                span,
            ),
            Statement::For(Node { node, .. }) => self.scoped(|this| {
                match &node.initializer.node {
                    ForInitializer::Expression(effect) => drop(this.object(effect)?),
                    ForInitializer::Declaration(declaration) => this.declaration(&declaration.node)?,
                    ForInitializer::Empty | ForInitializer::StaticAssert(_) => {}
                }
                let (test, step) = (node.condition.as_deref(), node.step.as_deref());
                this.repeat(Repetition { test, body: &node.statement, step, tests_first: true }, span)
            }),
            Statement::Goto(name) => {
                let label: usize = self.named_label(&name.node.name, name.span).0;
                self.jump(Some(label), "goto", span)
            }
            Statement::Break => {
                let target: Option<usize> = self.frame().breaks.last().copied();
                self.jump(target, "break", span)
            }
            Statement::Continue => {
                let target: Option<usize> = self.frame().continues.last().copied();
                self.jump(target, "continue", span)
            }
            Statement::Return(value) => {
                let value: Option<Value> = value.as_ref().map(|value| self.value(value)).transpose()?;
                let (result, end): (Option<Object>, usize) = (self.frame().result.clone(), self.frame().end);
                result.zip(value).map_or(Ok(()), |(result, value)| self.store(result, value, span))?;
                self.jump(Some(end), "return", span)
            }
            Statement::Asm(_) => Err(self.unsupported(span, "`asm`")),
        }
    }

    fn named_label(&mut self, name: &'a str, span: Span) -> &mut (usize, bool, Span) {
        let fresh: usize = self.label();
        self.frame().labels.entry(name).or_insert((fresh, false, span))
    }

    fn labeled(&mut self, labeled: &'a LabeledStatement, span: Span) -> Result<()> {
        let values: Option<[i128; 2]> = match &labeled.label.node {
            Label::Identifier(name) => {
                let (label, is_defined, _) = self.named_label(&name.node.name, name.span);
                let label: usize = *label;
                if std::mem::replace(is_defined, true) {
                    return Err(self.error(name.span, format!("the label `{}` is defined twice", name.node.name)));
                }
                self.out.push(Stmt::Label(label));
                return self.statement(&labeled.statement);
            }
            Label::Case(value) => Some([self.integer(value)?; 2]),
            Label::CaseRange(range) => Some([self.integer(&range.node.low)?, self.integer(&range.node.high)?]),
            Label::Default => None,
        };
        let label: usize = self.label();
        match self.frame().switches.last_mut().map(|switch| switch.add(values, label)) {
            None => return Err(self.error(span, "this label is in no `switch`")),
            Some(false) => return Err(self.error(span, "the `switch` has this case already")),
            Some(true) => self.out.push(Stmt::Label(label)),
        }
        self.statement(&labeled.statement)
    }

    fn loop_test(&mut self, test: Option<&'a Node<Expression>>) -> Result<(Vec<Stmt>, Expr)> {
        self.apart(|this| test.map_or(Ok(Expr::truth(true)), |test| this.test(test)))
    }

    fn repeat(&mut self, parts: Repetition<'a>, span: Span) -> Result<()> {
        let (end, next): (usize, usize) = (self.label(), self.label());
        self.frame().breaks.push(end);
        self.frame().continues.push(next);
        let mut body: Vec<Stmt> = self.arm(Some(parts.body))?;
        self.frame().breaks.pop();
        self.frame().continues.pop();
        body.push(Stmt::Label(next));
        body.extend(self.apart(|this| parts.step.map(|step| this.object(step)).transpose())?.0);
        let (effects, mut test) = self.loop_test(parts.test)?;
        if !parts.tests_first && effects.is_empty() && test == Expr::truth(false) {
            self.out.extend(body.into_iter().chain([Stmt::Label(end)]));
            return Ok(());
        }
        // A test that only changes variables, as `n-- > 0` does, can be made first, and the changes after it.
        if let Some(pure) = before(&effects, test.clone()).filter(|_| parts.tests_first && !effects.is_empty()) {
            let body: Vec<Stmt> = effects.iter().cloned().chain(body).collect();
            // What leaves by a jump has made the changes already.
            self.out.push(Stmt::repeat(pure, body, self.text.locate(span)));
            self.out.extend(effects.into_iter().chain([Stmt::Label(end)]));
            return Ok(());
        }
        // The test's side effects come before the loop, and again at the end of its body.
        if !parts.tests_first || !effects.is_empty() {
            let goes_on: usize = self.plain.variable("the loop's test", Scalar::Bool);
            let (before, first) = self.loop_test(parts.test.filter(|_| parts.tests_first))?;
            self.out.extend(before.into_iter().chain([Stmt::Assign(goes_on, first)]));
            body.extend(effects.into_iter().chain([Stmt::Assign(goes_on, test)]));
            test = Expr::Variable(goes_on);
        }
        self.out.extend([Stmt::repeat(test, body, self.text.locate(span)), Stmt::Label(end)]);
        Ok(())
    }
}
