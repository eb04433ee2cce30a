//! Compiles a matrix product for sizes known only at run time, shows what was chosen, and runs it.

use saturate::{Compiler, Emit, Error, Kernel, Options, Program, Results, Source, Tensor};

const PRODUCT: &str = "
    Row=Iota(N)
    Col=Iota(N)
    K=Iota(N)
    Left=Load(Add(Mul(Row,N),K))
    Right=Load(Add(Mul(N,N),Add(Mul(K,N),Col)))
    Store(Add(Mul(2,Mul(N,N)),Add(Mul(Row,N),Col)),Reduce(Add,Mul(Left,Right)))
";

fn main() -> Result<(), Error> {
    let compiler: Compiler = Compiler::new(Options::default())?;
    let mut program: Program = compiler.read(&Source::new("product.dag", PRODUCT), None)?;
    program.assume("N", 500)?;
    let kernel: Kernel = compiler.compile(&program)?;
    println!("{}", kernel.emit(Emit::Cover)?);

    let memory: Tensor = Tensor::new(&[12], &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 0.0, 0.0, 0.0, 0.0])?;
    let results: Results = kernel.run([("N", Tensor::scalar(2)), ("memory", memory)])?;
    println!("{:?}", results["memory"]);
    Ok(())
}
