//! What code asks of a limiter when there is no layer to ask for it.

use std::fmt;
use std::sync::Arc;

use tower_weir_core::{Action, StoreError};

use crate::attempt::Attempt;
use crate::identity::address;
use crate::policy::KeyPart;
use crate::{Caller, Refusal, RequestHead};

/// A use of one or more rules by a job, a GraphQL resolver or a socket message. It shares
/// counters with requests that have the same key.
///
/// ```
/// use tower_weir::policy::{KeyPart, Rule};
/// use tower_weir::{Call, Caller, Limiter, Policy};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), tower_weir::BoxError> {
/// let rule = Rule::new("emails").key([KeyPart::User]).limit("100/day");
/// let limiter = Limiter::builder(Policy::builder().rule(rule).build()?).build()?;
///
/// let call = Call::new("emails").with_caller(Caller::new().with_user("alice")).with_cost(60);
/// assert!(limiter.check(&call).await?.is_allowed());
/// assert!(!limiter.check(&call).await?.is_allowed());
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Call<'a> {
    rule: &'a str,
    /// Not a `SmallVec`, with which a `Call<'static>` could not go on to borrow a request.
    more_rules: Vec<&'a str>,
    pub(super) head: Option<RequestHead<'a>>,
    caller: Option<Arc<Caller>>,
    parts: Vec<(KeyPart, String)>,
    subject: Option<&'a str>,
    cost: Option<u64>,
}

impl<'a> Call<'a> {
    /// A call under the rule of this name, whatever the rule's `match` says.
    pub fn new(rule: &'a str) -> Self {
        Self {
            rule,
            more_rules: Vec::new(),
            head: None,
            caller: None,
            parts: Vec::new(),
            subject: None,
            cost: None,
        }
    }

    /// Adds another rule. The call is charged to all of them or to none.
    pub fn with_rule(mut self, rule: &'a str) -> Self {
        self.more_rules.push(rule);
        self
    }

    /// Takes the caller, key parts and language from a request, as the layer would.
    pub fn with_request(self, request: impl Into<RequestHead<'a>>) -> Self {
        Self { head: Some(request.into()), ..self }
    }

    /// Says who is calling, over whatever a request or an earlier setting says. What a resolver
    /// finds still wins over it.
    pub fn with_caller(self, caller: Caller) -> Self {
        let caller =
            self.caller.as_ref().map(|earlier| earlier.overlaid(&caller)).unwrap_or(caller);
        Self { caller: Some(Arc::new(caller)), ..self }
    }

    /// Gives the value of a key part that would come from a request: `route`, `param`, `query`,
    /// `header`, `cookie`, `body`, `host`, `claim`, `custom`, or the other party of a `pair`. A
    /// `user`, `client`, `org` or `ip` goes into the caller; an `ip` loses any port, and is absent if
    /// it is no address.
    ///
    /// A `custom` part needs no [function](crate::LimiterBuilder::key_part) if its rule has no
    /// `match` and no layer attached.
    pub fn with_part(mut self, part: KeyPart, value: impl Into<String>) -> Self {
        let (value, caller) = (value.into(), Caller::new());
        let caller = match part {
            KeyPart::Actor | KeyPart::User => caller.with_user(value),
            KeyPart::Client => caller.with_client(value),
            KeyPart::Org => caller.with_org(value),
            KeyPart::Ip => {
                address::parse(value.as_bytes()).into_iter().fold(caller, Caller::with_ip)
            }
            part => {
                self.parts.push((part, value));
                return self;
            }
        };
        self.with_caller(caller)
    }

    /// Names the subject outright, as an audit event spells it, in the place of the rule's key.
    /// It is not escaped, so it must not be a caller's text.
    pub fn with_subject(self, subject: &'a str) -> Self {
        Self { subject: Some(subject), ..self }
    }

    /// Sets the units, in the place of each rule's own cost.
    pub fn with_cost(self, cost: u64) -> Self {
        Self { cost: Some(cost), ..self }
    }

    pub(super) fn rules(&self) -> impl Iterator<Item = &'a str> {
        std::iter::once(self.rule).chain(self.more_rules.iter().copied())
    }

    pub(super) fn attempt(&self, action: Action) -> Attempt<'_> {
        Attempt {
            action,
            may_wait: false,
            head: self.head,
            outer: None,
            caller: self.caller.as_ref(),
            parts: &self.parts,
            subject: self.subject,
            cost: self.cost,
        }
    }
}

/// Leaves out the values of key parts, which can be secrets.
impl fmt::Debug for Call<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call")
            .field("rules", &self.rules().collect::<Vec<_>>())
            .field("cost", &self.cost)
            .finish_non_exhaustive()
    }
}

/// Why a [`Call`] could not be carried out. An Axum handler can return it; its text is for logs.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CallError {
    /// The policy has no such rule.
    #[error("the policy has no rule named {rule:?}; add it, or check the spelling")]
    #[non_exhaustive]
    UnknownRule {
        /// The name in the call.
        rule: String,
    },
    /// The call does not say whose counters to change.
    #[error("rule {rule:?} counts by `{part}`, which was not given; give it, or name the subject")]
    #[non_exhaustive]
    MissingPart {
        /// The rule's name.
        rule: String,
        /// The part of its key that is absent.
        part: KeyPart,
    },
    /// The store or a resolver failed.
    #[error(transparent)]
    Store(StoreError),
    /// What `?` makes of a refusal from [`into_result`](crate::Decision::into_result). The limiter's
    /// own methods never fail with it: their refusals are in the decision.
    #[error(transparent)]
    Refused(Box<Refusal>),
}

impl From<Refusal> for CallError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}
