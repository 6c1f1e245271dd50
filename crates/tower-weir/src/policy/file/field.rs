//! A node with its name, and the ways to read it.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use super::fault::Fault;
use super::tree::{Node, Value};
use crate::policy::Problem;

/// Every field below has the name in its path, so a long one would take memory many times over.
const MAX_NAME: usize = 100;

/// The line of each field that has been read, for mistakes that are found later.
pub(super) type Lines = RefCell<HashMap<String, usize>>;

#[derive(Clone)]
pub(super) struct Field<'a> {
    node: &'a Node,
    path: String,
    line: usize,
    lines: &'a Lines,
}

impl<'a> Field<'a> {
    pub(super) fn root(node: &'a Node, lines: &'a Lines) -> Self {
        Self { node, path: String::new(), line: node.line, lines }
    }

    fn child(&self, node: &'a Node, path: String, line: usize) -> Self {
        self.lines.borrow_mut().insert(path.to_lowercase(), line);
        Self { node, path, line, lines: self.lines }
    }

    pub(super) fn fault(&self, message: impl Display) -> Fault {
        (self.line, Problem::new(&self.path, message))
    }

    pub(super) fn is_map(&self) -> bool {
        matches!(*self.node.value, Value::Map(_))
    }

    pub(super) fn text(&self) -> Result<&'a str, Fault> {
        match &*self.node.value {
            Value::Text(text) if !text.is_empty() => Ok(text),
            Value::Text(_) | Value::Null => {
                Err(self.fault("it has no value; give one, or leave the field out"))
            }
            Value::List(_) => Err(self.fault("it takes one value, not a list")),
            Value::Map(_) => Err(self.fault(
                "it takes text here; leave out any space after a colon, or put the text in quotes",
            )),
        }
    }

    pub(super) fn parse<T, E: Display>(
        &self,
        parse: impl FnOnce(&'a str) -> Result<T, E>,
    ) -> Result<T, Fault> {
        parse(self.text()?).map_err(|error| self.fault(error))
    }

    pub(super) fn number<T: FromStr>(&self) -> Result<T, Fault> {
        self.parse(|text| {
            text.replace('_', "")
                .parse()
                .map_err(|_| format!("{text:?} is not a whole number in range; write one like `8`"))
        })
    }

    /// `24`, or `/24` as prefixes are often written.
    pub(super) fn bits(&self) -> Result<u8, Fault> {
        self.parse(|text| {
            text.trim_start_matches('/')
                .parse()
                .map_err(|_| format!("{text:?} is not a number of bits; write one like `24`"))
        })
    }

    pub(super) fn flag(&self) -> Result<bool, Fault> {
        self.parse(|text| match text.to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err(format!("{text:?} is neither true nor false; write one of them")),
        })
    }

    pub(super) fn duration(&self) -> Result<Duration, Fault> {
        self.parse(|text| {
            match text.to_lowercase().parse::<jiff::SignedDuration>().map(Duration::try_from) {
                Ok(Ok(duration)) => Ok(duration),
                _ => Err(format!(
                    "{text:?} is not a length of time; write it with a unit, like `250ms` or `2s`"
                )),
            }
        })
    }

    pub(super) fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, Fault> {
        let text = self.text()?;
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        found.map(|(_, choice)| *choice).ok_or_else(|| {
            self.fault(format_args!("{text:?} is not a choice here; write one of {}", names()))
        })
    }

    /// The items of a list. A single value is a list of one.
    pub(super) fn items(&self) -> Vec<Self> {
        match &*self.node.value {
            Value::List(nodes) => nodes
                .iter()
                .enumerate()
                .map(|(index, node)| self.child(node, format!("{}[{index}]", self.path), node.line))
                .collect(),
            _ => vec![self.clone()],
        }
    }

    /// Like `items`, but a single value is numbered too, and no value is a list of none.
    pub(super) fn numbered_items(&self) -> Vec<Self> {
        match &*self.node.value {
            Value::List(_) => self.items(),
            Value::Null => Vec::new(),
            _ => vec![self.child(self.node, format!("{}[0]", self.path), self.node.line)],
        }
    }

    /// Like `items`, for a list that would do nothing if it were empty.
    pub(super) fn some_items(&self) -> Result<Vec<Self>, Fault> {
        Some(self.items())
            .filter(|items| !items.is_empty())
            .ok_or_else(|| self.fault("the list is empty; fill it, or leave the field out"))
    }

    pub(super) fn texts(&self) -> Result<Vec<&'a str>, Fault> {
        self.items().iter().map(Self::text).collect()
    }

    /// The entries of a map, with those that `<<` merges in. No value is a map of none.
    pub(super) fn entries(&self) -> Result<Vec<(&'a str, Self)>, Fault> {
        let pairs = match &*self.node.value {
            Value::Map(pairs) => pairs,
            Value::Null => return Ok(Vec::new()),
            _ => return Err(self.fault("it takes fields, as in `name: value`, with a space after the colon; check the indentation")),
        };
        let (mut entries, mut merged, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        for (key, node) in pairs {
            let key = Self { node: key, line: key.line, ..self.clone() };
            let name = key.text()?;
            if name.len() > MAX_NAME {
                return Err(
                    key.fault(format_args!("this name is over {MAX_NAME} bytes long; shorten it"))
                );
            }
            if name == "<<" {
                for source in (Self { node, ..self.clone() }).items() {
                    merged.extend(Self { path: self.path.clone(), ..source }.entries()?);
                }
                continue;
            }
            let dot = if self.path.is_empty() { "" } else { "." };
            let field = self.child(node, format!("{}{dot}{name}", self.path), key.line);
            if !seen.insert(name.to_lowercase()) {
                return Err(
                    field.fault("it is given twice; keep one, or start a new rule with `- name:`")
                );
            }
            entries.push((name, field));
        }
        entries.extend(merged.into_iter().filter(|(name, _)| seen.insert(name.to_lowercase())));
        Ok(entries)
    }

    /// The entries of a map that may have only these fields.
    pub(super) fn fields(&self, known: &[&str]) -> Result<Fields<'a>, Fault> {
        let entries = self.entries()?;
        match entries.iter().find(|(name, _)| !known.contains(name)) {
            Some((name, field)) => Err(field.fault(unknown(name, known))),
            None => Ok(Fields { holder: self.clone(), entries }),
        }
    }
}

fn unknown(name: &str, known: &[&str]) -> String {
    let lower = name.to_lowercase();
    let nearest =
        known.iter().map(|field| (strsim::damerau_levenshtein(&lower, field), field)).min();
    match nearest {
        Some((distance, field)) if distance <= 2 && distance < field.len() - 1 => {
            format!("there is no such field; did you mean `{field}`?")
        }
        _ => format!(
            "there is no such field here; check the indentation, or use one of {}",
            known.join(", ")
        ),
    }
}

pub(super) struct Fields<'a> {
    holder: Field<'a>,
    entries: Vec<(&'a str, Field<'a>)>,
}

impl<'a> Fields<'a> {
    pub(super) fn get(&self, name: &str) -> Option<&Field<'a>> {
        self.entries.iter().find(|(own, _)| *own == name).map(|(_, field)| field)
    }

    pub(super) fn require(&self, name: &str) -> Result<&Field<'a>, Fault> {
        self.get(name).ok_or_else(|| self.holder.fault(format_args!("`{name}` is missing; add it")))
    }

    /// Passes each field that is there to `apply`, with the value built so far.
    pub(super) fn fold<T>(
        &self,
        start: T,
        mut apply: impl FnMut(T, &str, &Field<'a>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.entries.iter().try_fold(start, |value, (name, field)| apply(value, name, field))
    }
}
