//! The `epg-cache` binary.

fn main() -> std::process::ExitCode {
    epg_cache::cli::main()
}
