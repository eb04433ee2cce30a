//! Files as people save them, and input through pipes.

use crate::common::Folder;

const TWICE: &str = "double[*] f(double[*] a) { return a * 2.0; }";

#[test]
fn programs_come_from_standard_input_and_from_any_name() {
    let folder = Folder::new();
    for (language, text) in [
        ("dag", "Mul(X,2)"),
        ("fpcore", "(FPCore (X) (* X 2))"),
        ("sac", "double main(double X) { return X * 2.0; }"),
        ("c", "#define TWO 2\ndouble f(double X) { return X * TWO; }"),
        ("core", "(function f (input X f64) (output result (* X 2.0)))"),
    ] {
        let pasted = format!("\u{feff}{}\r\n", text.replace(' ', "\u{a0}"));
        std::fs::write(
            folder.path().join("p.txt"),
            pasted.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<u8>>(),
        )
        .unwrap();
        folder.shell(&format!("saturate run - --lang {language} --arg X=1.5 < p.txt"), 0, &["result = 3.0"]);
        folder.shell(&format!("saturate run p.txt --lang {language} --arg X=1.5"), 0, &["result = 3.0"]);
    }
    folder.shell("saturate run - < p.txt", 2, &["--lang"]);
    folder.shell("echo 'Mul(2,' | saturate run - --lang dag", 2, &["<stdin>:1:"]);
    folder.shell("echo X | saturate run - --lang dag --arg X=-", 2, &["only once"]);
    folder.shell("echo X | saturate build - --lang dag -o k.o", 0, &["kernel("]);
}

#[test]
fn values_rules_and_graphs_come_through_pipes() {
    let folder = Folder::new();
    folder.file("p.sac", TWICE);
    folder.shell("echo '1;2,5' | saturate run p.sac --arg a=- --out out", 0, &[]);
    folder.shell("cat out/result.npy | saturate run p.sac --arg a=/dev/stdin", 0, &["[[4.0, 10.0]]"]);
    folder.shell("echo '(rewrite mine (neg (neg ?x)) ?x)' | saturate rules list - --no-default-rules", 0, &["mine"]);
    folder.shell("echo 'Mul(X,Y)' | saturate opt - --lang dag --emit egraph | saturate extract -", 0, &["dag cost"]);
}

#[test]
fn refusals_name_what_cannot_be_seen() {
    let folder = Folder::new();
    folder.file("p.sac", TWICE);
    folder.file("titled.csv", "Results,\nx,y\n1,2\n");
    folder.refuses("run p.sac --arg a=titled.csv", 2, &["titled.csv:"]);
    folder.file("units.csv", "x,y\nm,s\n1,2\n");
    folder.refuses("run p.sac --arg a=units.csv", 2, &["units.csv:2:1", "only one line can be a header"]);
    folder.file("a.xlsx", "PK\x03\x04");
    folder.refuses("run p.sac --arg a=a.xlsx", 2, &["save it as CSV"]);
    for name in ["dash.c", "dash.sac"] {
        folder.file(name, "int f(int x) { return x \u{2013} 1; }");
        folder.refuses(&format!("opt {name}"), 2, &["U+2013"]);
    }
    std::fs::write(folder.path().join("wide.h"), b"\xff\xfe/\0/\0\n\0").unwrap();
    folder.file("p.c", "#include \"wide.h\"\nint f(void) { return 1; }");
    folder.refuses("opt p.c", 2, &["wide.h is UTF-16"]);
}
