//! What a line turns out to be.

use super::entry::Entry;

pub(super) enum Record {
    /// All that the log says of a request.
    Request(Entry),
    /// tower-http's line for a request that comes in.
    Start(Entry),
    /// tower-http's line for a response.
    End(Entry),
    /// An event that the app wrote about a request, which may stand in for an `End`.
    AppEvent(Entry),
    /// Something that programs log between requests.
    Other,
    /// A heading, or the first part of a line: nothing to count.
    Nothing,
}
