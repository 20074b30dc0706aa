/// The system's allocator keeps what reading a large fleet took, and lets no other thread use it.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    talkburst::cli::run()
}
