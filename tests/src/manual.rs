//! Makes a doctest of every Rust sample in the manual.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[doc = include_str!(concat!("../../", $path))]
        mod $name {}
    )*};
}

pages! {
    readme: "README.md",
    architecture: "docs/architecture.md",
    audit: "docs/audit.md",
    code: "docs/code.md",
    control: "docs/control.md",
    edge: "docs/edge.md",
    identity: "docs/identity.md",
    long_requests: "docs/long-requests.md",
    leases: "docs/leases.md",
    operating: "docs/operating.md",
    performance: "docs/performance.md",
    policy: "docs/policy.md",
    recipes: "docs/recipes.md",
    redis: "docs/redis.md",
    replay: "docs/replay.md",
    responses: "docs/responses.md",
    tower_governor: "docs/tower-governor.md",
}
