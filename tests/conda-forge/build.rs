//! Takes the first program and the first policy out of the README.

use std::path::Path;
use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=../../README.md");
    let readme = fs::read_to_string("../../README.md").expect("read the README");
    let block = |language: &str| {
        let (_, rest) = readme.split_once(&format!("\n```{language}"))?;
        Some(rest.split_once('\n')?.1.split_once("\n```")?.0)
    };
    let out = env::var_os("OUT_DIR").expect("cargo sets OUT_DIR");
    let write =
        |name, text: &str| fs::write(Path::new(&out).join(name), text).expect("write a file");
    // Its one change is a free port, so that several can run at once.
    write("main.rs", &block("rust").expect("the README has a program").replace(":3000", ":0"));
    write("limits.yml", block("yaml").expect("the README has a policy"));
}
