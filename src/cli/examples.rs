//! What `--help` shows below the flags.

pub(super) const ALL: &str = "\
Examples:
  saturate run product.dag --arg N=64 --count
  saturate opt product.dag --fix N=2 --emit dag
  saturate build product.dag -o product.o
  saturate corpus corpus/
  saturate compare corpus/ --cost cycles --cost flops --html report.html
  saturate rules check mine.rules
  saturate explain product.dag --rule use-gemm
  saturate extract graph.json --extractor ilp

Exit status: 0 done; 1 the program failed as it ran, or a check failed; 2 unusable input or flags.";

pub(super) const RUN: &str = "\
Examples:
  saturate run product.dag --arg N=64 --count
  saturate run blur.sac --arg image=photo.npy --out results
  saturate run sum.c --entry total --arg x=[1,2,3] --json
  echo 'Reduce(Add,Iota(N))' | saturate run - --lang dag --arg N=10";

pub(super) const OPT: &str = "\
Examples:
  saturate opt product.dag --fix N=2 --emit dag
  saturate opt relax.sac --emit loops
  saturate opt sum.c --math fast --isa avx2 --emit asm
  saturate opt product.dag --rules mine.rules --profile";

pub(super) const BUILD: &str = "\
Examples:
  saturate build softmax.sac -o softmax.o
  saturate build product.dag -o libproduct.so --blas libopenblas.so.0
  saturate build sum.c -o sum.o --isa avx2 --threads 1";

pub(super) const CORPUS: &str = "\
Examples:
  saturate corpus corpus/
  saturate corpus corpus/ --rules mine.rules --profile
  saturate corpus corpus/ --shard 2/8 --jsonl > rows-2.jsonl";

pub(super) const COMPARE: &str = "\
Repeat --cost and --extractor to name the pairings. Without --cost, all shipped models take part.

Examples:
  saturate compare corpus/ --html report.html
  saturate compare corpus/ --cost cycles --cost mine.cost --csv rows.csv
  saturate compare product.dag --cost cycles --extractor tree --extractor search";

pub(super) const CALIBRATE: &str = "\
Examples:
  saturate calibrate -o here.cost
  saturate calibrate --isa avx2 --blas libblis.so.4 --threads 4 -o blis.cost";

pub(super) const EXTRACT: &str = "\
Examples:
  saturate extract graph.json --extractor ilp --json
  saturate extract graphs/ --time-limit 5 --jsonl
  saturate opt product.dag --emit egraph | saturate extract -";

pub(super) const EXPLAIN: &str = "\
Examples:
  saturate explain product.dag
  saturate explain product.dag --rule use-gemm --arg N=4";

pub(super) const TUNE: &str = "\
`--time-limit` bounds the whole run.

Examples:
  saturate tune corpus/c/elimination.c --arg n=500 -o tuned.rules
  saturate build corpus/c/elimination.c --rules tuned.rules -o elimination.o";

pub(super) const RULES: &str = "\
Examples:
  saturate rules list
  saturate rules check mine.rules";

pub(super) const RULES_LIST: &str = "\
Examples:
  saturate rules list
  saturate rules list mine.rules --no-default-rules --json";

pub(super) const RULES_CHECK: &str = "\
With no file, the shipped rules are checked.

Examples:
  saturate rules check mine.rules
  saturate rules check --only use-gemm --blas builtin";

pub(super) const COMPLETIONS: &str = "\
Examples:
  saturate completions bash > ~/.local/share/bash-completion/completions/saturate
  saturate completions zsh > ~/.zfunc/_saturate
  saturate completions fish > ~/.config/fish/completions/saturate.fish";
