//! A request, less its body.

use std::net::SocketAddr;

use http::request::Parts;
use http::{Extensions, HeaderMap, Method, Request, Uri};

/// What the limiter and its hooks see of a request. Get one from a `&Request` or `&Parts`.
#[derive(Clone, Copy)]
pub struct RequestHead<'a> {
    method: &'a Method,
    uri: &'a Uri,
    headers: &'a HeaderMap,
    extensions: &'a Extensions,
}

impl<'a> RequestHead<'a> {
    #[inline]
    fn new(
        method: &'a Method,
        uri: &'a Uri,
        headers: &'a HeaderMap,
        extensions: &'a Extensions,
    ) -> Self {
        // Outside a nested router the URI is whole, and has any rewriting that came since a router
        // recorded the original.
        #[cfg(feature = "axum")]
        let uri = extensions
            .get::<axum::extract::NestedPath>()
            .and_then(|_| extensions.get::<axum::extract::OriginalUri>())
            .map_or(uri, |original| &original.0);
        Self { method, uri, headers, extensions }
    }

    /// The method.
    #[inline]
    pub fn method(&self) -> &'a Method {
        self.method
    }

    /// The URI, with its full path even inside a nested router.
    #[inline]
    pub fn uri(&self) -> &'a Uri {
        self.uri
    }

    /// The headers.
    #[inline]
    pub fn headers(&self) -> &'a HeaderMap {
        self.headers
    }

    /// The extensions, where earlier layers leave what they found.
    #[inline]
    pub fn extensions(&self) -> &'a Extensions {
        self.extensions
    }

    #[inline]
    pub(crate) fn path(&self) -> &'a str {
        self.uri.path()
    }

    /// The method that rules go by. HTTP/2 opens a WebSocket with `CONNECT` where HTTP/1 has `GET`,
    /// and only such a `CONNECT` has a path.
    #[inline]
    pub(crate) fn routed_method(&self) -> &'a Method {
        let is_web_socket = self.method == Method::CONNECT && self.path().starts_with('/');
        if is_web_socket { &Method::GET } else { self.method }
    }

    /// The first value of a header, if it is text.
    pub(crate) fn header(&self, name: impl http::header::AsHeaderName) -> Option<&'a str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Axum's template for the route, where the layer runs after routing.
    pub(crate) fn route(&self) -> Option<&'a str> {
        #[cfg(feature = "axum")]
        if let Some(route) = self.extensions.get::<axum::extract::MatchedPath>() {
            return Some(route.as_str());
        }
        None
    }

    /// The other end of the connection, wherever the server keeps it.
    #[inline]
    pub(crate) fn peer(&self) -> Option<&'a SocketAddr> {
        #[cfg(feature = "axum")]
        {
            use axum::extract::connect_info::{ConnectInfo, MockConnectInfo};
            if let Some(ConnectInfo(peer)) = self.extensions.get() {
                return Some(peer);
            }
            if let Some(MockConnectInfo(peer)) = self.extensions.get() {
                return Some(peer);
            }
        }
        #[cfg(feature = "tonic")]
        if let Some(tonic::transport::server::TcpConnectInfo { remote_addr: Some(peer), .. }) =
            self.extensions.get()
        {
            return Some(peer);
        }
        self.extensions.get()
    }
}

impl<'a, B> From<&'a Request<B>> for RequestHead<'a> {
    #[inline]
    fn from(request: &'a Request<B>) -> Self {
        Self::new(request.method(), request.uri(), request.headers(), request.extensions())
    }
}

impl<'a> From<&'a Parts> for RequestHead<'a> {
    #[inline]
    fn from(parts: &'a Parts) -> Self {
        Self::new(&parts.method, &parts.uri, &parts.headers, &parts.extensions)
    }
}

/// Leaves out the query and headers, which can hold secrets.
impl std::fmt::Debug for RequestHead<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RequestHead")
            .field("method", self.method)
            .field("path", &self.path())
            .finish_non_exhaustive()
    }
}
