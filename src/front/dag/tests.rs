use super::*;
use crate::ir::{Const, Scalar, Tensor, interpret};
use crate::source::ErrorKind;

pub(super) fn program(text: &str) -> Program {
    read(&Source::new("t.dag", text)).unwrap_or_else(|error| panic!("{error}"))
}

/// The outputs, with each scalar input taken from `inputs` by name.
pub(super) fn run(program: &Program, inputs: &[(&str, f64)], memory: &[f64]) -> Result<Vec<Tensor>> {
    let arg = |param: &crate::ir::Param| match inputs.iter().find(|(name, _)| *name == param.name) {
        Some(&(_, value)) => Tensor::from_const(crate::ir::convert(Const::f64(value), param.elem)),
        None => Tensor::new(&[memory.len()], memory).unwrap(),
    };
    interpret::run(program, &program.entry().params.iter().map(arg).collect::<Vec<_>>(), 1 << 26)
}

fn values(text: &str, inputs: &[(&str, f64)], memory: &[f64]) -> Vec<Vec<f64>> {
    run(&program(text), inputs, memory).unwrap().iter().map(|tensor| tensor.to_vec().unwrap()).collect()
}

#[test]
fn generators_belong_to_the_outermost_scope_that_reaches_them() {
    let cases: [(&str, &[f64]); 12] = [
        ("Sub(Iota(2),Iota(3))", &[0.0, -1.0, -2.0, 1.0, 0.0, -1.0]),
        ("a=IOTA(3)\nadd(A,a)", &[0.0, 2.0, 4.0]),
        ("Reduce(Add,Add(Iota(2),Iota(3)))", &[9.0]),
        ("Reduce(Min,Iota(-2))", &[f64::INFINITY]),
        ("Reduce(Mul,2.5)", &[2.5]),
        ("K=Iota(5)\nSub(Reduce(Add,K),Reduce(Max,K))", &[6.0]),
        ("K=Iota(3)\nAdd(Reduce(Add,K),K)", &[0.0, 2.0, 4.0]),
        ("Reduce(Add,Iota(Iota(5)))", &[10.0]),
        ("K=Iota(3)\nS=Reduce(Add,K)\nAdd(S,Reduce(Add,Mul(K,S)))", &[8.0]),
        ("I=Iota(4)\nJ=Iota(Reduce(Add,I))\nReduce(Add,Add(J,Mul(0,I)))", &[4.0]),
        ("K=Iota(3)\nJ=Iota(Reduce(Add,K))\nAdd(J,Reduce(Add,Mul(J,K)))", &[0.0, 4.0, 8.0]),
        ("Add(1, # one\n  -2e0\n)", &[-1.0]),
    ];
    for (text, want) in cases {
        assert_eq!(values(text, &[], &[]), [want], "{text}");
    }
}

#[test]
fn a_name_stands_for_its_expression_in_each_dag() {
    let text = "Next=Add(Load(0),Step)\nStep=1\nStore(0,Next)\nStore(0,Next)\nStep=10\nNext\nStore(1,Next)\nNext";
    assert_eq!(values(text, &[], &[5.0, 0.0]), [vec![17.0], vec![17.0], vec![7.0, 17.0]]);
    let names: Vec<String> = program(text).entry().outputs.iter().map(|output| output.name.clone()).collect();
    assert_eq!(names, ["result0", "result1", "memory"]);
}

#[test]
fn loads_see_memory_from_before_their_dag() {
    assert_eq!(values("I=Iota(N)\nStore(Add(I,1),Load(I))", &[("N", 2.0)], &[1.0, 2.0, 3.0]), [[1.0, 1.0, 2.0]]);
}

#[test]
fn inputs_that_reach_addresses_are_integers() {
    let program = program("Mul(Scale,Load(Add(base,Mul(Iota(N),Div(Two,2)))))\nBASE");
    let params: Vec<(&str, Scalar)> = program.entry().params.iter().map(|param| (&*param.name, param.elem)).collect();
    let (int, real) = (Scalar::I64, Scalar::F64);
    assert_eq!(params, [("Scale", real), ("base", int), ("N", int), ("Two", real), ("memory", real)]);
}

#[test]
fn other_addresses_must_be_whole_and_in_range() {
    let gather = program("X=1\nLoad(Mul(2,Load(0)))");
    assert_eq!(run(&gather, &[], &[0.5, 7.0]).unwrap()[0], Tensor::scalar(7.0));
    for bad in [0.25, 1.0, -1.0, 1e30, f64::NAN] {
        let error = run(&gather, &[], &[bad, 7.0]).unwrap_err();
        assert!(error.brief().starts_with("t.dag:2:") && error.brief().contains("range"), "{error}");
        assert_eq!(error.kind(), ErrorKind::Failed);
    }
}

#[test]
fn long_programs_stay_linear() {
    let chain: String = (0..50_000).rev().map(|k| format!("T{}=Add(T{k},1)\n", k + 1)).collect();
    assert_eq!(values(&format!("{chain}T50000"), &[("T0", 1.0)], &[]), [[50_001.0]]);
    let stores: String = (0..2_000).map(|k| format!("At={k}\nStore(At,T50000)\n")).collect();
    assert!(program(&format!("{chain}{stores}")).entry().dag.len() < 70_000);
    let level = |k: usize| format!("T{}=Add(Reduce(Add,Mul(Iota(2),T{k})),Reduce(Max,Mul(Iota(2),T{k})))\n", k + 1);
    let nested: String = (0..200).map(level).collect();
    assert_eq!(values(&format!("{nested}T200"), &[("T0", 1.0)], &[]), [[2f64.powi(200)]]);
}

#[test]
fn mistakes_are_located() {
    let many_axes = format!("\n{}1{}", "Add(Iota(1),".repeat(20), ")".repeat(20));
    for (text, place, cause) in [
        ("\nLaod(1)", "2:1", "did you mean `Load`"),
        ("Neg(1))", "1:7", "closes nothing"),
        ("Neg(Abs(1)\n", "1:4", "no closing"),
        ("Neg(1,2)", "1:1", "takes 1 operand, not 2"),
        ("Reduce(Add)", "1:1", "takes 2 operands, not 1"),
        ("Reduce(Div,1)", "1:8", "not `Div`"),
        ("A=1\na=2\nA", "2:1", "set twice"),
        ("A=B\nB=Neg(A)\nA", "2:7", "cycle"),
        ("S=Store(0,1)\nNeg(S)", "2:5", "root"),
        ("A=\n1", "1:3", "expected a number"),
        ("1.2.3", "1:1", "no number"),
        ("A + 1", "1:3", "found `+`"),
        ("A=1", "1:1", "no dag"),
        ("Neg(A)\nA=1", "2:1", "after the last root"),
        ("Load(memory)", "1:6", "names the cells"),
        ("I=Iota(3)\nAdd(I,Iota(I))", "2:7", "shape"),
        (&many_axes, "2:1", "limit"),
    ] {
        let message = read(&Source::new("t.dag", text)).unwrap_err().to_string();
        assert!(message.contains(&format!("t.dag:{place}")) && message.contains(cause), "{message}");
    }
}
