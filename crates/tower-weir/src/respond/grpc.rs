//! gRPC, which carries its status in headers under HTTP 200.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::Refusal;

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// The content type less any suffix, if it is that of gRPC or gRPC-Web.
pub(super) fn content_type(headers: &HeaderMap) -> Option<&'static str> {
    let kind = headers.get(CONTENT_TYPE)?.to_str().ok()?.split(['+', ';']).next()?.trim();
    ["application/grpc", "application/grpc-web", "application/grpc-web-text"]
        .into_iter()
        .find(|known| known.eq_ignore_ascii_case(kind))
}

pub(super) fn refuse(refusal: &Refusal, content_type: &'static str) -> Response<Bytes> {
    const RESOURCE_EXHAUSTED: u16 = 8;
    const UNAVAILABLE: u16 = 14;
    let mut response = Response::new(Bytes::new());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(
        "grpc-status",
        if refusal.is_outage() { UNAVAILABLE } else { RESOURCE_EXHAUSTED }.into(),
    );
    if let Ok(message) = utf8_percent_encode(refusal.message(), ESCAPED).to_string().try_into() {
        headers.insert("grpc-message", message);
    }
    if let Some(wait) = refusal.retry_after() {
        headers.insert("grpc-retry-pushback-ms", (wait.as_secs() * 1_000).into());
    }
    response
}

/// The status that `refund_on` and `reset_on` go by. A failed gRPC call has HTTP status 200, and
/// must not pass for a success.
pub(crate) fn status_of<B>(response: &Response<B>) -> u16 {
    grpc_status(response.headers()).unwrap_or(response.status().as_u16())
}

/// The HTTP status that the `grpc-status` in these headers or trailers stands for.
pub(crate) fn grpc_status(fields: &HeaderMap) -> Option<u16> {
    const HTTP_OF_CODE: [u16; 17] =
        [200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401];
    let of_code =
        |code: &HeaderValue| HTTP_OF_CODE.get(code.to_str().ok()?.parse::<usize>().ok()?).copied();
    fields.get("grpc-status").map(|code| of_code(code).unwrap_or(500))
}

/// Whether this is a gRPC call that can still fail.
pub(crate) fn has_status_in_trailers<B>(response: &Response<B>) -> bool {
    let headers = response.headers();
    response.status() == StatusCode::OK
        && content_type(headers).is_some()
        && !headers.contains_key("grpc-status")
}
