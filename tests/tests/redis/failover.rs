//! A primary that is lost or replaced under load.

use tower_weir::store::Health;
use weir_tests::{Cluster, Redis, Sentinel, eventually};

use crate::drill::{BUSY, Data, Drill, subject};
use crate::load::Sample;
use crate::support::key;

/// Waits until the replica has all that was charged so far, and returns those charges' ids.
fn replicated(drill: &Drill, primary: &Redis, replica: &Redis) -> Vec<String> {
    let samples = drill.next_samples();
    let offset = |redis: &Redis| redis.info("replication")["master_repl_offset"].parse::<u64>();
    let written = offset(primary).unwrap();
    eventually("the replica catches up", || offset(replica).unwrap() >= written);
    samples.into_iter().filter(|sample| sample.status == 200).map(|sample| sample.id).collect()
}

fn has_counter(redis: &Redis, id: &str) -> bool {
    redis.command(&["EXISTS", &key(&subject(id), "each")]).int() == 1
}

fn expect_one_new_primary_logged(drill: &Drill, primary: &Redis) {
    for log in drill.logs() {
        let news = format!("new primary server={}", primary.addr());
        assert_eq!(
            (log.matches(&news).count(), log.matches("new primary").count()),
            (1, 1),
            "{log}"
        );
        assert!(log.matches("Redis is unavailable").count() <= 1, "{log}");
        assert!(log.lines().count() <= 3, "{log}");
    }
}

fn failures(samples: &[Sample]) -> impl Iterator<Item = &Sample> {
    samples.iter().filter(|sample| sample.status == 503)
}

#[test]
fn sentinels_replace_a_killed_primary() {
    let sentinel = Sentinel::start();
    let mut drill = Drill::start(sentinel.url());
    let charged = replicated(&drill, sentinel.primary(), sentinel.replica());
    let primary = sentinel.kill_primary();
    drill.expect_recovery();
    drill.end_doubt();
    expect_one_new_primary_logged(&drill, primary);
    assert!(charged.iter().all(|id| has_counter(primary, id)));
    let samples = drill.finish(Data::PartlyLost);
    assert!(failures(&samples).count() > 0);
    assert!(failures(&samples).all(|sample| sample.latency < BUSY));
}

#[test]
fn sentinels_replace_a_frozen_primary() {
    let sentinel = Sentinel::start();
    let (mut drill, old) = (Drill::start(sentinel.url()), sentinel.primary());
    old.freeze();
    drill.end_doubt();
    eventually("the replica is promoted", || sentinel.primary().addr() != old.addr());
    drill.expect_recovery();
    expect_one_new_primary_logged(&drill, sentinel.primary());
    drill.finish(Data::PartlyLost);
}

#[test]
fn a_planned_failover_is_followed_with_the_first_sentinel_frozen() {
    let sentinel = Sentinel::start();
    let drill = Drill::start(sentinel.url());
    let old = sentinel.primary();
    sentinel.sentinels()[0].freeze();
    let primary = sentinel.failover();
    drill.expect_recovery();
    // The old primary still takes writes, so no error can have told the store to leave it.
    for sample in drill.next_samples().iter().filter(|sample| sample.id.starts_with("once")) {
        assert!(has_counter(primary, &sample.id) && !has_counter(old, &sample.id));
    }
    expect_one_new_primary_logged(&drill, primary);
    assert_eq!(failures(&drill.finish(Data::PartlyLost)).count(), 0);
}

#[test]
fn losing_every_sentinel_fails_no_request() {
    let sentinel = Sentinel::start();
    let drill = Drill::start(sentinel.url());
    sentinel.sentinels().iter().for_each(Redis::kill);
    drill.wait_for_log("no Redis sentinel");
    drill.next_samples();
    sentinel.sentinels()[2].launch();
    drill.wait_for_log("answers again");
    assert!(drill.logs().iter().all(|log| log.lines().count() == 2), "{:?}", drill.logs());
    assert_eq!(failures(&drill.finish(Data::Kept)).count(), 0);
}

/// Tells whether an id's counter is on the first shard. It asks the second, which stays up.
fn on_first_shard(cluster: &Cluster) -> impl FnMut(&str) -> bool {
    let mut connection = cluster.nodes()[1].connect().unwrap();
    move |id| connection.command(&["CLUSTER", "KEYSLOT", &subject(id)]).unwrap().int() <= 5_460
}

fn wait_until_whole(cluster: &Cluster) {
    eventually("every primary serves", || {
        let is_ok = |node: &&Redis| node.command(&["CLUSTER", "INFO"]).text().contains("state:ok");
        cluster.primaries().iter().all(is_ok)
    });
}

fn loses_a_shard(cause: &str, lose: fn(&Redis), restore: fn(&Redis), data: Data) {
    let cluster = Cluster::start();
    let (mut drill, mut is_lost) = (Drill::start(cluster.url()), on_first_shard(&cluster));
    lose(&cluster.nodes()[0]);
    drill.end_doubt();
    drill.expect_outage_of(cause, Health::Degraded, &mut is_lost);
    restore(&cluster.nodes()[0]);
    wait_until_whole(&cluster);
    drill.expect_recovery();
    drill.expect_one_outage_logged(&["CLUSTERDOWN"]);
    let samples = drill.finish_shard(data, &mut is_lost);
    for sample in samples.iter().filter(|sample| !is_lost(&sample.id)) {
        assert!(sample.status != 503 && sample.latency < BUSY, "another shard's: {sample:?}");
    }
}

#[test]
fn a_killed_shard_without_a_replica_fails_only_its_own_subjects() {
    loses_a_shard("the connection failed", Redis::kill, Redis::launch, Data::PartlyLost);
}

#[test]
fn a_frozen_shard_delays_no_other() {
    loses_a_shard("no answer in time", Redis::freeze, Redis::thaw, Data::Kept);
}

#[test]
fn a_replica_takes_over_from_a_killed_shard() {
    let cluster = Cluster::start_with_replicas();
    let (mut drill, mut is_lost) = (Drill::start(cluster.url()), on_first_shard(&cluster));
    let (primary, replica) = (&cluster.nodes()[0], &cluster.nodes()[3]);
    let charged = replicated(&drill, primary, replica);
    primary.kill();
    drill.end_doubt();
    eventually("the replica is elected", || replica.info("replication")["role"] == "master");
    drill.expect_recovery();
    expect_one_new_primary_logged(&drill, replica);
    assert!(charged.iter().filter(|id| is_lost(id)).all(|id| has_counter(replica, id)));
    let samples = drill.finish_shard(Data::PartlyLost, &mut is_lost);
    assert!(failures(&samples).count() > 0);
    assert!(failures(&samples).all(|sample| is_lost(&sample.id) && sample.latency < BUSY));
}

#[test]
fn a_cluster_that_insists_on_every_slot_is_one_outage_for_each_node() {
    let cluster = Cluster::start();
    for node in cluster.nodes() {
        node.command(&["CONFIG", "SET", "cluster-require-full-coverage", "yes"]);
    }
    let mut drill = Drill::start(cluster.url());
    cluster.nodes()[0].shut_down();
    drill.end_doubt();
    eventually("both other nodes are known to refuse", || {
        drill.logs().iter().all(|log| log.matches("CLUSTERDOWN").count() >= 2)
    });
    // With no traffic, and so no key to try, a process learns only of the node that is gone.
    drill.expect_outage_of("CLUSTERDOWN", Health::Degraded, |_| true);
    for log in drill.logs() {
        assert_eq!(log.lines().count(), 3, "{log}");
    }
    cluster.nodes()[0].launch();
    wait_until_whole(&cluster);
    drill.expect_recovery();
    drill.finish(Data::Kept);
}

#[test]
fn a_reshard_fails_nothing_and_loses_no_charge() {
    let cluster = Cluster::start();
    let drill = Drill::start(cluster.url());
    for hot in 0..8 {
        let slot = cluster.slot(subject(&format!("hot-{}", hot * 3)));
        let moving = cluster.begin_move(slot, cluster.other_primary(slot));
        moving.migrate_keys(1);
        drill.next_samples();
        moving.finish();
    }
    drill.next_samples();
    assert_eq!(drill.logs(), ["", ""]);
    assert_eq!(failures(&drill.finish(Data::Kept)).count(), 0);
}
