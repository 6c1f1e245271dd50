//! Random spellings of paths against a real router: whatever reaches a handler has been charged
//! to that handler's rule, and to the counter of the parameter that the handler gets.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;

use axum::body::Body;
use axum::extract::{Extension, Path, Request};
use axum::response::{IntoResponse, Response};
use axum::{Router, routing};
use tower::util::BoxCloneService;
use tower::{Layer, Service, ServiceExt};
use tower_http::normalize_path::NormalizePathLayer;
use tower_weir::policy::{KeyPart, OnMissing, Rule};
use tower_weir::{Decision, Limiter, Policy};

use crate::support::Stage;

/// Each has a rule of its own. The rule `guard` matches everything but the last three.
const ROUTES: [&str; 13] = [
    "/",
    "/login",
    "/account/",
    "/users/{id}",
    "/users/{id}/posts",
    "/files/{*rest}",
    "/v{id}/ping",
    "/{id}/docs/{*rest}",
    "/shop/cart/{id}",
    "/hooks/{*rest}",
    "/health",
    "/status/",
    "/public/{id}/logo",
];
const GUARDED: usize = 10;

/// What a handler was given.
#[derive(Clone, Debug)]
struct Reached {
    /// In `ROUTES`, or `None` for the fallback.
    route: Option<usize>,
    id: Option<String>,
    subjects: HashMap<String, String>,
}

/// The routes of an app that leaves paths alone, trims their last slash, or appends one.
#[derive(Clone, Copy)]
enum Slash {
    AsWritten,
    Trimmed,
    Appended,
}

impl Slash {
    fn routes(self) -> [String; 13] {
        ROUTES.map(|path| match self {
            Self::Trimmed if path != "/" => path.trim_end_matches('/').to_owned(),
            Self::Appended if !path.ends_with('/') && !path.contains('*') => format!("{path}/"),
            _ => path.to_owned(),
        })
    }
}

async fn limiter(slash: Slash) -> Limiter {
    let routes = slash.routes();
    let rule = |name: &str| Rule::new(name).limit("1m/minute");
    let guard =
        routes[GUARDED..].iter().fold(rule("guard").matches("*"), |rule, path| rule.except(path));
    // `skip` is the setting under which a parameter that is misread costs nothing at all.
    let by_id = rule("by-id").key([KeyPart::Param("id".into())]).on_missing(OnMissing::Skip);
    let by_id = routes
        .iter()
        .filter(|path| path.contains("{id}"))
        .fold(by_id, |rule, path| rule.matches(path));
    let policy = routes
        .iter()
        .enumerate()
        .fold(Policy::builder().rule(guard).rule(by_id), |policy, (index, path)| {
            policy.rule(rule(&format!("route{index}")).matches(path))
        });
    Stage::memory().builder(&policy.build().unwrap()).await.without_audit().build().unwrap()
}

fn router(slash: Slash) -> Router {
    let handler = |route: Option<usize>| {
        routing::any(
            move |Path(mut params): Path<HashMap<String, String>>,
                  decision: Option<Extension<Decision>>| async move {
                let limits = decision.iter().flat_map(|decision| decision.limits());
                let subjects = limits.map(|limit| (limit.rule().into(), limit.subject().into()));
                Extension(Reached { route, id: params.remove("id"), subjects: subjects.collect() })
            },
        )
    };
    let router = slash.routes().iter().enumerate().fold(Router::new(), |router, (index, path)| {
        match path.strip_prefix("/shop") {
            Some(rest) => {
                router.nest_service("/shop", Router::new().route(rest, handler(Some(index))))
            }
            None => router.route(path, handler(Some(index))),
        }
    });
    router.fallback_service(handler(None))
}

fn spelling(random: &mut fastrand::Rng) -> String {
    let route = |random: &mut fastrand::Rng| {
        ROUTES[random.usize(..ROUTES.len())]
            .replace("{id}", ["7", "007", "ann", "docs", ""][random.usize(..5)])
            .replace("{*rest}", ["a", "a/b", "docs/a", "login"][random.usize(..4)])
    };
    let mut path = route(random);
    for _ in 0..random.usize(..4) {
        let slashes: Vec<_> = path.match_indices('/').map(|(at, _)| at).collect();
        let (slash, at) = (slashes[random.usize(..slashes.len())], random.usize(..path.len()));
        match random.u8(..10) {
            0 => path.insert(0, '/'),
            1 => path.push('/'),
            2 => path.insert(slash, '/'),
            3 => path.insert_str(slash, ["/.", "/x/..", "/%2e", "/x/%2E%2e"][random.usize(..4)]),
            4 if at > 0 => path.replace_range(at..=at, &format!("%{:02x}", path.as_bytes()[at])),
            5 => path = format!("{path}/../../..{}", route(random)),
            6 => path.push_str([";x", "%00", "%", "%2f", "%20", "."][random.usize(..6)]),
            7 if slash > 0 => path.truncate(slash),
            8 => path = format!("/{}", path.trim_matches('/')),
            _ => {}
        }
    }
    path
}

type App = BoxCloneService<Request, Response, Infallible>;

fn boxed<S>(service: S) -> App
where
    S: Service<Request, Response: IntoResponse, Error = Infallible, Future: Send>,
    S: Clone + Send + 'static,
{
    BoxCloneService::new(service.map_response(IntoResponse::into_response))
}

async fn holds(app: App) {
    let (mut random, mut reached) = (fastrand::Rng::with_seed(7), BTreeMap::new());
    let mut exempted = 0;
    for _ in 0..4_000 {
        let path = spelling(&mut random);
        let request = Request::builder().uri(&path).body(Body::empty()).unwrap();
        let response = app.clone().oneshot(request).await.unwrap();
        let Some(seen) = response.extensions().get::<Reached>() else {
            assert!(matches!(response.status().as_u16(), 400 | 404 | 429), "{path}: {response:?}");
            continue;
        };
        *reached.entry(seen.route).or_insert(0) += 1;
        exempted += usize::from(!seen.subjects.contains_key("guard"));
        if let Some(route) = seen.route {
            assert!(seen.subjects.contains_key(&format!("route{route}")), "{path}: {seen:?}");
        }
        if seen.route.is_none_or(|route| route < GUARDED) {
            assert!(seen.subjects.contains_key("guard"), "{path}: {seen:?}");
        }
        let is_plain =
            |id: &&str| !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_alphanumeric());
        if let Some(id) = seen.id.as_deref().filter(is_plain) {
            let id = id.parse::<u64>().map_or(id.to_owned(), |number| number.to_string());
            assert_eq!(seen.subjects.get("by-id"), Some(&format!("param:id={id}")), "{path}");
        }
    }
    assert_eq!(reached.len(), ROUTES.len() + 1, "some handler never ran: {reached:?}");
    assert!(reached.values().all(|count| *count >= 50), "{reached:?}");
    assert!(exempted >= 100, "only {exempted} requests were exempt");
}

#[tokio::test]
async fn with_the_layer_on_the_router() {
    let layer = limiter(Slash::AsWritten).await.layer();
    holds(boxed(router(Slash::AsWritten).layer(layer))).await;
}

#[tokio::test]
async fn with_the_layer_around_the_router() {
    let layer = limiter(Slash::AsWritten).await.layer();
    holds(boxed(layer.layer(router(Slash::AsWritten)))).await;
}

#[tokio::test]
async fn with_slashes_trimmed_behind_the_layer() {
    let normalised = NormalizePathLayer::trim_trailing_slash().layer(router(Slash::Trimmed));
    holds(boxed(limiter(Slash::Trimmed).await.layer().layer(normalised))).await;
}

#[tokio::test]
async fn with_a_slash_appended_behind_the_layer() {
    let normalised = NormalizePathLayer::append_trailing_slash().layer(router(Slash::Appended));
    holds(boxed(limiter(Slash::Appended).await.layer().layer(normalised))).await;
}

#[tokio::test]
async fn with_slashes_trimmed_between_an_outer_router_and_the_layer() {
    let inner = router(Slash::Trimmed).layer(limiter(Slash::Trimmed).await.layer());
    let normalised = NormalizePathLayer::trim_trailing_slash().layer(inner);
    holds(boxed(Router::new().fallback_service(normalised))).await;
}
