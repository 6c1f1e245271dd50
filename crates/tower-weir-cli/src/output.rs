//! Everything that is printed. Reports quote callers and files, so none of it may act on a terminal.

use std::fmt::Write as _;
use std::io::{self, Write};

use anyhow::Context;
use serde::Serialize;

/// Prints a report, as JSON if `json`, else as `for_people` words it.
pub(crate) fn report<T: Serialize>(
    report: &T,
    json: bool,
    for_people: impl FnOnce(&T) -> String,
) -> anyhow::Result<()> {
    print(&if json { serde_json::to_string_pretty(report)? + "\n" } else { for_people(report) })
}

/// Prints to standard output.
pub(crate) fn print(text: &str) -> anyhow::Result<()> {
    print_verbatim(inert_lines(text).as_bytes())
}

/// Prints the command's own text. A reader that has had enough, as `head` does, is no failure.
pub(crate) fn print_verbatim(text: &[u8]) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("standard output cannot be written"),
    }
}

/// Prints a line to standard error.
pub(crate) fn complain(text: &str) {
    let text = inert_lines(&without_redis_urls(text));
    let _ = writeln!(io::stderr(), "{}", text.trim_end());
}

/// A Redis URL can hold a password, and one given in the wrong place is quoted back as a bad
/// argument or a missing file.
fn without_redis_urls(text: &str) -> String {
    std::env::args_os().skip(1).fold(text.to_owned(), |text, argument| {
        let argument = argument.to_string_lossy();
        let is_ours = |scheme: &str| {
            ["redis", "valkey", "unix"].iter().any(|name| scheme.to_lowercase().contains(name))
        };
        match argument.split_once("://") {
            Some((scheme, rest)) if is_ours(scheme) && rest.contains(['@', '?']) => {
                text.replace(&format!("://{rest}"), "://...")
            }
            _ => text,
        }
    })
}

/// Writes control characters, and those that hide or reorder text, as JSON escapes.
fn inert(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let hides_or_reorders = matches!(
            character,
            '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}'
        );
        if character.is_control() || hides_or_reorders {
            let _ = write!(shown, "\\u{:04x}", u32::from(character));
        } else {
            shown.push(character);
        }
    }
    shown
}

/// JSON keeps its meaning under this, since all that it changes lies inside strings.
fn inert_lines(text: &str) -> String {
    text.split('\n').map(inert).collect::<Vec<_>>().join("\n")
}

/// Lines cells up under their headings.
pub(crate) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    /// One long cell should not widen every row.
    const WIDEST: usize = 60;

    let rows = rows.into_iter().map(|row| row.map(|cell| inert(&cell)));
    let rows: Vec<_> = [headings.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(WIDEST)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// Like `1 rule` or `2 rules`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
