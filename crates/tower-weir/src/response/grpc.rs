//! gRPC, which carries its status in headers under HTTP 200.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::{Refusal, RequestHead};

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// The content type to answer with, if the request is gRPC or gRPC-Web.
pub(super) fn content_type(head: &RequestHead<'_>) -> Option<&'static str> {
    let kind = head.header(CONTENT_TYPE)?.split(['+', ';']).next()?.trim();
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
    const HTTP_OF_CODE: [u16; 17] =
        [200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401];
    let of_code =
        |code: &HeaderValue| HTTP_OF_CODE.get(code.to_str().ok()?.parse::<usize>().ok()?).copied();
    response
        .headers()
        .get("grpc-status")
        .map_or(response.status().as_u16(), |code| of_code(code).unwrap_or(500))
}
