//! What the targets share: a request through the real layer.

use std::convert::Infallible;
use std::sync::LazyLock;

use http::{Request, Response, Uri};
use tokio::runtime::Runtime;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Decision, Limiter, Policy};

/// More than any run can use up.
pub const PLENTY: &str = "1000000m/second";

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap());

/// A limiter on the memory store, with no audit.
pub fn limiter(policy: Policy) -> Limiter {
    Limiter::builder(policy).without_audit().build().unwrap()
}

/// One limiter for a target that changes its policy with each input.
pub static RELOADED: LazyLock<Limiter> =
    LazyLock::new(|| limiter(Policy::from_yaml("rules: {name: a, limit: 1/s}").unwrap()));

/// What the layer decides for the request.
pub fn decide(limiter: &Limiter, request: Request<()>) -> Decision {
    let handler = service_fn(async |request: Request<()>| {
        let mut response = Response::new(());
        *response.extensions_mut() = request.into_parts().0.extensions;
        Ok::<_, Infallible>(response)
    });
    let Ok(mut response) = RUNTIME.block_on(limiter.layer().layer(handler).oneshot(request));
    assert!(matches!(response.status().as_u16(), 200 | 429), "{response:?}");
    response.extensions_mut().remove().unwrap_or_default()
}

/// The subject that the rule counted, if it did.
pub fn subject<'a>(decision: &'a Decision, rule: &str) -> Option<&'a str> {
    decision.limits().find(|limit| limit.rule() == rule).map(|limit| limit.subject())
}

/// A request, if a server would take the text for a path.
pub fn request(method: &str, path: &str) -> Option<Request<()>> {
    let uri = path.parse::<Uri>().ok().filter(|uri| path.starts_with('/') && uri.path() == path)?;
    Request::builder().method(method).uri(uri).body(()).ok()
}
