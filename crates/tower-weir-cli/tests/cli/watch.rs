//! Reloading by watching the file, however it is replaced.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use serde_json::json;
use tower_weir::{Limiter, Policy};
use weir_tests::{Redis, Request, Signer, Weir, count_status, eventually, eventually_async};

use crate::support::{Folder, WITH_METRICS, rename_over, series};

/// All amounts under ten give files of one size.
fn hourly(amount: u32) -> String {
    format!("store_timeout: 20s\nrules:\n  - {{name: all, match: '*', limit: {amount}/hour}}\n")
}

fn watching(path: &Path) -> Limiter {
    Limiter::builder(Policy::from_file(path).unwrap()).watch_file().build().unwrap()
}

#[track_caller]
fn await_amount(limiter: &Limiter, amount: u32) {
    let expected = Policy::from_yaml(&hourly(amount)).unwrap();
    eventually(&format!("{amount}/hour is in force"), || limiter.policy() == expected);
}

#[test]
fn it_follows_what_editors_do() {
    let folder = Folder::with_policy(hourly(1));
    let path = folder.path("limits.yml");
    let limiter = watching(&path);

    rename_over(&path, hourly(2));
    await_amount(&limiter, 2);

    // In place, at the same size and time, as a reproducible build leaves it.
    let modified = fs::metadata(&path).unwrap().modified().unwrap();
    fs::write(&path, hourly(3)).unwrap();
    fs::File::options().write(true).open(&path).unwrap().set_modified(modified).unwrap();
    await_amount(&limiter, 3);

    fs::remove_file(&path).unwrap();
    fs::write(&path, hourly(4)).unwrap();
    await_amount(&limiter, 4);
}

#[test]
fn it_follows_a_config_map_whose_data_link_is_swapped() {
    let folder = Folder::new();
    let publish = |amount: u32| {
        folder.write(&format!("..v{amount}/limits.yml"), hourly(amount));
        symlink(format!("..v{amount}"), folder.path("..data_tmp")).unwrap();
        fs::rename(folder.path("..data_tmp"), folder.path("..data")).unwrap();
    };
    publish(1);
    symlink("..data/limits.yml", folder.path("limits.yml")).unwrap();
    let limiter = watching(&folder.path("limits.yml"));
    for amount in 2..=3 {
        publish(amount);
        fs::remove_dir_all(folder.path(&format!("..v{}", amount - 1))).unwrap();
        await_amount(&limiter, amount);
    }
}

#[test]
fn a_change_between_reading_and_building_is_not_missed() {
    let folder = Folder::with_policy(hourly(1));
    let policy = Policy::from_file(folder.path("limits.yml")).unwrap();
    folder.write("limits.yml", hourly(2));
    await_amount(&Limiter::builder(policy).watch_file().build().unwrap(), 2);
}

#[test]
fn a_policy_with_no_file_cannot_be_watched() {
    let error = Limiter::builder(Policy::from_yaml(&hourly(1)).unwrap()).watch_file().build();
    assert!(error.unwrap_err().message().contains("Policy::from_file"));
}

/// Waits until so many reloads have succeeded and failed, and returns `rate_policy.stale`.
async fn await_reloads(weir: &Weir, ok: u8, failed: u8) -> f64 {
    eventually_async(&format!("{ok} reloads and {failed} failures"), async || {
        let count = async |result| {
            series(weir).await[&format!("rate_policy_reloads{{result=\"{result}\"}}")]
        };
        (count("ok").await, count("error").await) == (ok.into(), failed.into())
    })
    .await;
    series(weir).await["rate_policy_stale"]
}

async fn a_broken_or_absent_file_leaves_the_old_policy(weir: Weir) {
    let passes =
        async |n| count_status(&weir.client().flood(n, 1, |_| Request::get("/")).await, 200);
    assert_eq!(passes(9).await, 2);

    rename_over(&weir.policy_path(), hourly(7));
    assert_eq!(await_reloads(&weir, 1, 0).await, 0.0);
    assert_eq!(passes(2).await, 2);

    rename_over(&weir.policy_path(), hourly(99).replace("limit:", "limt:"));
    assert_eq!(await_reloads(&weir, 1, 1).await, 1.0);
    fs::remove_file(weir.policy_path()).unwrap();
    assert_eq!(await_reloads(&weir, 1, 2).await, 1.0);
    assert_eq!(passes(9).await, 3);

    rename_over(&weir.policy_path(), hourly(8));
    assert_eq!(await_reloads(&weir, 2, 2).await, 0.0);
    assert_eq!(passes(9).await, 1);
    for cause in ["limits.yml:3: rules[0].limt: there is no such field", "policy cannot be read"] {
        assert_eq!(weir.stderr().matches(cause).count(), 1, "{}", weir.stderr());
    }
}

#[tokio::test]
async fn a_broken_or_absent_file_leaves_the_old_policy_in_memory() {
    let weir = Weir::builder().policy(hourly(2)).args(WITH_METRICS).start();
    a_broken_or_absent_file_leaves_the_old_policy(weir).await;
}

#[tokio::test]
async fn a_broken_or_absent_file_leaves_the_old_policy_on_redis() {
    let redis = Redis::start();
    let weir = Weir::builder().policy(hourly(2)).redis(redis.url()).args(WITH_METRICS).start();
    a_broken_or_absent_file_leaves_the_old_policy(weir).await;
}

#[tokio::test]
async fn a_policy_that_comes_before_its_key_file_is_taken_when_that_arrives() {
    let (weir, signer) =
        (Weir::builder().policy(hourly(1)).args(WITH_METRICS).start(), Signer::generate("ES256"));
    let identity = "identity: {jwt: {public_key_file: key.pem}}\n";
    rename_over(&weir.policy_path(), hourly(1) + identity);
    assert_eq!(await_reloads(&weir, 0, 1).await, 1.0);

    rename_over(&weir.dir().join("key.pem"), signer.public_pem());
    assert_eq!(await_reloads(&weir, 1, 1).await, 0.0);
    let request = |user| Request::get("/").bearer(signer.token(json!({"sub": user})));
    assert_eq!(count_status(&weir.client().flood(3, 1, request).await, 200), 3);
}

#[tokio::test]
async fn two_processes_that_reload_under_load_share_one_exact_limit() {
    let redis = Redis::start();
    let start = || Weir::builder().policy(hourly(50)).redis(redis.url()).args(WITH_METRICS).start();
    let weirs = [start(), start()];
    let client = weir_tests::Client::spread(&[weirs[0].addr(), weirs[1].addr()]);
    let mut responses = client.flood(100, 16, |_| Request::get("/")).await;

    weirs.iter().for_each(|weir| rename_over(&weir.policy_path(), hourly(300)));
    eventually_async("both deny under the new limit", async || {
        let round = client.flood(100, 16, |_| Request::get("/")).await;
        let is_new =
            |it: &weir_tests::Response| it.status == 429 && it.number("x-ratelimit-limit") == 300;
        let is_done = round.iter().all(is_new);
        responses.extend(round);
        is_done
    })
    .await;
    assert_eq!(count_status(&responses, 200), 300);
    assert_eq!(count_status(&responses, 429), responses.len() - 300);
}
