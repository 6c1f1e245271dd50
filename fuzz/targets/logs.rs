//! Whatever a log holds, `weir replay` reads it without a panic and in order of time, and no line
//! changes how a later one in the combined format is read.

#![no_main]

// The command is a binary, so its reader is compiled here, where only part of it is used.
#[allow(dead_code, unused_imports)]
#[path = "../../crates/tower-weir-cli/src/replay"]
mod replay {
    mod log;
    mod printable;

    use std::io::Cursor;
    use std::net::IpAddr;
    use std::sync::LazyLock;

    use indicatif::ProgressBar;
    use tower_weir::Policy;

    use self::log::{Entry, LogFile, Names, WantedParts};

    const GOOD: &[u8] =
        b"\n198.51.100.77 - - [01/Mar/2026:12:00:00 +0000] \"PUT /good HTTP/1.1\" 201 1\n";

    static PARTS: LazyLock<WantedParts> = LazyLock::new(|| {
        let yaml = "rules: {name: a, key: ['header:user-agent', 'claim:/a/b'], limit: 1/s}";
        WantedParts::of([&Policy::from_yaml(yaml).unwrap()].into_iter())
    });

    fn read(bytes: Vec<u8>) -> Vec<Entry> {
        let (input, mut entries) = (LogFile::of_stream("log", Cursor::new(bytes)), Vec::new());
        let (names, emit) = (Names::new(&PARTS, &[]), |batch| entries.extend(batch));
        // The only error is for a packing that is not read.
        _ = log::read(vec![input], names, usize::MAX, &ProgressBar::hidden(), emit);
        assert!(entries.is_sorted_by_key(|entry: &Entry| entry.time));
        entries
    }

    pub(crate) fn check(bytes: &[u8]) {
        read(bytes.to_vec());
        // The first line settles that this is plain text, and no gzip or JSON document.
        let entries = read([GOOD, bytes, GOOD].concat());
        let peer = Some(IpAddr::from([198, 51, 100, 77]));
        assert!(
            entries.iter().filter(|entry| entry.peer == peer && entry.uri == "/good").count() >= 2
        );
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| replay::check(bytes));
