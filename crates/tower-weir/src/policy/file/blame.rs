//! Finds the invisible or look-alike character behind an error.
//!
//! Such characters are right in a comment or a message, so one is blamed only if the file gets
//! further without it. A file that has no error never comes here, and keeps its meaning.

use super::fault::Fault;
use crate::policy::look_alike::LookAlike;
use crate::policy::{Policy, PolicyError, Problem};

/// Each try reads the whole file again, so a large file gets fewer.
const MAX_TRIES: usize = 32;
const MAX_BYTES_TRIED: usize = 4 << 20;

pub(super) fn look_alike(
    text: &str,
    error: &PolicyError,
    read: impl Fn(&str) -> Result<Policy, PolicyError>,
) -> Option<Fault> {
    let at = error.line().unwrap_or(1);
    let mut suspects: Vec<(usize, &str)> = (1..)
        .zip(text.lines())
        .filter(|(_, line)| line.chars().any(|character| LookAlike::of(character).is_some()))
        .collect();
    // YAML often notices a mistake some lines after it, so on a tie the earlier line comes first.
    suspects.sort_by_key(|(number, _)| number.abs_diff(at));
    suspects.truncate((MAX_BYTES_TRIED / text.len().max(1)).clamp(1, MAX_TRIES));

    // How many spaces an odd indent stands for is not known, so mending it proves nothing.
    if let Some((_, line)) = suspects.first().filter(|(number, _)| *number == at)
        && error.field().is_none()
        && line.trim_start_matches(' ').starts_with(char::is_whitespace)
    {
        return Some((at, Problem::new("", describe(line))));
    }
    // Any error that has a field comes after the whole file has been read as YAML.
    let is_past = |next: &Result<Policy, PolicyError>| {
        next.as_ref().err().is_none_or(|next| error.field().is_none() && next.field().is_some())
    };
    let helps_alone = |(number, _): &&(usize, &str)| {
        let next = read(&mend(text, |n, _| n == *number));
        is_past(&next)
            || next.is_err_and(|next| match (error.field(), next.field()) {
                (None, _) => next.line() > error.line(),
                (_, None) => false,
                (old, new) => *number == at && (next.line(), new) != (error.line(), old),
            })
    };
    // Several lines can make one error between them. Then the first that must change is named.
    let helps_with_others = |only_spaces: bool| {
        let passes_but_for = |kept: Option<usize>| {
            let chosen =
                |n, odd: LookAlike| Some(n) != kept && (!only_spaces || odd.plain == Some(' '));
            is_past(&read(&mend(text, chosen)))
        };
        (!suspects.is_empty() && passes_but_for(None)).then_some(())?;
        suspects.iter().filter(|(number, _)| !passes_but_for(Some(*number))).min()
    };
    // Spaces go first, since plain punctuation can break a message that was right.
    let (number, line) = suspects
        .iter()
        .find(helps_alone)
        .or_else(|| helps_with_others(true))
        .or_else(|| helps_with_others(false))?;
    let field = error.field().filter(|_| *number == at).unwrap_or_default();
    Some((*number, Problem::new(field, describe(line))))
}

/// The text with plain characters for those that are chosen, by their line and their kind.
fn mend(text: &str, is_chosen: impl Fn(usize, LookAlike) -> bool) -> String {
    let mut mended = String::with_capacity(text.len());
    for (number, line) in (1..).zip(text.split_inclusive('\n')) {
        for character in line.chars() {
            match LookAlike::of(character).filter(|odd| is_chosen(number, *odd)) {
                // A full-width colon has its space built in, and YAML needs a real one.
                Some(_) if character == '：' => mended.push_str(": "),
                Some(odd) => mended.extend(odd.plain),
                None => mended.push(character),
            }
        }
    }
    mended
}

/// Names the first few, leaving out those that an earlier one's fix covers.
fn describe(line: &str) -> String {
    let (mut fixes, mut parts) = (Vec::new(), Vec::new());
    let found = (1..).zip(line.chars()).filter_map(|(column, c)| Some((column, LookAlike::of(c)?)));
    for (column, odd) in found {
        let fix = odd.fix();
        if !fixes.contains(&fix) {
            parts.push(format!("column {column} has {odd}; {fix}"));
            fixes.push(fix);
        }
        if parts.len() == 3 {
            break;
        }
    }
    parts.join(". Also, ")
}
