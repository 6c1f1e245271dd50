//! Follows `$ref`, within a file and into the files beside it. Nothing is fetched.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use percent_encoding::percent_decode_str;

use super::document::{Document, Node};

const MAX_REFERENCES: usize = 16;

/// Keeps each file that is read for as long as its nodes are in use.
pub(super) struct Files<'a> {
    shelf: &'a typed_arena::Arena<Document>,
    by_path: RefCell<HashMap<PathBuf, &'a Document>>,
}

impl<'a> Files<'a> {
    pub(super) fn new(shelf: &'a typed_arena::Arena<Document>) -> Self {
        Self { shelf, by_path: RefCell::default() }
    }

    pub(super) fn read(&self, path: &Path) -> anyhow::Result<&'a Document> {
        let key = path.canonicalize().unwrap_or_else(|_| path.into());
        if let Some(document) = self.by_path.borrow().get(&key) {
            return Ok(document);
        }
        let document = &*self.shelf.alloc(Document::read(path)?);
        self.by_path.borrow_mut().insert(key, document);
        Ok(document)
    }

    /// A map's entries, and then those of what it refers to, unless it has them itself.
    pub(super) fn entries(&self, mut node: Node<'a>) -> anyhow::Result<Vec<(&'a str, Node<'a>)>> {
        let mut entries = Vec::<(&str, Node<'_>)>::new();
        for _ in 0..MAX_REFERENCES {
            let mut more = node.entries();
            more.retain(|(key, _)| *key != "$ref" && entries.iter().all(|(own, _)| own != key));
            entries.extend(more);
            let Some(reference) = node.get("$ref").and_then(Node::text) else { return Ok(entries) };
            node = self.find(reference, node.document)?;
        }
        bail!("its `$ref` leads round in a circle; point it at a path item")
    }

    fn find(&self, reference: &str, from: &'a Document) -> anyhow::Result<Node<'a>> {
        let (file, pointer) = reference.split_once('#').unwrap_or((reference, ""));
        let [file, pointer] =
            [file, pointer].map(|part| percent_decode_str(part).decode_utf8_lossy());
        let document = if file.is_empty() {
            from
        } else {
            ensure!(
                !file.contains("//"),
                "`{reference}` is a URL; bundle the document into one file"
            );
            let path = from.path.with_file_name(&*file);
            ensure!(
                path.is_file(),
                "`{reference}` is in another file, and there is no {}; put it there",
                path.display()
            );
            self.read(&path).with_context(|| path.display().to_string())?
        };
        (document.roots().find_map(|root| root.follow(&pointer)))
            .with_context(|| format!("`{reference}` refers to nothing; check its spelling"))
    }
}
