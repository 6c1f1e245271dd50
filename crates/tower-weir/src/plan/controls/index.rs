//! One revision of the list, as tables. Only the pages that have changed are parsed again.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use percent_encoding::percent_decode_str;
use smallvec::SmallVec;
use tower_weir_core::{ControlRecord, Timestamp};

use super::networks::Networks;
use super::parse::{Override, Parsed, Parser};
use super::variants::Variants;
use crate::control::{Control, EVERYONE, NAMED_KINDS};
use crate::identity::IdentifiedCaller;
use crate::plan::tiers::Tiers;

type Page = Arc<[ControlRecord]>;

#[derive(Default)]
pub(super) struct Index {
    pub(super) revision: u64,
    pages: Vec<(Page, Arc<[Parsed]>)>,
    /// In the policy's order, as far as the last rule that has any.
    overrides: Vec<OverridesOfRule>,
    /// In the order of `NAMED_KINDS`.
    names: [HashMap<Arc<str>, Arc<Control>>; 3],
    networks: Networks,
}

#[derive(Default)]
struct OverridesOfRule {
    /// Most subjects lie in the table itself, which saves a cache miss.
    of_subject: HashMap<SmallVec<[u8; 48]>, Override>,
    of_everyone: Option<Override>,
    has_several_parts: bool,
}

impl Index {
    pub(super) fn revised(
        &self,
        revision: u64,
        pages: Vec<Page>,
        rules: &[Tiers],
        variants: &Variants,
    ) -> Self {
        let mut parser = Parser::new(rules, variants);
        let mut index = Self { revision, ..Self::default() };
        for (number, page) in pages.into_iter().enumerate() {
            let parsed = match self.pages.get(number) {
                Some((old, parsed)) if Arc::ptr_eq(old, &page) => parsed.clone(),
                old => {
                    let known = old.iter().flat_map(|(old, _)| old.iter().map(ControlRecord::text));
                    parser.page(&page, &known.collect())
                }
            };
            parsed.iter().for_each(|parsed| index.insert(parsed, rules));
            index.pages.push((page, parsed));
        }
        index
    }

    fn insert(&mut self, parsed: &Parsed, rules: &[Tiers]) {
        match parsed {
            Parsed::Override { position, subject, of_subject } => {
                let needed = self.overrides.len().max(position + 1);
                self.overrides.resize_with(needed, OverridesOfRule::default);
                let of_rule = &mut self.overrides[*position];
                of_rule.has_several_parts = rules[*position].rule().written.key.len() > 1;
                if **subject == *EVERYONE.as_bytes() {
                    of_rule.of_everyone = Some(of_subject.clone());
                } else {
                    of_rule.of_subject.insert(subject[..].into(), of_subject.clone());
                }
            }
            Parsed::Name { kind, name, control } => {
                self.names[*kind].insert(name.clone(), control.clone());
            }
            Parsed::Network(blocked) => self.networks.insert(blocked),
        }
    }

    /// The subject's own override, else that of the first of its parts to have one, else everyone's.
    #[inline]
    pub(super) fn override_of(
        &self,
        position: usize,
        subject: &[u8],
        now: impl Fn() -> Timestamp,
    ) -> Option<&Override> {
        let of_rule = self.overrides.get(position)?;
        let lasts = |found: &&Override| found.until > now();
        let of = |subject: &[u8]| of_rule.of_subject.get(subject).filter(lasts);
        let of_a_part = || subject.split(|byte| *byte == b'|').find_map(of);
        of(subject)
            .or_else(|| of_rule.has_several_parts.then(of_a_part).flatten())
            .or_else(|| of_rule.of_everyone.as_ref().filter(lasts))
    }

    /// Of the blocks that name the caller, or the subject that a direct call gave, the last to end.
    #[inline]
    pub(super) fn longest_block<'a>(
        &'a self,
        caller: &IdentifiedCaller,
        ip: impl FnOnce() -> Option<IpAddr>,
        given_subject: Option<&str>,
    ) -> Option<&'a Arc<Control>> {
        let mut longest = None::<&Arc<Control>>;
        let mut found = |block: &'a Arc<Control>| {
            longest = longest.filter(|longest| longest.until >= block.until).or(Some(block));
        };
        if caller.known.is_some() {
            let names = [caller.user(), caller.client(), caller.org()].into_iter().zip(&self.names);
            names.filter_map(|(name, blocked)| blocked.get(name?)).for_each(&mut found);
        }
        if let Some(ip) = (!self.networks.is_empty()).then(ip).flatten() {
            self.networks.around(ip, &mut found);
        }
        if let Some(subject) = given_subject {
            self.blocks_of_subject(subject, &mut found);
        }
        longest
    }

    fn blocks_of_subject<'a>(&'a self, subject: &str, found: &mut dyn FnMut(&'a Arc<Control>)) {
        for (kind, value) in subject.split('|').filter_map(|part| part.split_once(':')) {
            if let Some(kind) = NAMED_KINDS.iter().position(|known| *known == kind) {
                let name = percent_decode_str(value).decode_utf8_lossy();
                self.names[kind].get(&*name).map(&mut *found);
            } else if kind == "ip"
                && let Some(Ok(address)) = value.split('/').next().map(str::parse)
            {
                self.networks.around(address, &mut *found);
            }
        }
    }
}
