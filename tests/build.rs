//! Cuts the manual's recipes into files, so that tests run the page's own text.
//!
//! Under the heading "Many tenants", the Rust block becomes `OUT_DIR/recipes/many_tenants.rs`, and the
//! policy `many_tenants.yml` beside it.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

const PAGE: &str = "../docs/recipes.md";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={PAGE}");
    let folder = PathBuf::from(env::var("OUT_DIR")?).join("recipes");
    // A recipe that has left the page must not live on in a file from an earlier build.
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir(&folder)?;

    let page = fs::read_to_string(PAGE)?.replace("\r\n", "\n");
    for recipe in page.split("\n## ").skip(1) {
        let heading = recipe.lines().next().unwrap_or_default();
        let name = heading.to_lowercase().replace('\'', "").replace(' ', "_");
        for (fence, ending) in [("```rust\n", "rs"), ("```yaml\n", "yml")] {
            let [_, rest] = recipe.split(fence).collect::<Vec<_>>()[..] else {
                return Err(format!("{PAGE}: \"{heading}\" needs exactly one {fence}").into());
            };
            let block = rest.split("```").next().unwrap_or_default();
            fs::write(folder.join(&name).with_extension(ending), block)?;
        }
    }
    Ok(())
}
