//! Why a line was left out.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::replay) enum Unreadable {
    /// From one format, this means that the line may be another's.
    Format,
    Json,
    Yaml,
    Overlong,
    CutOff,
    NoTime,
    NoTimeField,
    Time,
    Address,
    AddressField,
    NoRequest,
    NoColumns,
    NoSpan,
    NoHttpLog,
    Request,
}

impl Unreadable {
    pub(super) fn reason(self) -> &'static str {
        match self {
            Self::Format => "it is not in the common, combined or JSON format",
            Self::Json => "it is not a valid JSON object",
            Self::Yaml => "it is YAML; give `gcloud logging read` the option --format=json",
            Self::Overlong => "it is longer than 64 KiB",
            Self::CutOff => "it is cut off",
            Self::NoTime => {
                "it has no time; log one, or give `docker logs` or `kubectl logs` --timestamps"
            }
            Self::NoTimeField => "it has no time; name its field with --field time=FIELD",
            Self::Time => "its time is not RFC 3339, common log or epoch time of 1990 to 2199",
            Self::Address => "its client is not an IP address; in Apache, log %a in place of %h",
            Self::AddressField => {
                "its client is not an IP address; name the right field with --field ip=FIELD"
            }
            Self::NoRequest => {
                "it has no method and path; name their fields with --field method=FIELD \
                 --field path=FIELD"
            }
            Self::NoColumns => {
                "its columns have no names; keep the log's `#Fields:` line before it"
            }
            Self::NoSpan => {
                "its span, with `method` and `uri`, is not on the line; run the app with \
                 RUST_LOG=tower_http=debug, and any format but `pretty`"
            }
            Self::NoHttpLog => "it tells only of a connection; in HAProxy, set `option httplog`",
            Self::Request => "its request is not valid HTTP, so no limiter would have seen it",
        }
    }
}
