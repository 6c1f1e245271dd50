//! The second step: who is asking.
//!
//! It takes an [`Attempt`](crate::attempt::Attempt) and gives an [`IdentifiedCaller`]. The address
//! comes from the connection and its proxies (`address`). The rest comes from `claims`, which the
//! app's auth layer left or a bearer token holds (`jwt`), and then from each resolver in turn
//! (`lookups`). `key_parts` reads whatever else a rule counts by.
//!
//! Nothing here knows a limit or a counter of the policy's.

pub(crate) mod address;
mod body;
mod caller;
mod claims;
mod cookies;
mod credentials;
pub(crate) mod host;
mod identified;
mod identifier;
#[cfg(feature = "jwt")]
mod jwt;
mod key_parts;
mod lookups;
mod resolver;

pub use body::BufferedBody;
pub use caller::Caller;
pub use claims::Claims;
pub(crate) use credentials::{Credentials, Token};
pub(crate) use identified::{IdentifiedCaller, NotLookedUp};
pub(crate) use identifier::{ClaimsReader, Identifier, IdentitySources};
pub(crate) use key_parts::{CustomParts, KeyPartReader, PartValue};
pub(crate) use lookups::Lookups;
pub use resolver::Resolver;
