//! The `saturate` command.

fn main() -> std::process::ExitCode {
    saturate::main()
}
