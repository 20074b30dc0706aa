//! The seeds still mean something, and no input that once failed does so again.

use talkburst_fuzz::TARGETS;

#[test]
fn every_seed_is_understood_and_every_finding_is_survived() {
    for target in TARGETS {
        for (number, seed) in (target.seeds)().iter().enumerate() {
            assert!((target.run)(seed), "seed {number} of {}", target.name);
        }
        let findings = std::fs::read_dir(format!("{}/findings/{}", env!("CARGO_MANIFEST_DIR"), target.name));
        for path in findings.into_iter().flatten().map(|entry| entry.unwrap().path()) {
            println!("{}", path.display());
            (target.run)(&std::fs::read(path).unwrap());
        }
    }
}
