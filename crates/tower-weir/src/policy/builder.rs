//! A policy's shared settings, in code.

use std::sync::Arc;
use std::time::Duration;

use super::error::FirstProblem;
use super::{
    BodyFormat, Bypass, ClientIp, Families, HeaderFamily, Identity, OnStoreError, Origin, Policy,
    PolicyError, Rule, Settings, SetupCheck, validate,
};

/// Builds a [`Policy`]. Only the rules are required.
#[derive(Clone, Debug)]
#[must_use]
pub struct PolicyBuilder {
    settings: Settings,
    origin: Arc<Origin>,
    problem: FirstProblem,
}

impl Default for PolicyBuilder {
    fn default() -> Self {
        let settings = Settings {
            namespace: "weir".into(),
            client_ip: ClientIp::default(),
            identity: Identity::default(),
            default_tier: None,
            timezone: None,
            bypass: Bypass::default(),
            body: BodyFormat::default(),
            headers: Families { ietf: true, legacy: true },
            on_store_error: OnStoreError::default(),
            store_timeout: Duration::from_millis(250),
            silenced: Default::default(),
            rules: Vec::new(),
        };
        Self::from_parts(settings, Arc::default())
    }
}

impl PolicyBuilder {
    pub(super) fn from_parts(settings: Settings, origin: Arc<Origin>) -> Self {
        Self { settings, origin, problem: FirstProblem::default() }
    }

    #[cfg(feature = "yaml")]
    pub(super) fn origin(self, origin: Origin) -> Self {
        Self { origin: Arc::new(origin), ..self }
    }

    /// Adds a rule.
    pub fn rule(mut self, rule: Rule) -> Self {
        self.settings.rules.push(rule);
        self
    }

    /// Changes the rule of this name, say to take its amounts from the environment.
    pub fn edit_rule(mut self, name: &str, edit: impl FnOnce(Rule) -> Rule) -> Self {
        let found =
            self.settings.rules.iter_mut().find(|rule| rule.name.eq_ignore_ascii_case(name));
        let missing = || format!("there is no rule named {name:?} to edit; check its spelling");
        if let Some(rule) = self.problem.note("rules", found.ok_or_else(missing)) {
            *rule = edit(rule.clone());
            // A mistake made here is not on any line of the file.
            self.origin = Arc::new(Origin { lines: Default::default(), ..(*self.origin).clone() });
        }
        self
    }

    /// The prefix of every Redis key; `weir` unless set.
    pub fn namespace(mut self, namespace: impl Into<String>) -> Self {
        self.settings.namespace = namespace.into();
        self
    }

    /// How the client address is found.
    pub fn client_ip(mut self, client_ip: ClientIp) -> Self {
        self.settings.client_ip = client_ip;
        self
    }

    /// How the caller is read from claims, and how tokens are verified.
    pub fn identity(mut self, identity: Identity) -> Self {
        self.settings.identity = identity;
        self
    }

    /// The tier of a caller whose own is absent or unknown, in rules that have only tiers.
    pub fn default_tier(mut self, tier: impl Into<String>) -> Self {
        self.settings.default_tier = Some(tier.into().trim().to_lowercase());
        self
    }

    /// The zone at whose midnight calendar days, weeks and months start: an IANA name like
    /// `Europe/Paris`. UTC unless set.
    pub fn timezone(mut self, name: &str) -> Self {
        self.settings.timezone = self.problem.note("timezone", name.parse());
        self
    }

    /// Who is not limited.
    pub fn bypass(mut self, bypass: Bypass) -> Self {
        self.settings.bypass = bypass;
        self
    }

    /// The body of refusals; [`BodyFormat::Contract`] unless set.
    pub fn body(mut self, body: BodyFormat) -> Self {
        self.settings.body = body;
        self
    }

    /// The headers to send; both families unless set. `Retry-After` is always sent.
    pub fn headers(mut self, families: impl IntoIterator<Item = HeaderFamily>) -> Self {
        self.settings.headers = Families::default();
        for family in families {
            match family {
                HeaderFamily::Ietf => self.settings.headers.ietf = true,
                HeaderFamily::Legacy => self.settings.headers.legacy = true,
            }
        }
        self
    }

    /// What to do when the store fails; [`OnStoreError::Deny`] unless set.
    pub fn on_store_error(mut self, choice: OnStoreError) -> Self {
        self.settings.on_store_error = choice;
        self
    }

    /// The longest that a decision may take, lookups included; 250 ms unless set.
    pub fn store_timeout(mut self, timeout: Duration) -> Self {
        self.settings.store_timeout = timeout;
        self
    }

    /// Turns off one warning of a wrong set-up, where the set-up is meant to be as it is.
    pub fn silence_warning(mut self, check: SetupCheck) -> Self {
        self.settings.silenced.insert(check);
        self
    }

    /// Checks the policy.
    ///
    /// # Errors
    ///
    /// If a value cannot be read, or the policy contradicts itself.
    pub fn build(self) -> Result<Policy, PolicyError> {
        match self.problem.check().and_then(|()| validate::policy(&self.settings)) {
            Ok(()) => Ok(Policy { settings: Arc::new(self.settings), origin: self.origin }),
            Err(problem) => Err(self.origin.locate(problem)),
        }
    }
}
