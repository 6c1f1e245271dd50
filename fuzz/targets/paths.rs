//! Wherever Axum's router sends a path, as it is or with its slashes trimmed, that route's rule
//! has been charged, under the parameter that its handler gets.

#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use percent_encoding::percent_decode_str;
use tower_weir::policy::{KeyPart, OnMissing, Rule};
use tower_weir::{Limiter, Policy};
use weir_fuzz::{PLENTY, decide, limiter, request, subject};

/// Each has a rule named after it. The rule `guard` matches everything but those from `/x` on.
const ROUTES: [&str; 9] = [
    "/",
    "/a",
    "/a/{id}",
    "/a/{id}/b",
    "/b/{*rest}",
    "/v{id}/a",
    "/{id}/c/{*rest}",
    "/x",
    "/x/{id}/a",
];

static LIMITER: LazyLock<Limiter> = LazyLock::new(|| {
    let rule = |name: &str| Rule::new(name).limit(PLENTY);
    let mut policy = Policy::builder();
    let mut guard = rule("guard").matches("*");
    let mut by_id = rule("by-id").key([KeyPart::Param("id".into())]).on_missing(OnMissing::Skip);
    for (index, route) in ROUTES.iter().enumerate() {
        policy = policy.rule(rule(&index.to_string()).matches(route));
        if route.starts_with("/x") {
            guard = guard.except(route);
        }
        if route.contains("{id}") {
            by_id = by_id.matches(route);
        }
    }
    limiter(policy.rule(guard).rule(by_id).build().unwrap())
});

static ROUTER: LazyLock<matchit::Router<usize>> = LazyLock::new(|| {
    let mut router = matchit::Router::new();
    (0..).zip(ROUTES).for_each(|(index, route)| router.insert(route, index).unwrap());
    router
});

fuzz_target!(|text: &str| {
    let path = format!("/{text}");
    let Some(request) = request("GET", &path) else { return };
    let decision = decide(&LIMITER, request);
    if !decision.is_allowed() {
        // Only a path that has other spellings can leave its parameter in doubt.
        assert!(["//", "/.", "%"].iter().any(|mark| path.contains(mark)) || path.ends_with('/'));
        return;
    }
    for routed in [path.clone(), format!("/{}", path.trim_matches('/'))] {
        let found = ROUTER.at(&routed).ok();
        let is_exempt = found.as_ref().is_some_and(|found| ROUTES[*found.value].starts_with("/x"));
        assert!(is_exempt || subject(&decision, "guard").is_some(), "{routed} is not guarded");
        let Some(found) = found else { continue };
        assert!(subject(&decision, &found.value.to_string()).is_some(), "{routed} is not charged");

        let id = percent_decode_str(found.params.get("id").unwrap_or_default()).decode_utf8_lossy();
        // Longer ones and digits can be other spellings of a number or a UUID.
        if (1..32).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphabetic()) {
            assert_eq!(subject(&decision, "by-id"), Some(&*format!("param:id={id}")), "{routed}");
        }
    }
});
