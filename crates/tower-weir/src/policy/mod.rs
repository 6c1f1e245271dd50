//! What is limited, for whom, and by how much.
//!
//! A [`Policy`] comes from a file, through serde, or from the builder, whose methods are named after
//! the file's fields. All are checked by the same code. The builder's methods never fail: the first
//! mistake comes out of [`PolicyBuilder::build`].
//!
//! ```
//! use tower_weir::policy::{KeyPart, Policy, Rule};
//!
//! let policy = Policy::builder()
//!     .default_tier("basic")
//!     .rule(Rule::new("login").matches("POST /login").key([KeyPart::Ip]).limit("5/15m"))
//!     .rule(
//!         Rule::new("search")
//!             .matches("GET /search")
//!             .tier("basic", ["60/minute", "1000/day"])
//!             .tier("partner", "unlimited"),
//!     )
//!     .build()?;
//! assert_eq!(policy.rules()[0].name(), "login");
//! # Ok::<(), tower_weir::policy::PolicyError>(())
//! ```

mod builder;
mod bypass;
mod choices;
mod client_ip;
mod edge;
mod error;
mod exceptions;
pub(crate) mod file;
mod identity;
mod key_part;
mod leasing;
mod limits;
mod look_alike;
mod message;
mod pattern;
mod review;
mod rule;
mod statuses;
mod validate;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

pub use builder::PolicyBuilder;
pub use bypass::Bypass;
pub use choices::{BodyFormat, HeaderFamily, OnMissing, OnStoreError, SetupCheck};
pub use client_ip::ClientIp;
pub(crate) use client_ip::{AddressHeader, Prefixes, Trust, network};
// For `weir export`, whose crate names this exact version.
#[doc(hidden)]
pub use edge::{Edge, EdgePattern, EdgeRule};
pub use error::PolicyError;
pub(crate) use error::{Origin, Problem};
pub(crate) use identity::KeySource;
pub use identity::{Identity, Jwt};
pub use key_part::KeyPart;
pub use limits::IntoLimits;
pub(crate) use limits::checked as checked_limits;
pub(crate) use message::Message;
pub(crate) use pattern::{Pattern, Segment, decode_literal};
pub use review::Warning;
pub use rule::Rule;
pub use tower_weir_core::{Algorithm, Ban, Limit, LimitError, Period, TimeZone};

/// A checked set of rules, and the settings they share. Cheap to clone.
///
/// Two policies are equal if they say the same, wherever they came from.
#[derive(Clone, Debug)]
pub struct Policy {
    pub(crate) settings: Arc<Settings>,
    pub(crate) origin: Arc<Origin>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub(crate) namespace: String,
    pub(crate) client_ip: ClientIp,
    pub(crate) identity: Identity,
    pub(crate) default_tier: Option<String>,
    pub(crate) timezone: Option<TimeZone>,
    pub(crate) bypass: Bypass,
    pub(crate) body: BodyFormat,
    pub(crate) headers: Families,
    pub(crate) on_store_error: OnStoreError,
    pub(crate) store_timeout: Duration,
    pub(crate) silenced: BTreeSet<SetupCheck>,
    pub(crate) rules: Vec<Rule>,
}

/// Which [`HeaderFamily`]s are on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Families {
    pub(crate) ietf: bool,
    pub(crate) legacy: bool,
}

impl Families {
    #[inline]
    pub(crate) fn any(self) -> bool {
        self.ietf || self.legacy
    }
}

impl Policy {
    /// Starts a policy in code.
    pub fn builder() -> PolicyBuilder {
        PolicyBuilder::default()
    }

    /// Starts from this policy, to change or add to it in code.
    pub fn to_builder(&self) -> PolicyBuilder {
        PolicyBuilder::from_parts((*self.settings).clone(), self.origin.clone())
    }

    /// The rules, in the order they were given.
    pub fn rules(&self) -> &[Rule] {
        &self.settings.rules
    }

    /// The [header that names the client](ClientIp::header), in lower case.
    pub fn address_header(&self) -> &str {
        self.settings.client_ip.header.name()
    }
}

impl PartialEq for Policy {
    fn eq(&self, other: &Self) -> bool {
        self.settings == other.settings
    }
}
