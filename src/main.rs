fn main() -> std::process::ExitCode {
    sdn_anchor::run()
}
