//! `weir override`, `block`, `lift` and `list`, beside a running app.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
use weir_tests::{Redis, Request, Twemproxy, Weir, count_status, weir_command, within_async};

use crate::schema::validator;
use crate::support::{Folder, Ran, audit_events, columns};

const POLICY: &str = "store_timeout: 20s
rules:
  - {name: api, match: /api, limit: 2/hour}
  - {name: item, match: '/items/{id}', key: [ip, 'param:id'], limit: 2/hour}
  - {name: login, match: /login, key: ip, limit: 0/hour, ban: {after: 1, within: 1m, for: 1h}}";

struct Operator {
    folder: Folder,
    url: String,
}

impl Operator {
    fn new(url: &str) -> Self {
        Self { folder: Folder::with_policy(POLICY), url: url.into() }
    }

    fn run_with(&self, words: &str, more: &[&str]) -> Ran {
        self.folder.run_with(&format!("{words} --policy limits.yml --redis {}", self.url), more)
    }

    fn run(&self, words: &str) -> Ran {
        self.run_with(words, &[])
    }

    /// Runs the last line of a command's output in a shell, and returns what that prints.
    fn undo(&self, printed: &str) -> String {
        let program = weir_command().get_program().to_owned();
        let script = format!("weir() {{ \"$WEIR\" \"$@\"; }}\n{}", printed.lines().last().unwrap());
        let mut shell = Command::new("bash");
        Ran::of(shell.args(["-c", &script]).env("WEIR", program).current_dir(self.folder.path("")))
            .ok()
    }

    fn listed(&self, list: &str, fields: &[&str]) -> Value {
        columns(&self.run("list --json").json()[list], fields)
    }
}

#[tokio::test]
async fn an_app_heeds_each_change_and_each_is_shown_and_audited() {
    let redis = Redis::start();
    let weir = Weir::builder().policy(POLICY).redis(redis.url());
    let (weir, operator) =
        (weir.args(["--audit-file", "audit"]).start(), Operator::new(redis.url()));
    let request = |path: &str| Request::get(path).forwarded_for("203.0.113.7");
    let get = async |path| weir.client().flood(1, 1, |_| request(path)).await.remove(0);
    let limit = Duration::from_secs(2);
    assert_eq!(count_status(&weir.client().flood(20, 1, |_| request("/api")).await, 200), 2);
    assert_eq!(get("/login").await.status, 429);

    let audited = "--audit-file changes";
    operator
        .run(&format!("override --rule api --ip 203.0.113.7 --limit 4/hour --for 1h {audited}"))
        .ok();
    within_async(limit, "it passes", async || get("/api").await.status == 200).await;
    operator.run(&format!("block --ip 203.0.113.0/24 --for 1h --reason flood {audited}")).ok();
    let is_banned = async || get("/items/7").await.text().contains(r#""limit_type":"ban""#);
    within_async(limit, "it is blocked", is_banned).await;

    assert_eq!(
        operator.listed("overrides", &["rule", "subject"]),
        json!([["api", "ip:203.0.113.7"]])
    );
    assert_eq!(
        operator.listed("blocks", &["subject", "reason"]),
        json!([["ip:203.0.113.0/24", "flood"]])
    );
    assert_eq!(operator.listed("bans", &["rule", "subject"]), json!([["login", "ip:203.0.113.7"]]));
    assert_eq!(operator.run("list").ok().lines().count(), 4);
    for shown in [
        operator.run("usage --ip 203.0.113.7 --rule api").ok(),
        operator.run("explain GET /api --peer 203.0.113.7").ok(),
    ] {
        assert!(shown.contains("ip:203.0.113.7 gets 4/hour under rule api until"), "{shown}");
        assert!(shown.contains("ip:203.0.113.0/24 is blocked until") && shown.contains("flood"));
    }
    assert!(operator.run("usage --ip 203.0.113.7 --rule api").ok().contains("3/4"));

    operator.run(&format!("lift --ip 203.0.113.0/24 {audited}")).ok();
    within_async(limit, "it passes again", async || get("/api").await.status == 200).await;
    weir.terminate();
    let (changes, denials) =
        (audit_events(&operator.folder.path("changes")), audit_events(&weir.dir().join("audit")));
    let names = Vec::from_iter(changes.iter().map(|event| event["event"].as_str().unwrap()));
    assert_eq!(names, ["RATE_LIMIT_OVERRIDE", "RATE_LIMIT_BLOCK", "RATE_LIMIT_LIFT"]);
    assert!(denials.iter().any(|event| event["control"] == changes[1]["control"]));
    let validate = validator("audit");
    changes.iter().chain(&denials).for_each(|event| validate(event).unwrap());
    let mut spoilt = changes[0].clone();
    spoilt["control"]["until"] = json!(7);
    assert!(validate(&spoilt).is_err());
    assert_eq!(operator.folder.run("top changes --json").json()["rules"], json!([]));
}

#[test]
fn the_printed_command_undoes_each_change_whatever_a_name_holds() {
    let redis = Redis::start();
    let operator = Operator::new(redis.url());
    let all = || {
        let fields = ["rule", "subject", "limits", "shadow", "reason"];
        [operator.listed("overrides", &fields), operator.listed("blocks", &fields)]
    };
    let odd = ["--user=-it's $HOME|%41\n\u{1b}[2J", "--reason", "a 'b' `c`"];
    for (words, more) in [
        ("block --for 1h", &odd[..]),
        ("override --rule api --limit 9/minute --burst 20 --for 1h", &odd),
        ("override --rule api --everyone --shadow --for 1h", &[]),
        ("override --rule api --user day --limit 5/24h --for 1h", &[]),
        ("override --rule api --user bucket --limit 5/second --burst 5 --for 1h", &[]),
        ("block --ip 2001:db8::1 --for 1h --audit-file changes", &[]),
        ("block --ip 2001:db8::1/128 --for 1h", &[]),
        ("override --rule item --part param:id=7 --limit 3/day --for 1d", &[]),
        ("override --rule item --ip 2001:db8::1 --part param:id=7 --limit unlimited --for 1d", &[]),
    ] {
        let before = all();
        let made = operator.run_with(words, more).ok();
        let after = all();
        assert!(after != before && !made.contains('\u{1b}'), "{made}");
        let lifted = operator.undo(&made);
        assert_eq!(all(), before, "{lifted}");
        operator.undo(&lifted);
        assert_eq!(all(), after, "{lifted}");
    }
    let before = all();
    operator.undo(&operator.run("override --rule api --everyone --limit 1/day --for 1m").ok());
    assert_eq!(all(), before);
    assert_eq!(audit_events(&operator.folder.path("changes")).len(), 3);
}

#[test]
fn a_slip_fails_with_its_cause() {
    let redis = Redis::start();
    let operator = Operator::new(redis.url());
    operator
        .run("override --rule apu --user a --limit 1/day --for 1h")
        .fails(1, "it has api, item");
    operator.run("override --rule api --user a --limit lots --for 1h").fails(1, "is not a limit");
    operator.run("override --rule api --user a --limit 1/day").fails(2, "--for");
    operator.run("override --rule api --limit 1/day --for 1h").fails(2, "--everyone");
    operator.run("block --ip 0.0.0.0/0 --for 1h").fails(1, "would block everyone");
    operator.run("block --user a --org b --for 1h").fails(1, "give one");
    operator.run("block --user a --for 1h30m").fails(2, "a whole number and one unit");
    for surplus in ["--client b", "--part param:id=7"] {
        let words = format!("override --rule api --user a {surplus} --limit 1/day --for 1h");
        operator.run(&words).fails(1, "give only the parts of that");
    }
    operator.run("block --user a --for 1h --audit-file no/such/file").fails(1, "no/such/file");
    assert!(operator.run("lift --user a").ok().starts_with("Nothing was lifted"));
    assert_eq!(redis.keys().len(), 0);
}

#[test]
fn blocks_and_overrides_spell_a_name_alike_and_a_doubtful_one_gets_a_warning() {
    let redis = Redis::start();
    let folder = Folder::with_policy(format!("identity: {{separate_issuers: true}}\n{POLICY}"));
    let operator = Operator { folder, url: redis.url().into() };
    for words in ["block", "override --rule api --limit 9/minute --burst 3"] {
        let said = |name: &str| operator.run(&format!("{words} --for 1h --user {name}")).ok();
        assert!(said("ann").contains("Warning: under `separate_issuers`"));
        assert!(said("user:i#ann").contains("looks like a whole subject"));
        let right = said("i#é");
        assert!(right.starts_with("Now user:i%23%C3%A9 ") && !right.contains("Warning"), "{right}");
    }
    let claims = ["--claims", r#"{"iss": "i", "sub": "é"}"#];
    let explained = operator.run_with("explain GET /api", &claims).ok();
    assert!(explained.contains("user:i%23%C3%A9 is blocked"), "{explained}");
    assert!(explained.contains("9/minute with a burst of 3"), "{explained}");
    assert!(operator.run("list").ok().contains("9/minute with a burst of 3"));
}

#[tokio::test]
async fn what_a_block_hides_is_not_said_to_be_absent() {
    let redis = Redis::start();
    let (weir, operator) =
        (Weir::builder().policy(POLICY).redis(redis.url()).start(), Operator::new(redis.url()));
    weir.client().flood(1, 1, |_| Request::get("/login").forwarded_for("203.0.113.7")).await;
    operator.run("block --ip 203.0.113.7 --for 1d").ok();
    operator.run("block --ip 203.0.113.0/24 --for 1d").ok();
    assert_eq!(operator.listed("bans", &["rule"]), json!([["login"]]));

    let reset = operator.run("reset --ip 203.0.113.7").ok();
    assert!(reset.contains("any ban lifted, but not the block"), "{reset}");
    assert_eq!(operator.listed("bans", &["rule"]), json!([]));
    let lifted = operator.run("lift --ip 203.0.113.7").ok();
    assert!(lifted.contains("Also in force: ip:203.0.113.0/24 is blocked"), "{lifted}");
    assert!(!operator.run("lift --ip 203.0.114.7").ok().contains("Also in force"));
}

#[test]
fn what_a_command_leaves_out_is_named() {
    let redis = Redis::start();
    let policy = "rules: [{name: api, match: /api, limit: 2/hour, tiers: {gold: 9/day}}]";
    let operator = Operator { folder: Folder::with_policy(policy), url: redis.url().into() };
    assert!(operator.run("reset --user a").ok().contains("another tier's limits is not shown"));
    assert!(operator.run("usage --user a --tier glod").ok().contains(r#"lists the tier "glod""#));
    assert!(!operator.run("usage --user a --tier gold").ok().contains("caller with no"));
    assert!(!operator.run("usage --user a --tier Gold").ok().contains("caller with no"));

    let for_all = || operator.run("override --rule api --everyone --shadow --for 1h").ok();
    assert!(!for_all().contains("of their own"));
    operator.run("override --rule api --user a --limit 1/day --for 1h").ok();
    assert!(for_all().contains("of their own keep it; `weir list` shows 1."));
    assert!(!operator.run("usage --user a").ok().contains("--tier"));

    let mut explain = weir_command();
    explain.args("explain --policy limits.yml GET /api".split(' ')).env("REDIS_URL", redis.url());
    let said = explain.current_dir(operator.folder.path("")).output().unwrap().stderr;
    assert!(String::from_utf8(said).unwrap().contains("overrides and blocks are left out"));
}

#[test]
fn the_printed_command_never_leads_to_another_redis() {
    let redis = Redis::start_with_acl("~weir:* +evalsha +eval +time +mget +set +del +pttl");
    let (folder, mut command) = (Folder::with_policy(POLICY), weir_command());
    command.args("block --policy limits.yml --user a --for 1h --redis".split(' ')).arg(redis.url());
    let said = Ran::of(command.env("REDIS_URL", "another").current_dir(folder.path(""))).ok();
    assert!(said.ends_with("--redis THE_SAME_URL --user a\n"), "{said}");
}

#[test]
fn a_large_keyspace_is_searched_in_small_steps() {
    let redis = Redis::start();
    let fill = "for n = 1, 20000 do redis.call('SET', 'weir:{user:' .. n .. '}:api', 'x') end";
    redis.command(&["EVAL", fill, "0"]);
    assert_eq!(
        Operator::new(redis.url()).run("list").ok(),
        "No overrides, blocks or bans are in force.\n"
    );
    assert!(redis.calls("scan") >= 30 && redis.calls("keys") == 0);
}

#[test]
fn without_scan_the_rest_is_listed_and_the_bans_are_said_to_be_unknown() {
    let least = Redis::start_with_acl("~weir:* +evalsha +eval +time +mget +set +del +pttl");
    for url in [least.url(), Twemproxy::start(2).url()] {
        let operator = Operator::new(url);
        let made = operator.run("block --user a --for 1h").ok();
        assert!(!made.contains(Redis::PASSWORD), "{made}");
        let report = operator.run("list --json").json();
        assert_eq!(report["blocks"][0]["subject"], "user:a");
        assert!(report["bans_unknown"].as_str().unwrap().contains("+scan"));
    }
}
