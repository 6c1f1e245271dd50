//! What the commands say of a rule with `lease: true`.

use weir_tests::Redis;

use crate::support::Folder;

const POLICY: &str =
    "rules: [{name: total, match: '*', key: global, limit: 1000/hour, lease: true}]";

#[test]
fn check_refuses_a_lease_on_a_sliding_window() {
    Folder::with_policy(POLICY).run("check limits.yml").ok();
    let ran = Folder::with_policy(POLICY.replace("lease", "algorithm: sliding, lease"))
        .run("check limits.yml");
    assert_eq!(ran.code, 1);
    assert!(format!("{ran:?}").contains("only a window can be leased"), "{ran:?}");
}

#[test]
fn explain_and_usage_say_that_a_rule_is_leased() {
    let (folder, redis) = (Folder::with_policy(POLICY), Redis::start());
    assert!(folder.run("explain --policy limits.yml GET /").ok().contains("rule total (leased)"));
    let usage =
        folder.run_with("usage --policy limits.yml --rule total --redis", &[redis.url()]).ok();
    assert!(usage.contains("total is leased: USED includes"), "{usage}");
}

#[test]
fn replay_counts_a_leased_rule_exactly() {
    let folder = Folder::with_policy(POLICY);
    let line =
        "203.0.113.7 - - [01/Mar/2026:12:00:00 +0000] \"GET / HTTP/1.1\" 200 5 \"-\" \"-\"\n";
    folder.write("access.log", line.repeat(1_200));
    let leased = folder.run("replay --policy limits.yml --json access.log").ok();
    folder.write("limits.yml", POLICY.replace("true", "false"));
    assert_eq!(leased, folder.run("replay --policy limits.yml --json access.log").ok());
    assert!(leased.contains(r#""denied": 200"#), "{leased}");
}
