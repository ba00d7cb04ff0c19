//! The `meshd` command.

fn main() -> std::process::ExitCode {
    meshd::cli::main()
}
