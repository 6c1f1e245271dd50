//! YAML as a tree of text, in which every node knows its line.

use std::collections::HashMap;
use std::rc::Rc;

use granit_parser::{Event, Parser, ScalarStyle, ScanError};

use super::fault::Fault;
use super::tree::{MAX_DEPTH, Node, TOO_DEEP, Value};
use crate::policy::Problem;

/// The most that following its aliases may add to a document.
const MAX_WEIGHT: usize = 32 << 20;
/// About the least memory that a value, or a segment of a path, takes once it is read.
const NODE_WEIGHT: usize = 32;

const ORDINARY_SPACES: &str = "indent with ordinary spaces, not no-break ones";

/// A node, with what each alias of it would add to the document.
#[derive(Clone)]
struct Measured {
    node: Node,
    weight: usize,
    depth: usize,
}

/// A list or map whose end has not come yet.
struct Open {
    line: usize,
    anchor: usize,
    is_map: bool,
    children: Vec<Measured>,
}

fn fault<T>(line: usize, message: &str) -> Result<T, Fault> {
    Err((line, Problem::new("", message)))
}

pub(super) fn parse(text: &str) -> Result<Node, Fault> {
    let mut open: Vec<Open> = Vec::new();
    let mut anchors: HashMap<usize, Measured> = HashMap::new();
    let (mut root, mut weight) = (None, 0);
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| explain(&error, text))?;
        let line = span.start.line();
        let (item, anchor) = match event {
            Event::Scalar { value, style, anchor_id, .. } => {
                let is_plain = matches!(style, ScalarStyle::Plain { .. });
                let is_key =
                    open.last().is_some_and(|open| open.is_map && open.children.len() % 2 == 0);
                // To YAML a no-break space is a letter, so this key is not where it seems to be.
                if is_plain && is_key && value.starts_with(char::is_whitespace) {
                    return fault(line, ORDINARY_SPACES);
                }
                let is_null = is_plain && matches!(&*value, "" | "~" | "null");
                let own_weight = NODE_WEIGHT * value.split('/').count() + value.len();
                let value =
                    if is_null { Value::Null } else { Value::Text(value.trim().to_owned()) };
                let node = Node { line, value: Rc::new(value) };
                (Measured { node, weight: own_weight, depth: 0 }, anchor_id)
            }
            Event::Alias { anchor_id, .. } => match anchors.get(&anchor_id) {
                Some(item) => {
                    weight += item.weight;
                    (item.clone(), 0)
                }
                None => {
                    return fault(
                        line,
                        "this alias is inside the value it names; write the value out",
                    );
                }
            },
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                let is_map = matches!(event, Event::MappingStart { .. });
                open.push(Open { line, anchor: anchor_id, is_map, children: Vec::new() });
                too_deep(open.len(), line)?;
                continue;
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => match open.pop() {
                Some(open) => open.close(),
                None => continue,
            },
            _ => continue,
        };
        too_deep(open.len() + item.depth, line)?;
        if weight > MAX_WEIGHT {
            return fault(line, "its aliases add over 32 MiB to the policy; repeat less");
        }
        if anchor != 0 {
            anchors.insert(anchor, item.clone());
        }
        match open.last_mut() {
            Some(parent) => parent.children.push(item),
            None if matches!(*item.node.value, Value::Null) => {}
            None if root.is_none() => root = Some(item.node),
            None => {
                return fault(
                    item.node.line,
                    "a second YAML document starts here; put all rules under one `rules`",
                );
            }
        }
    }
    root.map_or_else(|| fault(1, "the policy is empty; add `rules`"), Ok)
}

fn too_deep(depth: usize, line: usize) -> Result<(), Fault> {
    if depth > MAX_DEPTH { fault(line, TOO_DEEP) } else { Ok(()) }
}

impl Open {
    fn close(self) -> (Measured, usize) {
        let weight = NODE_WEIGHT + self.children.iter().map(|child| child.weight).sum::<usize>();
        let depth = 1 + self.children.iter().map(|child| child.depth).max().unwrap_or(0);
        let value = if self.is_map {
            Value::Map(
                self.children
                    .as_chunks()
                    .0
                    .iter()
                    .map(|[key, value]| (key.node.clone(), value.node.clone()))
                    .collect(),
            )
        } else {
            Value::List(self.children.into_iter().map(|child| child.node).collect())
        };
        let node = Node { line: self.line, value: Rc::new(value) };
        (Measured { node, weight, depth }, self.anchor)
    }
}

fn has_parameter(word: &str) -> bool {
    word.split_once('/').is_some_and(|(_, path)| path.contains('{'))
}

/// The parser says what it expected. This says what people usually meant.
fn explain(error: &ScanError, text: &str) -> Fault {
    let cause = error.kind().to_string();
    let blames_a_tab =
        cause.split(|c: char| !c.is_alphabetic()).any(|word| matches!(word, "tab" | "tabs"));
    // The parser blames the value that comes before a tab, which may be lines earlier.
    let mut from_there = (1..).zip(text.lines()).skip(error.marker().line().saturating_sub(1));
    let with_tab = from_there.clone().find(|(_, line)| blames_a_tab && line.contains('\t'));
    let (number, line) = with_tab.or(from_there.next()).unwrap_or((text.lines().count(), ""));
    let indent = &line[..line.len() - line.trim_start().len()];
    let fix = if indent.contains('\t') || blames_a_tab {
        "indent with spaces, not tabs"
    } else if indent.contains(|c| c != ' ') {
        ORDINARY_SPACES
    } else if line.contains(|c: char| c.is_control() && c != '\t') {
        "take the invisible control character out of this line"
    } else if line.trim_start().starts_with("```") {
        "take out the Markdown fence, the lines with ``` before and after the policy"
    } else if cause.contains("recursion") {
        "check the brackets"
    } else if line.contains('*') && (cause.contains("alias") || cause.contains("anchor")) {
        "a bare `*` starts a YAML alias, so put it in quotes: \"*\""
    } else if line.split_whitespace().any(has_parameter) {
        "inside [ ] or { }, put a path that has braces in quotes: \"GET /users/{id}\""
    } else {
        "check the indentation, and put text that has `: ` or brackets in quotes"
    };
    (number, Problem::new("", format_args!("this is not valid YAML ({cause}); {fix}")))
}
