//! What an export says to its reader.

use tower_weir::policy::{EdgePattern, EdgeRule};

const WIDTH: usize = 96;

/// What was not exported, by the reason.
#[derive(Default)]
pub(super) struct Omissions(Vec<(String, Vec<String>)>);

impl Omissions {
    pub(super) fn add(&mut self, what: &str, why: &str) {
        match self.0.iter_mut().find(|(known, _)| known == why) {
            Some((_, all)) => all.push(what.to_owned()),
            None => self.0.push((why.to_owned(), vec![what.to_owned()])),
        }
    }

    /// The rule's `match` patterns that `fit`, or `None` if the rule cannot be exported.
    ///
    /// Without one of those, the edge counts less. Without an `except` it would count too much.
    pub(super) fn fitting_matches<'a>(
        &mut self,
        rule: &'a EdgeRule,
        fits: impl Fn(&EdgePattern) -> bool,
    ) -> Option<Vec<&'a EdgePattern>> {
        if !rule.except().iter().all(&fits) {
            self.add(rule.name(), "an `except` pattern is too long for the edge");
            return None;
        }
        let (kept, dropped): (Vec<_>, Vec<_>) = rule.matches().iter().partition(|it| fits(it));
        for pattern in dropped {
            self.add(&format!("`{pattern}` of {}", rule.name()), "too long for the edge");
        }
        (!kept.is_empty()).then_some(kept)
    }

    pub(super) fn lines(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(why, all)| format!("{} ({why})", all.join(", ")))
    }
}

/// Short lines that start with `first`, and then with `rest`. No line break in the text survives, so
/// nothing in it can leave a comment.
pub(super) fn wrapped(first: &str, rest: &str, text: &str) -> String {
    let (mut lines, mut length) = (first.to_owned(), 0);
    for word in text.split_whitespace() {
        // nginx cannot read even a comment of any length.
        for piece in word.chars().collect::<Vec<_>>().chunks(WIDTH) {
            if length > 0 && length + 1 + piece.len() > WIDTH {
                lines.extend(["\n", rest]);
                length = 0;
            } else if length > 0 {
                lines.push(' ');
                length += 1;
            }
            lines.extend(piece);
            length += piece.len();
        }
    }
    lines + "\n"
}
