//! A JSON or YAML file as a tree of text.
//!
//! No scalar is interpreted, so no number, date or tag in a schema can make the routes unreadable.
//! An alias is the index of its anchor's node, and so costs nothing however often it is repeated.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_saphyr::granit_parser::{Event, Options, Parser, ScanError};

const MAX_BYTES: usize = 256 << 20;
/// Routes, their servers and the path items that they refer to lie nearer to the top than this.
const JSON_DEPTH: usize = 10;
const YAML_DEPTH: usize = 4096;

pub(super) struct Document {
    pub(super) path: PathBuf,
    nodes: Vec<Content>,
    /// A YAML file can hold several documents.
    roots: Vec<usize>,
}

enum Content {
    Text(Box<str>),
    List(Vec<usize>),
    /// Keys and values in turn.
    Map(Vec<usize>),
}

#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    pub(super) document: &'a Document,
    index: usize,
}

impl Document {
    pub(super) fn read(path: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        let decode = |file| DecodeReaderBytesBuilder::new().strip_bom(true).build(file);
        File::open(path)
            .and_then(|file| decode(file).take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| anyhow!("it cannot be read: {error}; check the path"))?;
        ensure!(bytes.len() <= MAX_BYTES, "it is over 256 MiB; check that this is the right file");
        // A stray byte or control character is in a description, where it does no harm.
        let is_stray = |c: char| {
            c.is_control() && !matches!(c, '\n' | '\r' | '\t')
                || matches!(c, '\u{fffe}' | '\u{ffff}')
        };
        let text = String::from_utf8_lossy(&bytes).replace(is_stray, "\u{fffd}");

        let mut document = Self { path: path.into(), nodes: Vec::new(), roots: Vec::new() };
        match serde_json::from_str(&text) {
            Ok(json) => document.roots = vec![document.add_json(json, 0)],
            Err(_) => (document.add_yaml(&text))
                .map_err(|error| anyhow!("it cannot be read as JSON or YAML: {error}"))?,
        }
        Ok(document)
    }

    pub(super) fn roots(&self) -> impl Iterator<Item = Node<'_>> {
        self.roots.iter().map(|&index| Node { document: self, index })
    }

    fn add(&mut self, content: Content) -> usize {
        self.nodes.push(content);
        self.nodes.len() - 1
    }

    fn add_json(&mut self, json: &RawValue, depth: usize) -> usize {
        let json = json.get();
        let mut add_all = |members: serde_json::Result<Vec<&RawValue>>| {
            members.into_iter().flatten().map(|member| self.add_json(member, depth + 1)).collect()
        };
        let content = match json.bytes().next() {
            Some(b'{' | b'[') if depth == JSON_DEPTH => Content::List(Vec::new()),
            Some(b'{') => Content::Map(add_all(
                serde_json::Deserializer::from_str(json).deserialize_map(Members),
            )),
            Some(b'[') => Content::List(add_all(serde_json::from_str(json))),
            _ => Content::Text(serde_json::from_str(json).unwrap_or_else(|_| json.into())),
        };
        self.add(content)
    }

    fn add_yaml(&mut self, text: &str) -> Result<(), ScanError> {
        let mut options = Options::default();
        (options.flow_nesting_limit, options.block_nesting_limit) = (YAML_DEPTH, YAML_DEPTH);
        let (mut open, mut anchors) = (Vec::<usize>::new(), HashMap::new());
        for event in Parser::new_from_str_with_options(text, options) {
            let (content, anchor) = match event?.0 {
                Event::Scalar { value, anchor_id, .. } => (Content::Text(value.into()), anchor_id),
                Event::SequenceStart { anchor_id, .. } => (Content::List(Vec::new()), anchor_id),
                Event::MappingStart { anchor_id, .. } => (Content::Map(Vec::new()), anchor_id),
                Event::Alias { anchor_id, .. } => {
                    let known = anchors.get(&anchor_id).copied();
                    let index = known.unwrap_or_else(|| self.add(Content::List(Vec::new())));
                    self.attach(index, open.last());
                    continue;
                }
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                    open.pop();
                    continue;
                }
                _ => continue,
            };
            let has_members = !matches!(content, Content::Text(_));
            let index = self.add(content);
            anchors.insert(anchor, index);
            self.attach(index, open.last());
            open.extend(has_members.then_some(index));
        }
        Ok(())
    }

    fn attach(&mut self, index: usize, parent: Option<&usize>) {
        match parent.map(|&parent| &mut self.nodes[parent]) {
            Some(Content::List(members) | Content::Map(members)) => members.push(index),
            _ => self.roots.push(index),
        }
    }
}

impl<'a> Node<'a> {
    fn at(self, index: usize) -> Self {
        Self { index, ..self }
    }

    pub(super) fn text(self) -> Option<&'a str> {
        match &self.document.nodes[self.index] {
            Content::Text(text) => Some(text),
            _ => None,
        }
    }

    pub(super) fn items(self) -> impl Iterator<Item = Self> {
        let items = match &self.document.nodes[self.index] {
            Content::List(items) => &items[..],
            _ => &[],
        };
        items.iter().map(move |&index| self.at(index))
    }

    /// A map's own entries, a repeated key each time, and then those that `<<` adds to them.
    pub(super) fn entries(self) -> Vec<(&'a str, Self)> {
        let (mut entries, mut maps, mut seen) = (Vec::new(), vec![self], HashSet::new());
        let mut taken = HashSet::new();
        while let Some(map) = maps.pop() {
            let Content::Map(members) = &self.document.nodes[map.index] else { continue };
            if !seen.insert(map.index) {
                continue;
            }
            let (start, mut merged) = (entries.len(), Vec::new());
            for &[key, value] in members.as_chunks().0 {
                match (self.at(key).text(), self.at(value)) {
                    (Some("<<"), value) => merged.extend(value.items().chain([value])),
                    (Some(key), value) if !taken.contains(key) => entries.push((key, value)),
                    _ => {}
                }
            }
            maps.extend(merged.into_iter().rev());
            if !maps.is_empty() {
                taken.extend(entries[start..].iter().map(|(key, _)| *key));
            }
        }
        entries
    }

    /// Of a repeated key, the last.
    pub(super) fn get(self, wanted: &str) -> Option<Self> {
        self.entries().into_iter().rev().find_map(|(key, value)| (key == wanted).then_some(value))
    }

    /// Follows a JSON pointer, like `/paths/~1users`.
    pub(super) fn follow(self, pointer: &str) -> Option<Self> {
        pointer.split('/').skip(1).try_fold(self, |node, step| {
            let step = step.replace("~1", "/").replace("~0", "~");
            node.get(&step).or_else(|| node.items().nth(step.parse().ok()?))
        })
    }
}

/// Reads a JSON object's keys and values in turn, and leaves each as it was written.
struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<&'a RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let mut members = Vec::new();
        while let Some((key, value)) = map.next_entry()? {
            members.extend::<[&RawValue; 2]>([key, value]);
        }
        Ok(members)
    }
}
