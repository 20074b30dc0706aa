//! The manual names only what exists.

use std::fs;
use std::path::{Path, PathBuf};

fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let is_ours = |path: &PathBuf| {
        path.file_name()
            .unwrap()
            .to_str()
            .is_some_and(|name| !["target", "node_modules"].contains(&name) && !name.starts_with('.'))
    };
    let expand = |path: PathBuf| if path.is_dir() { files(&path, extension) } else { vec![path] };
    entries
        .filter(is_ours)
        .flat_map(expand)
        .filter(|path| path.extension().is_some_and(|found| found == extension))
        .collect()
}

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn every_feature_that_is_claimed_names_a_test_that_exists() {
    let sources: String = files(root(), "rs").iter().map(|path| fs::read_to_string(path).unwrap()).collect();
    let page = fs::read_to_string(root().join("docs/conformance.md")).unwrap();
    for row in page.lines().filter(|line| line.contains("| Done") || line.contains("| Partly")) {
        let tests: Vec<_> = row.rsplit('|').nth(1).unwrap().split('`').skip(1).step_by(2).collect();
        assert!(!tests.is_empty(), "no test shows {row}");
        for test in tests {
            assert!(
                ["()", "(engine: Engine)"].iter().any(|rest| sources.contains(&format!("fn {test}{rest}"))),
                "there is no test {test}"
            );
        }
    }
}

#[test]
fn every_link_between_pages_leads_somewhere() {
    for path in files(root(), "md") {
        let page = fs::read_to_string(&path).unwrap();
        for target in page.split("](").skip(1).map(|rest| rest.split([')', '#']).next().unwrap()) {
            assert!(
                target.contains("://") || path.parent().unwrap().join(target).exists(),
                "{} links to {target}",
                path.display()
            );
        }
    }
}
