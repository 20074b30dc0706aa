fn main() -> std::process::ExitCode {
    talkburst::cli::run()
}
