//! What container runtimes and log daemons put around a line. They nest in any order.
//!
//! To add one, write a function that returns `None` for any line that is not surely its own, and
//! list it in [`WRAPPERS`].

mod container;
mod inner;
mod object;
mod syslog;

pub(super) use self::inner::{Inner, Piece};

pub(super) type Wrapper = for<'a> fn(&'a [u8]) -> Option<Inner<'a>>;

pub(super) const WRAPPERS: &[Wrapper] = &[
    object::unwrap,
    container::colours,
    container::compose,
    container::kubectl_prefix,
    container::cri,
    syslog::priority,
    syslog::rfc_5424,
    syslog::iso_time,
    syslog::rfc_3164,
    syslog::journal,
];
