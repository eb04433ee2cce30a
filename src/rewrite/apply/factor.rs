//! The `factored` builder: a sum of products with its commonest factor taken out, again and again. For a polynomial
//! in one variable that is Horner's form, which single steps of associativity reach only at low degrees.

use super::Writer;
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Node, Op, Prim, Scalar};
use crate::rewrite::graph::{Graph, Query};

/// The most nodes of one sum that are looked at.
const FUEL: usize = 600;
/// The greatest power that is read as a product.
const POWER_LIMIT: f64 = 32.0;

#[derive(Clone)]
struct Product {
    coefficient: f64,
    factors: Vec<Id>,
}

struct Reader<'a> {
    graph: &'a Graph,
    fuel: usize,
    products: Vec<Product>,
}

impl Reader<'_> {
    fn sum(&mut self, node: &Node, sign: f64) -> Option<()> {
        let signs: &[f64] = match node.op {
            Op::Prim(Prim::Add) => &[sign, sign],
            Op::Prim(Prim::Sub) => &[sign, -sign],
            _ => return None,
        };
        for (&term, &sign) in node.args.iter().zip(signs) {
            self.fuel = self.fuel.checked_sub(1)?;
            let best: &Node = self.graph.best(term);
            if matches!(best.op, Op::Prim(Prim::Add | Prim::Sub)) {
                self.sum(best, sign)?;
                continue;
            }
            let mut product: Product = Product { coefficient: sign, factors: Vec::new() };
            self.product(term, &mut product)?;
            product.factors.sort_unstable();
            match self.products.iter_mut().find(|other| other.factors == product.factors) {
                Some(like) => like.coefficient += product.coefficient,
                None => self.products.push(product),
            }
        }
        Some(())
    }

    fn product(&mut self, id: Id, product: &mut Product) -> Option<()> {
        self.fuel = self.fuel.checked_sub(1)?;
        let node: &Node = self.graph.best(id);
        let last: Option<f64> = node.args.last().and_then(|&arg| self.graph.constant(arg)).map(Const::as_f64);
        match (node.op, last) {
            (Op::Const(value), _) => product.coefficient *= value.as_f64(),
            (Op::Prim(Prim::Mul), _) => node.args.iter().try_for_each(|&factor| self.product(factor, product))?,
            (Op::Prim(Prim::Neg), _) => self.product(node.args[0], product).map(|()| product.coefficient *= -1.0)?,
            (Op::Prim(Prim::Div), Some(divisor)) => {
                self.product(node.args[0], product).map(|()| product.coefficient /= divisor)?
            }
            (Op::Prim(Prim::Pow), Some(power)) if power.fract() == 0.0 && (1.0..=POWER_LIMIT).contains(&power) => {
                (0..power as usize).try_for_each(|_| self.product(node.args[0], product))?;
            }
            _ => product.factors.push(self.graph.find(id)),
        }
        Some(())
    }
}

/// The factor that the most products have, if several do.
fn commonest(products: &[Product]) -> Option<Id> {
    let count = |factor: Id| products.iter().filter(|product| product.factors.contains(&factor)).count();
    let factors = products.iter().flat_map(|product| &product.factors).map(|&factor| (count(factor), factor));
    factors.max().filter(|&(count, _)| count > 1).map(|(_, factor)| factor)
}

impl Writer<'_> {
    pub(super) fn factored(&mut self, sum: &Node) -> Option<Id> {
        let ty: Scalar = self.graph.ty(*sum.args.first()?).scalar().filter(|ty| ty.is_float())?;
        let mut reader: Reader = Reader { graph: &self.graph, fuel: FUEL, products: Vec::new() };
        reader.sum(sum, 1.0)?;
        let products: Vec<Product> = reader.products;
        let in_range = |product: &Product| {
            product.coefficient == 0.0 || Const::float(ty, product.coefficient).as_f64().is_normal()
        };
        commonest(&products).filter(|_| products.iter().all(in_range))?;
        self.nested(products, ty)
    }

    fn nested(&mut self, mut products: Vec<Product>, ty: Scalar) -> Option<Id> {
        let mut terms: Vec<Id> = Vec::new();
        while let Some(factor) = commonest(&products) {
            let mut multiples: Vec<Product> =
                products.extract_if(.., |product| product.factors.contains(&factor)).collect();
            for product in &mut multiples {
                product.factors.remove(product.factors.iter().position(|&other| other == factor)?);
            }
            let cofactor: Id = self.nested(multiples, ty)?;
            terms.push(self.prim(Prim::Mul, &[cofactor, factor])?);
        }
        for product in products {
            let coefficient: Id = self.value(Const::float(ty, product.coefficient))?;
            terms.push(
                product.factors.iter().try_fold(coefficient, |term, &factor| self.prim(Prim::Mul, &[term, factor]))?,
            );
        }
        let last: Id = terms.pop()?;
        terms.into_iter().try_rfold(last, |sum, term| self.prim(Prim::Add, &[term, sum]))
    }
}
