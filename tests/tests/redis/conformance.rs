use tower_weir::RedisStore;
use tower_weir::store::{FakeClock, testing};
use weir_tests::*;

async fn conforms(url: &str) {
    testing::check_store(&RedisStore::connect(url).await.unwrap()).await;
    let clock = FakeClock::new();
    let store = RedisStore::connect_with_clock(url, clock.clone()).await.unwrap();
    testing::check_store_over_time(&store, &clock).await;
}

#[tokio::test]
async fn a_single_server_conforms() {
    conforms(&Redis::start().url()).await;
}

#[tokio::test]
async fn a_cluster_conforms() {
    conforms(&Cluster::start().url()).await;
}

#[tokio::test]
async fn a_server_behind_sentinels_conforms() {
    conforms(&Sentinel::start().url()).await;
}

#[tokio::test]
async fn a_server_with_a_private_ca_conforms() {
    conforms(&Redis::start_with_tls().url()).await;
}

#[tokio::test]
async fn a_server_on_a_unix_socket_conforms() {
    conforms(&Redis::start_on_unix_socket().url()).await;
}
