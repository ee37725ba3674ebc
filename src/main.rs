//! The `sojourn` command.

fn main() -> std::process::ExitCode {
    sojourn::main()
}
