//! Proves that the harness causes the faults that other tests rely on.

use std::time::{Duration, Instant};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};
use weir_tests::{
    Client, Cluster, Proxy, Redis, RedisConnection, Reply, Request, Sentinel, eventually, program,
    run,
};

#[test]
fn sentinels_promote_the_replica_of_a_killed_primary() {
    let sentinel = Sentinel::start();
    sentinel.primary().command(&["SET", "n", "1"]);
    eventually("the write is replicated", || sentinel.replica().keys() == [b"n"]);

    assert_eq!(sentinel.kill_primary().command(&["INCR", "n"]).int(), 2);
}

#[test]
fn a_slot_can_be_paused_half_moved() {
    let cluster = Cluster::start();
    let slot = cluster.slot("{a}");
    let (from, to) = (cluster.slot_owner(slot), cluster.other_primary(slot));
    from.command(&["MSET", "{a}1", "x", "{a}2", "y"]);

    let moving = cluster.begin_move(slot, to);
    assert_eq!(moving.migrate_keys(1), 1);
    let reply = from.try_command(&[b"GET", &to.keys()[0][..]]).unwrap();
    assert_eq!(reply, Reply::Error(format!("ASK {slot} {}", to.addr())));

    moving.finish();
    assert_eq!(cluster.owner("{a}").addr(), to.addr());
    assert_eq!(to.keys(), [b"{a}1", b"{a}2"]);
}

#[test]
fn the_tls_server_is_signed_by_the_ca_in_its_url() {
    let redis = Redis::start_with_tls();
    let (_, ca) = redis.url().split_once("?ca=").unwrap();
    let port = redis.addr().port().to_string();

    let pong = run(program("redis-cli").args(["--tls", "--cacert", ca, "-p", &port, "PING"]));
    assert_eq!(pong.trim(), "PONG");
}

#[test]
fn the_proxy_loses_one_reply_after_the_command_ran() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.addr());
    let connect = || RedisConnection::open(proxy.addr()).unwrap();
    proxy.drop_reply_to("INCR");

    let mut connection = connect();
    assert!(connection.command(&["PING"]).is_ok());
    assert!(connection.command(&["INCR", "n"]).is_err());
    assert_eq!(connect().command(&["INCR", "n"]).unwrap().int(), 2);
    assert_eq!(proxy.replies_dropped(), 1);
}

#[test]
fn the_proxy_delays_cuts_refuses_and_recovers() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.addr());
    let ping = || RedisConnection::open(proxy.addr())?.command(&["PING"]);
    let mut connection = RedisConnection::open(proxy.addr()).unwrap();

    let (start, delay) = (Instant::now(), Duration::from_millis(50));
    proxy.slow(delay);
    connection.command(&["PING"]).unwrap();
    assert!(start.elapsed() >= delay);

    proxy.cut();
    assert!(connection.command(&["PING"]).is_err());
    proxy.refuse();
    assert!(ping().is_err());
    proxy.pass();
    assert!(ping().is_ok());
}

#[tokio::test]
async fn the_client_sends_a_request_as_spelled() {
    let expected = "GET //a/../%6c#x HTTP/1.1\r\nhOsT: h\r\nX-a: 1\r\nb: 2\r\nx-A: 3\r\n\r\n";
    let request = [("hOsT", "h"), ("X-a", "1"), ("b", "2"), ("x-A", "3")]
        .into_iter()
        .fold(Request::get("//a/../%6c#x"), |request, (name, value)| request.header(name, value));

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = Client::new(listener.local_addr().unwrap());
    let server = async {
        let (mut stream, _) = listener.accept().await.unwrap();
        let mut received = vec![0; expected.len()];
        stream.read_exact(&mut received).await.unwrap();
        assert_eq!(String::from_utf8_lossy(&received), expected);
        stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
    };
    assert_eq!(tokio::join!(client.send(request), server).0.status, 204);
}
