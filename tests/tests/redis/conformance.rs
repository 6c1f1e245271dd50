//! The store conformance suite, on every shape of Redis.

use tower_weir::store::{FakeClock, testing};
use weir_tests::{Cluster, Redis, Sentinel, Twemproxy};

use crate::access::{add_user, signed_in};
use crate::support::{connect, connect_with_clock, documented_acl};

pub(crate) async fn conforms(url: &str) {
    testing::check_store(&connect(url).await).await;
    let clock = FakeClock::new();
    let store = connect_with_clock(url, &clock).await;
    testing::check_store_over_time(&store, &clock).await;
    testing::check_local_calendars(&store, &clock).await;
    testing::check_places(&store, &clock).await;
    testing::check_patience(&store, &clock).await;
}

#[tokio::test]
async fn a_single_server_conforms() {
    conforms(Redis::start().url()).await;
}

#[tokio::test]
async fn a_user_with_the_least_acl_conforms() {
    conforms(Redis::start_with_acl(documented_acl("Always")).url()).await;
}

#[tokio::test]
async fn a_cluster_conforms_with_the_least_acl() {
    let cluster = Cluster::start();
    cluster.nodes().iter().for_each(|node| add_user(node, &["Always", "On a Cluster"]));
    conforms(&signed_in(cluster.url())).await;
}

#[tokio::test]
async fn a_server_behind_sentinels_conforms_with_the_least_acl() {
    let sentinel = Sentinel::start();
    add_user(sentinel.primary(), &["Always"]);
    sentinel.sentinels().iter().for_each(|node| add_user(node, &["The user on the sentinels"]));
    let (url, user, password) = (signed_in(sentinel.url()), Redis::USER, Redis::PASSWORD);
    let url = format!("{url}&sentinel_username={user}&sentinel_password={password}");
    let _store = connect(&url).await;
    let clients = sentinel.sentinels()[0].command(&["CLIENT", "LIST"]);
    assert!(clients.text().contains(&format!("user={user}")));
    conforms(&url).await;
}

#[tokio::test]
async fn a_server_with_a_private_ca_conforms() {
    conforms(Redis::start_with_tls().url()).await;
}

#[tokio::test]
async fn a_server_on_a_unix_socket_conforms() {
    conforms(Redis::start_on_unix_socket().url()).await;
}

#[tokio::test]
async fn twemproxy_over_three_servers_conforms() {
    conforms(Twemproxy::start(3).url()).await;
}

#[tokio::test]
async fn twemproxy_with_hash_tags_conforms() {
    conforms(Twemproxy::start_with(3, &[Twemproxy::HASH_TAG]).url()).await;
}
