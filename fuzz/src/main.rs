//! libFuzzer on the target in `TALKBURST_FUZZ`. It first writes that target's seeds to `TALKBURST_FUZZ_CORPUS`.
#![no_main]

use std::sync::LazyLock;

use talkburst_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("TALKBURST_FUZZ").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        eprintln!("TALKBURST_FUZZ must be one of: {}", TARGETS.map(|target| target.name).join(" "));
        std::process::exit(2)
    })
});

fn write_seeds() {
    let Some(folder) = std::env::var_os("TALKBURST_FUZZ_CORPUS") else { return };
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        std::fs::write(std::path::Path::new(&folder).join(format!("seed-{number}")), seed)
            .expect("the corpus can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    (TARGET.run)(input);
});
