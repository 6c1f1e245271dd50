//! Two processes of the README's program, behind a real proxy and on twemproxy over three servers.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;
use weir_tests::{
    Caddy, Client, Nginx, Process, Request, Response, Signer, Traefik, Twemproxy, count_status,
    eventually,
};

const SECRET: &str = "a-secret-for-these-tests-alone-and-long-enough";
/// The README's limits, for a basic user's searches in a minute and for an address's logins.
const SEARCHES: usize = 10;
const LOGINS: usize = 5;

struct Deployment {
    apps: [Process; 2],
    redis: Twemproxy,
    _dir: TempDir,
}

impl Deployment {
    fn start() -> Self {
        let (redis, dir) = (Twemproxy::start(3), tempfile::tempdir().unwrap());
        // The README's policy, with a deadline that no busy machine reaches.
        let policy = concat!(
            include_str!(concat!(env!("OUT_DIR"), "/limits.yml")),
            "\nstore_timeout: 20s\n"
        );
        std::fs::write(dir.path().join("limits.yml"), policy).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_readme-program"));
        command.envs([("JWT_SECRET", SECRET), ("REDIS_URL", redis.url()), ("NO_COLOR", "1")]);
        // This workspace turns on `env-filter`, under which only errors are logged by default.
        command.env("RUST_LOG", "info").current_dir(&dir);
        Self { apps: [(); 2].map(|()| Process::spawn(&mut command)), redis, _dir: dir }
    }

    fn addrs(&self) -> [SocketAddr; 2] {
        self.apps.each_ref().map(|app| {
            app.wait_until("prints its address", || {
                app.stdout().split_once("listening on http://")?.1.split_once('\n')?.0.parse().ok()
            })
        })
    }

    fn log(&self) -> Vec<String> {
        let text: String = self.apps.iter().map(Process::stdout).collect();
        text.lines().filter(|line| !line.starts_with("listening on")).map(str::to_owned).collect()
    }

    /// How many denials of this subject the audit events stand for.
    fn audited(&self, subject: &str) -> usize {
        let is_its_denial = |line: &&String| {
            line.contains(r#"event="RATE_LIMIT_DENIED""#)
                && line.contains(&format!("subject={subject:?}"))
        };
        let count =
            |line: &String| line.split_once(" count=")?.1.split(' ').next()?.parse::<usize>().ok();
        self.log().iter().filter(is_its_denial).map(|line| count(line).expect("a count")).sum()
    }

    #[track_caller]
    fn assert_exact(&self, subject: &str, limit: usize, responses: &[Response]) {
        let refused = responses.len() - limit;
        assert_eq!(
            [200, 429].map(|status| count_status(responses, status)),
            [limit, refused],
            "{subject}"
        );
        for refusal in responses.iter().filter(|response| response.status == 429) {
            let body = refusal.json();
            assert_eq!(body["error_code"], "E-429-RATE-LIMIT");
            assert_eq!(body["details"]["max"], limit);
            assert_eq!(body["details"]["retry_after"], refusal.number("retry-after"));
        }
        eventually("every refusal is audited", || self.audited(subject) >= refused);
        assert_eq!(self.audited(subject), refused);
    }

    async fn admits_exactly_its_limits(&self, proxy: SocketAddr) {
        let (client, signer) = (Client::new(proxy), Signer::hs256(SECRET));
        let users: Vec<_> =
            (1..=40_u64).map(|n| format!("{:x}", n.wrapping_mul(0x9e37_79b9_7f4a_7c15))).collect();
        let tokens: Vec<_> = users.iter().map(|user| signer.token(json!({"sub": user}))).collect();
        let search = |n: usize| Request::get("/search").bearer(&tokens[n % users.len()]);
        let (searches, logins) = tokio::join!(
            client.flood(30 * users.len(), 48, search),
            client.flood(100, 16, |_| Request::post("/login").json(&json!({"user": "someone"}))),
        );
        self.assert_exact("ip:127.0.0.1", LOGINS, &logins);
        for (n, user) in users.iter().enumerate() {
            let own: Vec<_> = searches.iter().skip(n).step_by(users.len()).cloned().collect();
            self.assert_exact(&format!("user:{user}"), SEARCHES, &own);
        }
        assert!(self.redis.servers().iter().all(|server| !server.keys().is_empty()));
        assert!(self.apps.iter().all(|app| app.stdout().contains("RATE_LIMIT_DENIED")));
        let log = self.log();
        assert_eq!(log.iter().find(|line| !line.contains("RATE_LIMIT_")), None);
    }

    async fn refuses_twenty_uploads_with_twenty_429s(&self, proxy: SocketAddr) {
        let client = Client::new(proxy);
        let mut responses = client.flood(LOGINS, 1, |_| Request::post("/login")).await;
        for _ in 0..20 {
            responses.push(client.send(Request::post("/login").body(vec![b'x'; 1 << 20])).await);
        }
        self.assert_exact("ip:127.0.0.1", LOGINS, &responses);
    }
}

macro_rules! behind {
    ($($name:ident: $proxy:ident),*) => {$(
        mod $name {
            use super::*;

            #[tokio::test]
            async fn it_admits_exactly_its_limits_under_load_and_audits_every_refusal() {
                let deployment = Deployment::start();
                let proxy = $proxy::start(&deployment.addrs());
                deployment.admits_exactly_its_limits(proxy.addr()).await;
            }

            #[tokio::test]
            async fn twenty_refused_uploads_are_twenty_429s() {
                let deployment = Deployment::start();
                let proxy = $proxy::start(&deployment.addrs());
                deployment.refuses_twenty_uploads_with_twenty_429s(proxy.addr()).await;
            }
        }
    )*};
}

behind!(behind_nginx: Nginx, behind_traefik: Traefik, behind_caddy: Caddy);
