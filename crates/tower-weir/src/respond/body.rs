//! The JSON bodies. They are structs, since the order of their fields is part of the contract.

use http::header::{CONTENT_LANGUAGE, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};
use serde::Serialize;

use crate::decision::{Exceeded, rfc3339};
use crate::policy::BodyFormat;
use crate::{Reason, Refusal};

#[derive(Serialize)]
#[serde(untagged)]
enum Details<'a> {
    Exceeded(&'a Exceeded),
    Other { reason: &'static str },
}

#[derive(Serialize)]
#[serde(untagged)]
enum Body<'a> {
    Contract {
        error_code: &'static str,
        message: &'a str,
        details: Details<'a>,
    },
    Envelope {
        error: EnvelopeError<'a>,
    },
    Flat {
        error: &'a str,
        limit: Option<u64>,
        remaining: Option<u64>,
        #[serde(rename = "resetAt")]
        reset_at: Option<String>,
    },
    Problem {
        r#type: &'static str,
        title: &'static str,
        status: u16,
        detail: &'a str,
        #[serde(rename = "violated-policies")]
        violated: &'a [String],
        #[serde(flatten)]
        details: Details<'a>,
    },
    Graphql {
        errors: [GraphqlError<'a>; 1],
    },
}

#[derive(Serialize)]
struct EnvelopeError<'a> {
    code: &'static str,
    message: &'a str,
    detail: Option<&'static str>,
}

#[derive(Serialize)]
struct GraphqlError<'a> {
    message: &'a str,
    extensions: GraphqlExtensions<'a>,
}

#[derive(Serialize)]
struct GraphqlExtensions<'a> {
    code: &'static str,
    details: Details<'a>,
}

impl Refusal {
    /// 429, or 503 for a failed store.
    pub fn status(&self) -> StatusCode {
        if self.is_outage() {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::TOO_MANY_REQUESTS
        }
    }

    /// The rule's message in the caller's language, else the body format's own.
    pub fn message(&self) -> &str {
        match (&self.message, self.body) {
            (Some((message, _)), _) => message,
            (None, _) if self.is_outage() => "Service temporarily unavailable",
            (None, BodyFormat::Contract) => "Rate limit or daily quota exceeded",
            (None, _) => "Rate limit exceeded",
        }
    }

    /// The `details` object of the `contract` and `graphql` bodies.
    pub fn details(&self) -> impl Serialize + '_ {
        self.typed_details()
    }

    /// The status and body in the rule's format, with `Retry-After` and `Cache-Control`.
    pub fn to_response(&self) -> Response<String> {
        let mut response =
            Response::new(serde_json::to_string(&self.to_body()).unwrap_or_default());
        *response.status_mut() = self.status();
        let headers = response.headers_mut();
        let content_type = if self.body == BodyFormat::Problem {
            "application/problem+json"
        } else {
            "application/json"
        };
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        if let Some(language) =
            self.message.as_ref().and_then(|(_, language)| language.as_ref()?.parse().ok())
        {
            headers.insert(CONTENT_LANGUAGE, language);
        }
        self.write_headers(headers);
        response
    }

    pub(super) fn is_outage(&self) -> bool {
        self.reason() == Reason::StoreUnavailable
    }

    fn typed_details(&self) -> Details<'_> {
        let reason = if self.is_outage() { "redis_unavailable" } else { "identity_missing" };
        self.exceeded.as_ref().map_or(Details::Other { reason }, Details::Exceeded)
    }

    fn to_body(&self) -> Body<'_> {
        let (message, details, exceeded) =
            (self.message(), self.typed_details(), self.exceeded.as_ref());
        let code = if self.is_outage() { "SERVICE_UNAVAILABLE" } else { "RATE_LIMITED" };
        match self.body {
            BodyFormat::Contract => Body::Contract {
                error_code: if self.is_outage() { "E-503-REDIS" } else { "E-429-RATE-LIMIT" },
                message,
                details,
            },
            BodyFormat::Envelope => {
                let detail =
                    (self.reason() == Reason::IdentityMissing).then_some("identity_missing");
                Body::Envelope { error: EnvelopeError { code, message, detail } }
            }
            BodyFormat::Flat => Body::Flat {
                error: message,
                limit: exceeded.map(|exceeded| exceeded.limit),
                remaining: exceeded.map(|exceeded| exceeded.remaining),
                reset_at: exceeded.and_then(|exceeded| exceeded.reset_at).map(rfc3339),
            },
            BodyFormat::Problem => {
                let (r#type, title) = match self.reason() {
                    Reason::StoreUnavailable => (
                        "https://iana.org/assignments/http-problem-types#temporary-reduced-capacity",
                        "Temporary reduced capacity",
                    ),
                    Reason::Banned => (
                        "https://iana.org/assignments/http-problem-types#abnormal-usage-detected",
                        "Abnormal usage detected",
                    ),
                    _ => (
                        "https://iana.org/assignments/http-problem-types#quota-exceeded",
                        "Quota exceeded",
                    ),
                };
                Body::Problem {
                    r#type,
                    title,
                    status: self.status().as_u16(),
                    detail: message,
                    violated: &self.violated,
                    details,
                }
            }
            BodyFormat::Graphql => Body::Graphql {
                errors: [GraphqlError { message, extensions: GraphqlExtensions { code, details } }],
            },
        }
    }
}
