//! What a wrapper holds.

use std::borrow::Cow;

#[derive(Default)]
pub(in crate::replay::log) struct Inner<'a> {
    pub(in crate::replay::log) text: Cow<'a, [u8]>,
    pub(in crate::replay::log) time: Option<&'a [u8]>,
    /// Where the wrapper splits long lines.
    pub(in crate::replay::log) piece: Option<Piece>,
    /// The wrapper names the source as Heroku names an app's own output.
    pub(in crate::replay::log) is_of_dyno: bool,
}

#[derive(Clone, Copy)]
pub(in crate::replay::log) struct Piece {
    /// 0 for standard output and 1 for standard error, whose pieces can alternate.
    pub(in crate::replay::log) stream: usize,
    pub(in crate::replay::log) is_last: bool,
}

impl<'a> Inner<'a> {
    pub(super) fn of(text: impl Into<Cow<'a, [u8]>>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    pub(super) fn at(self, time: &'a [u8]) -> Self {
        Self { time: Some(time), ..self }
    }
}
