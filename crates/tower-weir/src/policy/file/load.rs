//! Reads a policy file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::{blame, field, settings, text, yaml};
use crate::policy::{Origin, Policy, PolicyError, Problem};

const MAX_BYTES: usize = 8 << 20;

impl Policy {
    /// Reads a YAML or JSON file, in UTF-8 or UTF-16. Needs the `yaml` feature.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, or is not a valid policy.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, PolicyError> {
        parse_file(path.as_ref(), &read(path.as_ref()))
    }

    /// Reads YAML or JSON text. Needs the `yaml` feature.
    ///
    /// ```
    /// let policy = tower_weir::Policy::from_yaml("rules: [{name: all, match: '*', limit: 5/minute}]")?;
    /// # Ok::<(), tower_weir::policy::PolicyError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If it is not a valid policy.
    pub fn from_yaml(text: &str) -> Result<Self, PolicyError> {
        parse(text.as_bytes(), &Origin::default())
    }
}

/// Stops just past the size limit.
pub(crate) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(crate) fn parse_file(
    path: &Path,
    content: &io::Result<Vec<u8>>,
) -> Result<Policy, PolicyError> {
    let origin = Origin {
        file: Some(path.to_owned()),
        #[cfg(feature = "watch")]
        digest: digest(content),
        ..Origin::default()
    };
    match content {
        Ok(bytes) => parse(bytes, &origin),
        Err(error) => Err(origin.locate(Problem::new(
            "",
            format_args!("the policy cannot be read: {error}; check the path"),
        ))),
    }
}

#[cfg(feature = "watch")]
pub(crate) fn digest(content: &io::Result<Vec<u8>>) -> [u8; 32] {
    use sha2::{Digest, Sha256};
    content.as_ref().map(|bytes| Sha256::digest(bytes).into()).unwrap_or_default()
}

fn parse(bytes: &[u8], origin: &Origin) -> Result<Policy, PolicyError> {
    if bytes.len() > MAX_BYTES {
        return Err(origin.locate(Problem::new(
            "",
            "the policy is over 8 MiB; check that this is the right file",
        )));
    }
    let located = |(line, problem)| origin.at_line(Some(line), problem);
    let read = |text: &str| {
        let (tree, lines) = (yaml::parse(text).map_err(located)?, field::Lines::default());
        let builder = settings::read(&field::Field::root(&tree, &lines)).map_err(located)?;
        builder.origin(Origin { lines: lines.into_inner(), ..origin.clone() }).build()
    };
    let text = text::decode(bytes).map_err(located)?;
    read(&text).map_err(|error| blame::look_alike(&text, &error, read).map_or(error, located))
}
