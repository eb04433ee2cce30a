use super::*;
use crate::ir::{Const, Dim, Param, Tensor, interpret};
use crate::source::sexp::NESTING_LIMIT;

fn read_text(name: &str, text: &str) -> Result<Program> {
    read(&Source::new(name, text), &Request::default())
}

#[test]
fn the_extension_picks_the_language() {
    for (name, text) in [("a.DAG", "1"), ("a.FPCore", "(FPCore () 1)"), ("a.core", "(function a (output result 1.0))")]
    {
        assert_eq!(interpret::run(&read_text(name, text).unwrap(), &[], 10).unwrap(), [Tensor::scalar(1.0)]);
        let source = Source::new(name, text);
        let request = |entry: &str| Request { entry: Some(entry.to_owned()), ..Request::default() };
        assert!(read(&source, &request(&entries(&source, &Default::default()).unwrap()[0].selector)).is_ok());
        assert!(read(&source, &request("2")).unwrap_err().brief().contains("no entry `2`"));
    }
    assert!(read_text("a.txt", "1").unwrap_err().brief().contains("`.dag`, `.sac`, `.fpcore`, `.c` or `.core`"));
}

#[test]
fn nesting_works_up_to_its_limit() {
    let check = || {
        for (name, head, opener, closer, tail) in [
            ("t.dag", "", "Add(1,", ")", ""),
            ("t.fpcore", "(FPCore () ", "(+ 1 ", ")", ")"),
            ("t.core", "(function f (output r ", "(+ 1.0 ", ")", "))"),
        ] {
            let nested = |depth: usize| format!("{head}{}0.0{}{tail}", opener.repeat(depth), closer.repeat(depth));
            let program = read_text(name, &nested(NESTING_LIMIT - 2)).unwrap();
            assert_eq!(interpret::run(&program, &[], 1 << 20).unwrap(), [Tensor::scalar((NESTING_LIMIT - 2) as f64)]);
            assert!(read_text(name, &nested(NESTING_LIMIT + 1)).unwrap_err().brief().contains("limit"));
        }
    };
    std::thread::Builder::new().stack_size(128 << 20).spawn(check).unwrap().join().unwrap();
}

/// Valid programs with a space between any two words.
const SAMPLES: [(&str, &str); 5] = [
    (
        "t.dag",
        "I = Iota ( N ) \n J = Iota ( I ) \n K = Iota ( 2 ) \n S = Reduce ( Add , Mul ( Load ( K ) , Sub ( J , X ) ) ) \n \
         Store ( Min ( I , J ) , S ) \n K = Iota ( Reduce ( Max , Iota ( 3 ) ) ) \n Div ( Reduce ( Mul , S ) , Neg ( K ) )",
    ),
    (
        "t.fpcore",
        "( FPCore f ( n ) :precision binary32 ( if ( < n 1 ) ( array n 2 ) ( f ( - n 1 ) ) ) ) ( FPCore ( ( a n ) x ) \
         ( tensor* ( ( i n ) ) ( ( v ( f x ) ( tensor ( ( j ( size v 0 ) ) ) ( + ( ref a j ) ( ref v j ) ) ) ) ) v ) )",
    ),
    (
        "t.fpcore",
        "( FPCore ( ( a n n ) ( ! :precision integer k ) ) ( tensor ( ( i n ) ) ( for ( ( j n ) ( l k ) ) ( ( s 0 ( + s \
         ( ref a i j ) ) ) ( t ( ref a i ) ( while ( < l 2 ) ( ( l l ( # ( + l 1 ) ) ) ( u t ( ref a l ) ) ) u ) ) ) t ) ) )",
    ),
    (
        "t.core",
        "( function f ( input a ( array f64 _ ) ) ( input n i64 ) ( let i ( iota 0 n 1 ) ) ( let j ( iota n 3 1 ) ) \
         ( let b ( join ( build i ( get a i ) ) ( build j ( f64 j ) ) ) ) ( let k ( iota 1 3 2 ) ) \
         ( let c ( update a ( build k ( reduce + i ( get b k ) ) ) ) ) \
         ( output r ( scatter c ( then ( each j ( put 1.0 j ) ) ( paste b ( stack 0 n 1 ) ) ) ) :into a ) )",
    ),
    (
        "t.core",
        "( function f ( input a ( array f64 _ _ ) ) ( input n i64 ) ( let i ( iota 0 n 1 ) ) ( let j ( iota i 3 1 ) ) \
         ( let v ( carried i ( array f64 _ ) ) ) ( let m ( build i ( build j ( get ( get a i ) j ) ) ) ) \
         ( output r ( stack ( get m 1 ) ( loop ( get a 0 ) i true ( if ( < i 1 ) ( shaped v 3 ) ( get m i ) ) ) ) ) )",
    ),
];

/// Arguments in which every extent that is open is 3 and every value is 2.
fn arguments(program: &Program) -> Vec<Tensor> {
    let argument = |param: &Param| {
        let shape: Vec<usize> =
            param.dims.iter().map(|dim| if let Dim::Fixed(n) = dim { *n as usize } else { 3 }).collect();
        Tensor::collect(param.elem, &shape, vec![Const::int(param.elem, 2); shape.iter().product()]).unwrap()
    };
    program.entry().params.iter().map(argument).collect()
}

fn outcome(program: &Program) -> Result<Vec<Tensor>> {
    interpret::run(program, &arguments(program), 20_000)
}

#[test]
fn slips_are_refused_or_give_guarded_programs_that_read_back() {
    let mut random = fastrand::Rng::with_seed(7);
    for (name, sample) in SAMPLES {
        outcome(&read_text(name, sample).unwrap()).unwrap();
        for _ in 0..1_000 {
            let mut words: Vec<&str> = sample.split(' ').collect();
            let places: Vec<usize> = (0..words.len()).filter(|&at| !"(),".contains(words[at])).collect();
            for _ in 0..random.u8(1..3) {
                let to: usize = *random.choice(&places).unwrap();
                let alike = places.iter().map(|&at| words[at]).filter(|word| (word.len() > 1) == (words[to].len() > 1));
                words[to] = random.choice(alike.chain(["-1", "4"]).collect::<Vec<&str>>()).unwrap();
            }
            let text: String = words.join(" ");
            match read_text(name, &text) {
                Ok(program) => check_read_back(&program, &text),
                Err(error) => assert!(error.brief().starts_with(&format!("{name}:")), "{text}"),
            }
        }
    }
}

fn check_read_back(program: &Program, text: &str) {
    let reread = |program: &Program| read_text("t.core", &ir::text::print(program)).expect(text);
    let again: Program = reread(program);
    assert_eq!(ir::text::print(&reread(&again)), ir::text::print(&again), "{text}");
    match outcome(program) {
        // These are the interpreter's own complaints about a broken invariant.
        Err(error) => assert!(["its array defines", "same shape"].iter().all(|s| !error.brief().contains(s)), "{text}"),
        Ok(want) => {
            let as_dag = dag::print(program).ok().map(|printed| read_text("t.dag", &printed).expect(text));
            for other in [Some(again), as_dag].into_iter().flatten() {
                assert_eq!(format!("{:?}", outcome(&other).expect(text)), format!("{want:?}"), "{text}");
            }
        }
    }
}
