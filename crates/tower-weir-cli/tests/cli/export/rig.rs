//! A limiter and an nginx, each on a clock that moves only when a test moves it.

use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use axum::body::Body;
use axum::extract::ConnectInfo;
use axum::{Router, routing::any};
use serde_json::{Value, json};
use tower::ServiceExt;
use tower_weir::store::FakeClock;
use tower_weir::{Claims, Limiter, MemoryStore, Policy};
use weir_tests::{Client, Port, Process, Request, program, run};

use crate::support::{Folder, Ran, rename_over};

/// A policy of one floor keyed by address, with these other fields.
pub(super) fn floor(fields: &str) -> String {
    format!("rules: [{{name: wall, floor: true, key: ip, {fields}}}]\n")
}

pub(super) fn export(words: &str, policy: &str) -> Ran {
    Folder::with_policy(policy).run(&format!("export {words} --policy limits.yml"))
}

/// The real layer, before a handler that answers 200.
pub(super) struct App {
    router: Router,
    pub(super) clock: FakeClock,
}

impl App {
    pub(super) fn new(policy: &str) -> Self {
        let clock = FakeClock::new();
        let limiter = Limiter::builder(Policy::from_yaml(policy).unwrap())
            .store(MemoryStore::builder().clock(clock.clone()).build())
            .clock(clock.clone())
            .without_audit()
            .build()
            .unwrap();
        Self { router: Router::new().fallback(any(async || "")).layer(limiter.axum_layer()), clock }
    }

    pub(super) async fn admits(&self, method: &str, path: &str, tier: &str) -> bool {
        let request = http::Request::builder()
            .method(method)
            .uri(path)
            .extension(ConnectInfo(SocketAddr::from(([203, 0, 113, 7], 1))))
            .extension(Claims::new(json!({"sub": "ann", "tier": tier})));
        let response = self.router.clone().oneshot(request.body(Body::empty()).unwrap()).await;
        let status = response.unwrap().status().as_u16();
        assert!(matches!(status, 200 | 429), "{status}");
        status == 200
    }
}

/// A policy, and the milliseconds at which it admits each request of a caller who takes all it can.
pub(super) struct Traffic {
    pub(super) policy: String,
    pub(super) admitted: Vec<u64>,
}

/// For each kind of limit, its fields and the period in seconds around which to press it.
const LIMITS: [(&str, u64); 15] = [
    ("limit: 20/minute, algorithm: fixed", 60),
    ("limit: 20/minute, algorithm: calendar", 60),
    ("limit: 20/minute, algorithm: sliding", 60),
    ("limit: 20/minute, algorithm: token-bucket", 60),
    ("limit: {limit: 5/minute, algorithm: token-bucket, burst: 40}", 60),
    ("limit: {limit: 40/minute, algorithm: token-bucket, burst: 1}", 60),
    ("limit: 30/second", 1),
    ("limit: 7/13s", 13),
    ("limit: 10/15m", 900),
    ("limit: 3/day", 43_200),
    ("limit: 100/minute, cost: 7", 60),
    ("limit: 100/minute, cost: 7, algorithm: token-bucket", 60),
    ("limit: [8/second, 30/minute]", 60),
    ("limit: 5/minute, tiers: {gold: 30/minute}", 60),
    // The tiers have counters of their own, and one address can use both.
    ("limit: 20/minute, tiers: {gold: [20/2m, 50/hour]}", 120),
];

pub(super) async fn greediest_traffic() -> Vec<Traffic> {
    let mut all = Vec::new();
    for (fields, seconds) in LIMITS {
        let policy = floor(&format!("match: '*', {fields}"));
        let (app, period, mut now) = (App::new(&policy), seconds * 1_000, 0);
        // One request opens the window, so that the rest can come in its last moment.
        assert!(app.admits("GET", "/", "gold").await);
        let mut admitted = vec![0];
        for time in [period - 1].into_iter().chain((4..=16).map(|quarter| quarter * period / 4)) {
            app.clock.advance(Duration::from_millis(time - now));
            now = time;
            for tier in ["none", "gold"] {
                while app.admits("GET", "/", tier).await {
                    admitted.push(now);
                }
            }
        }
        assert!(admitted.len() > 5, "{fields}: {admitted:?}");
        all.push(Traffic { policy, admitted });
    }
    all
}

/// An nginx with a snippet in its `http {}`. It takes the caller's address from `X-Caller`.
pub(super) struct Nginx {
    process: Process,
    port: Port,
    folder: Folder,
}

impl Nginx {
    pub(super) fn of(policy: &str) -> Self {
        Self::start(&export("nginx", policy).ok(), "")
    }

    pub(super) fn start(snippet: &str, locations: &str) -> Self {
        let (port, folder) = (Port::reserve(), Folder::new());
        folder.write("weir.conf", snippet);
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr warn; events {{}}
            # nginx drops every other variable, and libfaketime goes on reading these.
            env FAKETIME_TIMESTAMP_FILE; env FAKETIME_NO_CACHE; env FAKETIME_DONT_FAKE_MONOTONIC;
            env FAKETIME_SHARED;
            http {{
                client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi;
                uwsgi_temp_path uwsgi; scgi_temp_path scgi; access_log off;
                limit_req_log_level info;
                set_real_ip_from 127.0.0.1; real_ip_header X-Caller;
                include weir.conf;
                # A `return` would answer before the limits are asked.
                server {{ listen {}; location / {{ empty_gif; }} {locations} }}
            }}",
            port.addr()
        );
        let mut command = program("nginx");
        command.args(["-e", "stderr", "-p"]).arg(folder.path(""));
        command.arg("-c").arg(folder.write("nginx.conf", config));
        if cfg!(target_os = "macos") {
            let faketime = std::fs::canonicalize(program("faketime").get_program()).unwrap();
            let library = faketime.with_file_name("../lib/faketime/libfaketime.1.dylib");
            command.env("DYLD_INSERT_LIBRARIES", library).env("DYLD_FORCE_FLAT_NAMESPACE", "1");
        } else {
            let library = run(program("faketime").args(["-f", "+0", "printenv", "LD_PRELOAD"]));
            command.env("LD_PRELOAD", library.trim());
        }
        command.env("FAKETIME_TIMESTAMP_FILE", folder.write("clock", clock_text(0)));
        command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "0");
        let process = Process::spawn(command.env("TZ", "UTC"));
        process.wait_until("listens", || TcpStream::connect(port.addr()).is_ok());
        assert_eq!(process.stderr(), "", "nginx has no warning");
        Self { process, port, folder }
    }

    pub(super) fn set_clock(&self, milliseconds: u64) {
        rename_over(&self.folder.path("clock"), clock_text(milliseconds));
    }

    pub(super) fn client(&self) -> Client {
        Client::new(self.port.addr())
    }

    /// Sends a request so many times at one instant, and counts those that are not refused.
    pub(super) async fn passes(&self, caller: &str, request: &Request, times: usize) -> usize {
        let request =
            request.clone().header("X-Caller", caller.parse::<IpAddr>().unwrap().to_string());
        let responses = self.client().flood(times, 1, |_| request.clone()).await;
        let statuses: Vec<_> = responses.iter().map(|response| response.status.as_u16()).collect();
        // `empty_gif` answers 405 to all but GET and HEAD.
        assert!(
            statuses.iter().all(|it| matches!(it, 200 | 405 | 429)),
            "{request:?}: {statuses:?}"
        );
        statuses.iter().filter(|status| **status != 429).count()
    }
}

impl Drop for Nginx {
    /// An orderly end lets libfaketime remove its shared memory.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.process.terminate();
        }
    }
}

/// A time with no `@` or sign stands still. The half keeps libfaketime's floats from rounding down.
fn clock_text(milliseconds: u64) -> String {
    let time = jiff::Timestamp::from_second(1_772_366_400 + milliseconds as i64 / 1_000).unwrap();
    format!("{}.{:03}5\n", time.strftime("%Y-%m-%d %H:%M:%S"), milliseconds % 1_000)
}

/// A floor that admits nothing, so that it refuses a request exactly if it counts it.
pub(super) fn closed_routes() -> String {
    let rule: Value = json!({
        "name": "a.b:c-d", "floor": true, "key": "ip", "limit": "0/minute",
        "match": [
            "GET /search", "POST /login/", "/", "/api/{*rest}", "/users/{id}/posts", "DELETE *",
            "/v{n}/list", "/files/{name}.json", "/caf%C3%A9", "/naïve", "/a%2Fb",
            "/q\";}}$uri'\\d(x|y)+^[a]{{2}}",
        ],
        "except": ["GET /api/health", "/api/hooks/{*rest}", "/api/a%20b", "/api/x;y$z"],
    });
    json!({"rules": [rule]}).to_string()
}

/// Requests that [`closed_routes`] counts as they are sent, but for their slashes.
pub(super) const COUNTED: [&str; 20] = [
    "GET /search",
    "HEAD /search",
    "GET /search?q=%2F",
    "GET //search/",
    "POST /login",
    "POST /login/",
    "PUT /",
    "GET /api/a/b",
    "GET /api/a%2Fb",
    "GET /api/hooks%2Fa",
    "POST /api/health",
    "GET /api/Health",
    "GET /users/7/posts",
    "GET /users/a%2fb/posts",
    "DELETE /anything",
    "GET /v2/list",
    "GET /v/list",
    "GET /files/a.json",
    "GET /caf%C3%A9",
    "GET /a%2Fb",
];

/// Requests that it counts once they are decoded or their dots are resolved.
pub(super) const COUNTED_WHEN_TIDIED: [&str; 6] = [
    "GET /%73earch",
    "GET /x/../search",
    "GET /caf%c3%a9",
    "GET /na%C3%AFve",
    "GET /api/hooks/../admin%0A",
    "GET /q%22;%7D$uri'%5Cd(x%7Cy)+%5E%5Ba%5D%7B2%7D",
];

pub(super) const NOT_COUNTED: [&str; 21] = [
    "POST /search",
    "GET /Search",
    "GET /searches",
    "GET /x/search",
    "GET /search%0A",
    "GET /search%3Fq",
    "GET /%2573earch",
    "GET /other?/search",
    "GET /login",
    "GET /api",
    "GET /api/",
    "GET /api/health",
    "HEAD /api/health?x",
    "POST /api/hooks/a/b",
    "GET /api/a%20b",
    "GET /api/x;y$z",
    "GET /users/7/8/posts",
    "GET /users%2F7/posts",
    "GET /files/axjson",
    "GET /a/b",
    "GET /q%22;%7D$uri'1xaa",
];
