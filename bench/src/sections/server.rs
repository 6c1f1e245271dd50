//! A whole Axum server on Redis, in a process of its own, under wrk.

use std::net::SocketAddr;
use std::process::Command;

use axum::Router;
use axum::routing::get;
use tower_weir::RedisStore;
use weir_bench::report::{Samples, interleave, row};
use weir_bench::services::{SUBJECTS, limiter, one_rule};
use weir_tests::{Process, Redis, program, run};

use super::redis::TWO_LIMITS;

/// The argument that makes this program the server.
pub const SERVE: &str = "--serve";

/// wrk cannot be told a rate, so each connection pauses this long on average between requests.
const PAUSE_MS: f64 = 20.0;

pub fn serve(redis_url: Option<&str>) -> ! {
    tokio::runtime::Runtime::new().expect("a runtime").block_on(async {
        let mut app = Router::new().route("/search", get(async || "results"));
        if let Some(url) = redis_url {
            let store = RedisStore::connect(url).await.expect("a URL");
            app = app.layer(
                limiter(&one_rule("ietf, legacy", TWO_LIMITS))
                    .store(store)
                    .build()
                    .expect("a limiter")
                    .layer(),
            );
        }
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.expect("a port");
        println!("http://{}/search", listener.local_addr().expect("an address"));
        axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>())
            .await
            .expect("a server");
    });
    unreachable!("the server runs until it is killed")
}

fn start(redis_url: Option<&str>) -> (Process, String) {
    let server = Process::spawn(
        Command::new(std::env::current_exe().expect("this program")).arg(SERVE).args(redis_url),
    );
    let url = server.wait_until("the server's address", || {
        server.stdout().strip_suffix('\n').map(str::to_owned)
    });
    (server, url)
}

/// Requests a second, and the 99th percentile of their latency in milliseconds.
fn wrk(url: &str, connections: usize, paced: bool) -> [f64; 2] {
    let pause = if paced {
        format!("function delay() return math.random(1, {}) end", 2.0 * PAUSE_MS - 1.0)
    } else {
        String::new()
    };
    let script = tempfile::NamedTempFile::new().expect("a file");
    let source = format!(
        "local all, n = {{}}, 0
         function init() for i = 1, {SUBJECTS} do
           all[i] = wrk.format(nil, nil, {{Host = 'bench', ['X-Forwarded-For'] = '198.18.' .. math.floor(i / 256) .. '.' .. i % 256}})
         end end
         function request() n = n % {SUBJECTS} + 1 return all[n] end
         {pause}
         function done(summary, latency)
           local e = summary.errors
           print(summary.requests * 1e6 / summary.duration, latency:percentile(99) / 1000, e.connect + e.read + e.write + e.status + e.timeout)
         end"
    );
    std::fs::write(&script, source).expect("a written script");
    let output = run(program("wrk")
        .args(["-t1", "-d3s", "-c", &connections.to_string(), "-s"])
        .arg(script.path())
        .arg(url));
    let figures: Vec<f64> = output
        .lines()
        .last()
        .into_iter()
        .flat_map(str::split_whitespace)
        .flat_map(str::parse)
        .collect();
    assert!(matches!(figures[..], [_, _, 0.0]), "wrk saw errors:\n{output}");
    [figures[0], figures[1]]
}

pub fn under_wrk() {
    let redis = Redis::start();
    let ((_bare, bare_url), (_limited, limited_url)) = (start(None), start(Some(redis.url())));
    let column =
        |runs: &[[f64; 2]], index: usize| runs.iter().map(|run| run[index]).collect::<Samples>();

    let [bare, limited] =
        interleave(3, [&mut || wrk(&bare_url, 256, false), &mut || wrk(&limited_url, 256, false)]);
    let (capacity, bare_capacity) = (column(&limited, 0), column(&bare, 0));
    let detail = format!(
        "{:.0}k a second against {:.0}k",
        capacity.median() / 1e3,
        bare_capacity.median() / 1e3
    );
    row(
        "Whole server on Redis under wrk: capacity",
        &capacity.over(&bare_capacity),
        "x the bare server",
        detail,
    );

    let connections = (capacity.median() / 2.0 * (PAUSE_MS + 1.0) / 1e3).ceil() as usize;
    let [bare, limited] = interleave(
        5,
        [&mut || wrk(&bare_url, connections, true), &mut || wrk(&limited_url, connections, true)],
    );
    let share = 100.0 * column(&limited, 0).median() / capacity.median();
    let detail = format!(
        "p99 {:.2} ms against {:.2} ms, at {share:.0}% of capacity",
        column(&limited, 1).median(),
        column(&bare, 1).median()
    );
    row(
        "The same at half capacity: p99 latency added",
        &column(&limited, 1).less(&column(&bare, 1)),
        "ms",
        detail,
    );
}
