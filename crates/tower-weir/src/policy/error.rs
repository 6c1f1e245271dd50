//! Mistakes in a policy, and where they are.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};

/// A policy that cannot be used. Its text has the file, line, field, cause and fix:
///
/// ```text
/// limits.yml:7: rules[0].match: `:id` is not a parameter in Axum's syntax; write `{id}`
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct PolicyError(Box<Located>);

#[derive(Clone, PartialEq, Eq)]
struct Located {
    file: Option<PathBuf>,
    line: Option<usize>,
    problem: Problem,
}

impl PolicyError {
    /// The file, if the policy came from one.
    pub fn file(&self) -> Option<&Path> {
        self.0.file.as_deref()
    }

    /// The line, counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.0.line
    }

    /// The field, like `rules[2].tiers.basic`.
    pub fn field(&self) -> Option<&str> {
        Some(self.0.problem.field.as_str()).filter(|field| !field.is_empty())
    }

    /// The cause and the fix.
    pub fn message(&self) -> &str {
        &self.0.problem.message
    }
}

impl fmt::Display for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.file(), self.line()) {
            (Some(file), Some(line)) => write!(f, "{}:{line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        if let Some(field) = self.field() {
            write!(f, "{field}: ")?;
        }
        f.write_str(self.message())
    }
}

/// The same as `Display`, since this is what `?` in `main` prints.
impl fmt::Debug for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for PolicyError {}

/// A mistake, before it is known where the policy came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem {
    field: String,
    message: String,
}

impl Problem {
    pub(crate) fn new(field: impl Into<String>, message: impl fmt::Display) -> Self {
        Self { field: printable(&field.into()), message: printable(&message.to_string()) }
    }

    /// The same mistake, as seen from the field that holds this one.
    pub(crate) fn inside(self, parent: &str) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        Self { field: format!("{parent}{dot}{}", self.field), ..self }
    }
}

/// Fields and messages quote the file, and end up on a terminal or in a log. The fix comes last in
/// a message, so a long one loses its middle.
fn printable(text: &str) -> String {
    const KEPT: usize = 300;
    let (head, tail) =
        (text.floor_char_boundary(KEPT), text.ceil_char_boundary(text.len().saturating_sub(KEPT)));
    let short =
        if head < tail { format!("{}…{}", &text[..head], &text[tail..]) } else { text.into() };
    short.replace(char::is_control, "\u{fffd}")
}

impl From<Problem> for PolicyError {
    fn from(problem: Problem) -> Self {
        Origin::default().locate(problem)
    }
}

/// Keeps the first mistake of a builder, whose methods cannot fail.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct FirstProblem(Option<Problem>);

impl FirstProblem {
    pub(crate) fn note<T>(
        &mut self,
        field: &str,
        result: Result<T, impl fmt::Display>,
    ) -> Option<T> {
        result.map_err(|error| _ = self.0.get_or_insert_with(|| Problem::new(field, error))).ok()
    }

    pub(crate) fn check(&self) -> Result<(), Problem> {
        self.0.clone().map_or(Ok(()), Err)
    }
}

/// Where a policy came from.
#[derive(Clone, Debug, Default)]
pub(crate) struct Origin {
    pub(crate) file: Option<PathBuf>,
    /// Of the file's bytes, so that a watcher can tell whether it has changed since.
    #[cfg(feature = "watch")]
    pub(crate) digest: [u8; 32],
    /// The line of each field, by its name in lower case.
    pub(crate) lines: HashMap<String, usize>,
}

impl Origin {
    /// A field that is absent takes the line of the nearest one that holds it.
    pub(crate) fn locate(&self, problem: Problem) -> PolicyError {
        let holders = std::iter::successors(Some(problem.field.as_str()), |field| {
            Some(&field[..field.rfind(['.', '['])?])
        });
        let line =
            holders.into_iter().find_map(|field| self.lines.get(&field.to_lowercase()).copied());
        self.at_line(line, problem)
    }

    pub(crate) fn at_line(&self, line: Option<usize>, problem: Problem) -> PolicyError {
        PolicyError(Box::new(Located { file: self.file.clone(), line, problem }))
    }

    /// A path in a policy file is relative to that file.
    #[cfg(feature = "jwt")]
    pub(crate) fn resolve(&self, path: &Path) -> PathBuf {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).join(path)
    }
}
