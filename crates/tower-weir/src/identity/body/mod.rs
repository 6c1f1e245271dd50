//! A field of a request's body, for the key part `body:NAME`.
//!
//! The handler reads the same bytes with a parser of its own. Wherever it could come to another
//! value than this does, the part is [`Disputed`] and the request is refused.

mod json;

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use crate::RequestHead;
use crate::matching::Disputed;

const FORM: &str = "application/x-www-form-urlencoded";

/// A request's whole body, in its extensions, from which the key part `body:NAME` is read.
///
/// `AxumLayer` puts it there by itself. Under [`RateLimitLayer`](crate::RateLimitLayer), or for
/// [`Limiter::explain`](crate::Limiter::explain), whoever has read the body does.
///
/// ```
/// let body = r#"{"email": "ann@example.com"}"#;
/// let request = http::Request::post("/login")
///     .header("content-type", "application/json")
///     .extension(tower_weir::BufferedBody::new(body))
///     .body(body)?;
/// # Ok::<(), http::Error>(())
/// ```
#[derive(Clone)]
pub struct BufferedBody {
    /// `None` if the body was too large, too slow or cut off.
    bytes: Option<Bytes>,
    /// Counts towards the memory that all bodies may take, until it is dropped.
    _share: Option<Arc<dyn Send + Sync>>,
}

impl BufferedBody {
    /// Wraps the bytes that the handler will get.
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        Self { bytes: Some(bytes.into()), _share: None }
    }

    #[cfg(feature = "axum")]
    pub(crate) fn holding(bytes: Option<Bytes>, share: impl Send + Sync + 'static) -> Self {
        Self { bytes, _share: Some(Arc::new(share)) }
    }
}

/// Shows no content, since bodies hold passwords.
impl fmt::Debug for BufferedBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BufferedBody").finish_non_exhaustive()
    }
}

/// The field's value, trimmed and in lower case. It is empty if the body has no such field.
pub(super) fn field(head: &RequestHead<'_>, name: &str) -> Result<String, Disputed> {
    let body = head.extensions().get().and_then(|body: &BufferedBody| body.bytes.as_ref());
    let (body, mut values) = (body.ok_or(Disputed)?, Values::default());
    // For these methods Axum's `Form` reads the query.
    if matches!(*head.method(), Method::GET | Method::HEAD) {
        read_form(head.uri().query().unwrap_or_default().as_bytes(), name, &mut values)?;
    }
    if !body.is_empty() {
        let is_plain = |line: &http::HeaderValue| line.as_bytes().eq_ignore_ascii_case(b"identity");
        match media_type(head)?.as_str() {
            _ if !head.headers().get_all(CONTENT_ENCODING).iter().all(is_plain) => Err(Disputed),
            // A handler that ignores the type would read these bytes as JSON.
            FORM if json::is_document(body) => Err(Disputed),
            FORM => read_form(body, name, &mut values),
            kind if is_json(kind) => json::read(body, name, &mut values),
            _ => Err(Disputed),
        }?;
    }
    Ok(values.0.unwrap_or_default())
}

/// In lower case, without parameters. Several lines must agree.
fn media_type(head: &RequestHead<'_>) -> Result<String, Disputed> {
    let essence = |line: &http::HeaderValue| {
        Some(line.to_str().ok()?.split(';').next()?.trim().to_ascii_lowercase())
    };
    let mut types = head.headers().get_all(CONTENT_TYPE).iter().map(essence);
    let first = types.next().flatten().ok_or(Disputed)?;
    if types.all(|other| other.as_ref() == Some(&first)) { Ok(first) } else { Err(Disputed) }
}

/// Axum's `Form` takes any type that starts like a form's, so such a one is no JSON type here.
fn is_json(kind: &str) -> bool {
    let is_suffixed = kind.starts_with("application/") && kind.ends_with("+json");
    kind == "application/json" || is_suffixed && !kind.starts_with(FORM)
}

fn read_form(form: &[u8], name: &str, values: &mut Values) -> Result<(), Disputed> {
    for (key, value) in form_urlencoded::parse(form) {
        match key.split_at_checked(name.len()).filter(|(start, _)| start.eq_ignore_ascii_case(name))
        {
            Some((_, "")) => values.add(&value)?,
            // Some readers take `email[]` or `email[0]` for `email`.
            Some((_, rest)) if rest.starts_with('[') => return Err(Disputed),
            _ => {}
        }
    }
    Ok(())
}

/// The one value that every mention of the field must give.
#[derive(Default)]
struct Values(Option<String>);

impl Values {
    fn add(&mut self, value: &str) -> Result<(), Disputed> {
        let value = value.trim().to_lowercase();
        if *self.0.get_or_insert_with(|| value.clone()) == value { Ok(()) } else { Err(Disputed) }
    }
}
