//! The names under which values are looked for, from the usual spellings and `--field`.

use foldhash::HashMap;
use http::header::{REFERER, USER_AGENT};
use tower_weir::policy::KeyPart;

use crate::replay::log::entry::Fact;
use crate::replay::log::fields::{self, CLUES, FIELDS, FieldMapping, MARKS, Target, WantedParts};
use crate::replay::log::writer::Writer;

/// Each [`Field`](fields::Field) has a slot, and the key parts have those from here on.
pub(super) const FIRST_PART: usize = FIELDS.len() + CLUES.len();

pub(in crate::replay) struct Names {
    /// By folded path.
    by_path: HashMap<Vec<u8>, Name>,
    pub(super) slots: usize,
    /// Where these two headers go, if some rule is keyed by them.
    pub(super) referer: Option<Fact>,
    pub(super) agent: Option<Fact>,
}

#[derive(Default)]
pub(super) struct Name {
    /// Some longer path starts with this one.
    pub(super) leads_on: bool,
    /// `tracing` keeps the fields of an event or of its spans under this name.
    pub(super) holds_fields: bool,
    /// The slots that it can fill, each with its rank among that slot's spellings.
    pub(super) fills: Vec<(usize, usize)>,
    /// The writer that it gives away, if its value contains this text.
    pub(super) marks: Vec<(&'static str, Writer)>,
}

impl Names {
    pub(in crate::replay) fn new(parts: &WantedParts, mappings: &[FieldMapping]) -> Self {
        let header = |name| parts.fact(&KeyPart::Header(name));
        let mut names = Self {
            by_path: HashMap::default(),
            slots: FIRST_PART + parts.all().len(),
            referer: header(REFERER),
            agent: header(USER_AGENT),
        };
        let fixed = FIELDS.iter().map(|(field, _, usual)| (*field, *usual)).chain(CLUES);
        let fixed = fixed.map(|(field, usual)| {
            (field as usize, Target::Field(field), usual.split(' ').map(String::from).collect())
        });
        let named = (FIRST_PART..)
            .zip(parts.all())
            .map(|(slot, part)| (slot, Target::Part(part.clone()), fields::spellings(part)));
        for (slot, target, usual) in fixed.chain(named) {
            let own = mappings.iter().filter(|mapping| mapping.target == target);
            let own: Vec<_> = own.map(|mapping| mapping.path.clone()).collect();
            for (rank, spelling) in (if own.is_empty() { usual } else { own }).iter().enumerate() {
                names.add(spelling).fills.push((slot, rank));
            }
        }
        for (spelling, value, writer) in MARKS {
            names.add(spelling).marks.push((value, *writer));
        }
        for spelling in ["fields", "span", "spans"] {
            names.add(spelling).holds_fields = true;
        }
        names
    }

    fn add(&mut self, spelling: &str) -> &mut Name {
        let path: Vec<_> = fold(spelling).collect();
        for dot in memchr::memchr_iter(b'.', &path) {
            self.by_path.entry(path[..dot].to_vec()).or_default().leads_on = true;
        }
        self.by_path.entry(path).or_default()
    }

    pub(super) fn get(&self, folded: &[u8]) -> Option<&Name> {
        self.by_path.get(folded)
    }
}

pub(super) fn fold(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().filter(|byte| !matches!(byte, b'_' | b'-')).map(|byte| byte.to_ascii_lowercase())
}
