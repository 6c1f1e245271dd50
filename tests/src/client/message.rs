//! What the client sends and receives.

use std::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde_json::Value;

/// A request that is sent as spelled: path, header case, order and repeats.
///
/// `Host` and `Content-Length` are added unless given. A `Content-Length` with no body makes a
/// request whose body never arrives.
#[derive(Clone, Debug)]
#[must_use]
pub struct Request {
    method: String,
    path: String,
    headers: Vec<(String, Bytes)>,
    body: Bytes,
}

impl Request {
    /// A request with any method. `path` includes the query.
    pub fn new(method: impl Into<String>, path: impl Into<String>) -> Self {
        Self { method: method.into(), path: path.into(), headers: Vec::new(), body: Bytes::new() }
    }

    /// A `GET`.
    pub fn get(path: impl Into<String>) -> Self {
        Self::new("GET", path)
    }

    /// A `POST`.
    pub fn post(path: impl Into<String>) -> Self {
        Self::new("POST", path)
    }

    /// Adds a header line, even if there is one of that name.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.push((name.to_owned(), Bytes::copy_from_slice(value.as_ref())));
        self
    }

    /// Adds `Authorization: Bearer TOKEN`.
    pub fn bearer(self, token: impl AsRef<str>) -> Self {
        self.header("Authorization", format!("Bearer {}", token.as_ref()))
    }

    /// Adds an `X-Forwarded-For` line.
    pub fn forwarded_for(self, entries: impl AsRef<[u8]>) -> Self {
        self.header("X-Forwarded-For", entries)
    }

    /// Sets the body.
    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Sets a JSON body and its content type.
    pub fn json(self, body: &Value) -> Self {
        self.header("Content-Type", "application/json").body(body.to_string())
    }

    pub(super) fn is_head(&self) -> bool {
        self.method == "HEAD"
    }

    pub(super) fn encode(&self, host: SocketAddr) -> Vec<u8> {
        let has = |wanted| self.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case(wanted));
        let mut bytes = format!("{} {} HTTP/1.1\r\n", self.method, self.path).into_bytes();
        let mut line = |name: &str, value: &[u8]| {
            bytes.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
        };
        if !has("host") {
            line("Host", host.to_string().as_bytes());
        }
        for (name, value) in &self.headers {
            line(name, value);
        }
        let has_body = !self.body.is_empty() || matches!(&*self.method, "POST" | "PUT" | "PATCH");
        if has_body && !has("content-length") && !has("transfer-encoding") {
            line("Content-Length", self.body.len().to_string().as_bytes());
        }
        [&bytes, &b"\r\n"[..], &self.body].concat()
    }
}

/// A response, read to its end.
#[derive(Clone, Debug)]
pub struct Response {
    /// Compares with a plain number: `assert_eq!(response.status, 429)`.
    pub status: StatusCode,
    /// Every header.
    pub headers: HeaderMap,
    /// The body.
    pub body: Bytes,
    /// From the first byte sent to the last received. Connecting is not included.
    pub latency: Duration,
}

impl Response {
    /// The first value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().expect("the header is ASCII"))
    }

    /// A header that must be there and hold a whole number, such as `retry-after`.
    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        match self.header(name).map(str::parse) {
            Some(Ok(number)) => number,
            _ => panic!("no number in header {name} of {self:?}"),
        }
    }

    /// The body as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The body as JSON. Panics if it is not.
    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_slice(&self.body) {
            Ok(value) => value,
            Err(error) => panic!("the body is not JSON ({error}): {self:?}"),
        }
    }
}

/// How many of the responses have this status.
pub fn count_status(responses: &[Response], status: u16) -> usize {
    responses.iter().filter(|response| response.status == status).count()
}
