//! The manual's samples and links. Its Rust samples are doctests of the harness.

use std::path::{Path, PathBuf};

use tower_weir::Policy;

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let docs = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    paths
        .chain([root.join("README.md")])
        .map(|path| (path.clone(), std::fs::read_to_string(path).unwrap()))
        .collect()
}

#[test]
fn every_yaml_sample_is_a_policy_with_no_likely_mistake() {
    let mut samples = 0;
    for (path, text) in pages() {
        for block in text.split("```yaml\n").skip(1) {
            let policy = Policy::from_yaml(block.split("```").next().unwrap());
            let policy = policy.unwrap_or_else(|error| panic!("{}: {error}", path.display()));
            assert_eq!(policy.warnings(), [], "{}", path.display());
            samples += 1;
        }
    }
    assert!(samples >= 5, "only {samples} samples were found");
}

#[test]
fn every_page_is_in_the_readme_and_among_the_doctests() {
    let (readme, doctests) =
        (include_str!("../../../README.md"), include_str!("../../src/manual.rs"));
    for (path, _) in pages().iter().filter(|(path, _)| !path.ends_with("README.md")) {
        let name = format!("docs/{}", path.file_name().unwrap().display());
        assert!(readme.contains(&name) && doctests.contains(&name), "{name}");
    }
}

#[test]
fn every_link_leads_to_a_file() {
    for (path, text) in pages() {
        for target in text.split("](").skip(1).filter_map(|rest| rest.split([')', '#']).next()) {
            let exists = target.starts_with("https://") || path.with_file_name(target).exists();
            assert!(exists, "{} links to {target}", path.display());
        }
    }
}
