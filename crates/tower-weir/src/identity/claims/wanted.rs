//! The claims that a policy names, as a tree of the keys that lead to them.

use std::sync::Arc;

use crate::policy::{Identity, KeyPart};

/// One value within the claims. The root is the whole object.
#[derive(Debug, Default)]
pub(crate) struct WantedClaims {
    /// What this value is taken for.
    pub(super) uses: Vec<Use>,
    /// The wanted values inside it, by key or by position in a list.
    children: Vec<(Box<str>, Self)>,
    /// Set on the root alone.
    pub(super) separates_issuers: bool,
}

#[derive(Debug)]
pub(super) struct Use {
    pub(super) field: Field,
    /// Of the values that are present for one field, that with the lowest rank wins.
    pub(super) rank: usize,
    /// OAuth writes its scopes in one string, with spaces between.
    pub(super) splits: bool,
}

/// A field of a [`Caller`](crate::Caller).
#[derive(Clone, Debug)]
pub(super) enum Field {
    User,
    Client,
    Org,
    Tiers,
    Roles,
    Issuer,
    BillingDay,
    /// The key part `claim:NAME`.
    KeyPart(Arc<str>),
}

impl WantedClaims {
    pub(crate) fn new<'a>(identity: &Identity, parts: impl Iterator<Item = &'a KeyPart>) -> Self {
        let mut root = Self::default();
        for (field, names) in [
            (Field::User, &identity.user),
            (Field::Client, &identity.client),
            (Field::Org, &identity.org),
            (Field::Tiers, &identity.tier),
            (Field::Roles, &identity.roles),
            (Field::BillingDay, &identity.billing_day),
        ] {
            names.iter().enumerate().for_each(|(rank, name)| root.want(name, &field, rank));
        }
        if identity.separate_issuers == Some(true) {
            root.separates_issuers = true;
            root.want("iss", &Field::Issuer, 0);
        }
        let names = parts.filter_map(|part| match part {
            KeyPart::Claim(name) => Some(name.as_str()),
            _ => None,
        });
        for name in std::collections::BTreeSet::from_iter(names) {
            root.want(name, &Field::KeyPart(name.into()), 0);
        }
        root
    }

    /// A name is tried as it is, since namespaced claims have dots and slashes; then as a JSON
    /// pointer, or a dotted path.
    fn want(&mut self, name: &str, field: &Field, rank: usize) {
        let nested = nested_path(name);
        for (path, rank) in [(&[name.to_owned()][..], 2 * rank), (&nested, 2 * rank + 1)] {
            let Some(last) = path.last() else { continue };
            let splits = matches!(last.as_str(), "scope" | "scp");
            let value = path.iter().fold(&mut *self, |value, key| value.child_or_new(key));
            value.uses.push(Use { field: field.clone(), rank, splits });
        }
    }

    fn child_or_new(&mut self, key: &str) -> &mut Self {
        let known = self.children.iter().position(|(own, _)| **own == *key);
        let position = known.unwrap_or_else(|| {
            self.children.push((key.into(), Self::default()));
            self.children.len() - 1
        });
        &mut self.children[position].1
    }

    #[inline]
    pub(super) fn child(&self, key: &str) -> Option<&Self> {
        self.children.iter().find(|(own, _)| **own == *key).map(|(_, child)| child)
    }

    pub(super) fn item(&self, position: usize) -> Option<&Self> {
        let has_children = !self.children.is_empty();
        has_children.then(|| self.child(itoa::Buffer::new().format(position)))?
    }
}

/// The keys of a JSON pointer or a dotted path. A plain name has none.
pub(in crate::identity) fn nested_path(name: &str) -> Vec<String> {
    let unescape = |key: &str| key.replace("~1", "/").replace("~0", "~");
    match name.strip_prefix('/') {
        Some(pointer) => pointer.split('/').map(unescape).collect(),
        None if name.contains('.') => name.split('.').map(str::to_owned).collect(),
        None => Vec::new(),
    }
}
