fn main() -> std::process::ExitCode {
    partime::cli::partime()
}
