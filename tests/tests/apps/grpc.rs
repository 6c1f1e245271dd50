//! A real tonic client and server, with the health service standing in for an app's own.

use std::time::Duration;

use tokio::task::JoinSet;
use tonic::codegen::tokio_stream;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Code, Status};
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tower_weir::{Limiter, Reason};
use weir_tests::Request;

use crate::rig::{Events, Rig, policy, user};

on_both_stores!(
    a_denied_call_is_resource_exhausted,
    a_failed_call_does_not_pass_for_a_success,
    a_failed_call_is_refunded_by_the_status_it_stands_for,
    a_stream_is_settled_by_the_status_in_its_trailers,
);

/// Knows the service with no name. Any other is `NOT_FOUND`.
struct Service;

type Answer = Result<HealthCheckResponse, Status>;

fn answer(request: &HealthCheckRequest) -> Answer {
    request.service.is_empty().then(Default::default).ok_or_else(|| Status::not_found("unknown"))
}

#[tonic::async_trait]
impl Health for Service {
    type WatchStream = tokio_stream::Iter<std::array::IntoIter<Answer, 2>>;

    async fn check(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> Result<tonic::Response<HealthCheckResponse>, Status> {
        answer(request.get_ref()).map(tonic::Response::new)
    }

    /// Fails only after its first message, when the headers have long gone.
    async fn watch(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> Result<tonic::Response<Self::WatchStream>, Status> {
        let answers = [Ok(HealthCheckResponse::default()), answer(request.get_ref())];
        Ok(tonic::Response::new(tokio_stream::iter(answers)))
    }
}

struct Grpc {
    client: HealthClient<Channel>,
    _server: JoinSet<Result<(), tonic::transport::Error>>,
}

impl Grpc {
    async fn start(limiter: &Limiter) -> Self {
        let incoming =
            TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
        let url = format!("http://{}", incoming.local_addr().unwrap());
        let health = HealthServer::new(Service);
        let mut server = JoinSet::new();
        server
            .spawn(Server::builder().layer(limiter.layer()).serve_with_incoming(health, incoming));
        let endpoint = Channel::from_shared(url).unwrap().timeout(Duration::from_secs(30));
        Self { client: HealthClient::new(endpoint.connect().await.unwrap()), _server: server }
    }

    async fn check(&mut self, service: &str) -> Result<tonic::metadata::MetadataMap, Status> {
        let request = HealthCheckRequest { service: service.to_owned() };
        Ok(self.client.check(request).await?.into_parts().0)
    }

    async fn watch(&mut self, service: &str) -> Result<(), Status> {
        let request = HealthCheckRequest { service: service.to_owned() };
        let mut stream = self.client.watch(request).await?.into_inner();
        while stream.message().await?.is_some() {}
        Ok(())
    }

    async fn codes(&mut self, services: &[&str]) -> Vec<Code> {
        let mut codes = Vec::new();
        for service in services {
            codes.push(self.check(service).await.map_or_else(|status| status.code(), |_| Code::Ok));
        }
        codes
    }
}

fn rule(fields: &str) -> String {
    format!("rules: [{{name: check, match: 'POST /grpc.health.v1.Health/{{method}}', {fields}}}]")
}

async fn a_denied_call_is_resource_exhausted(rig: Rig) {
    let yaml = rule("limit: 1/minute, message: '100% 使用済み; wait {retry_after} s'");
    // A renderer is for HTTP callers.
    let builder = rig.builder(policy(&yaml)).await.renderer(|_, _| http::Response::new("no"));
    let mut grpc = Grpc::start(&builder.build().unwrap()).await;
    assert_eq!(grpc.check("").await.unwrap().get("x-ratelimit-remaining").unwrap(), "0");

    let status = grpc.check("").await.unwrap_err();
    assert_eq!(
        (status.code(), status.message()),
        (Code::ResourceExhausted, "100% 使用済み; wait 60 s")
    );
    assert_eq!(status.metadata().get("retry-after").unwrap(), "60");
    assert_eq!(status.metadata().get("grpc-retry-pushback-ms").unwrap(), "60000");
    rig.advance(60);
    assert_eq!(grpc.codes(&[""]).await, [Code::Ok]);
}

#[tokio::test]
async fn a_failed_store_is_unavailable() {
    let rig = Rig::redis_down();
    let mut grpc = Grpc::start(&rig.limiter(&rule("limit: 1/minute")).await).await;
    let status = grpc.check("").await.unwrap_err();
    assert_eq!(
        (status.code(), status.message()),
        (Code::Unavailable, "Service temporarily unavailable")
    );
}

#[tokio::test]
async fn the_peer_address_is_tonics() {
    let events = Events::default();
    let builder = Rig::memory().builder(policy(&rule("key: ip, limit: 0/minute"))).await;
    let limiter = builder.audit(events.clone()).build().unwrap();
    assert_eq!(Grpc::start(&limiter).await.codes(&[""]).await, [Code::ResourceExhausted]);
    assert!(limiter.flush().await);
    let event = events.0.lock().remove(0);
    assert_eq!(
        (event.reason, event.subject.as_deref()),
        (Reason::LimitExceeded, Some("ip:127.0.0.1"))
    );
}

#[tokio::test]
async fn a_token_in_the_metadata_names_the_user() {
    let limiter = Rig::memory().limiter(&rule("key: user, limit: 1/minute")).await;
    let mut grpc = Grpc::start(&limiter).await;
    assert_eq!(grpc.codes(&[""]).await, [Code::ResourceExhausted]);
    for (name, passes) in [("alice", true), ("alice", false), ("bob", true)] {
        let mut request = tonic::Request::new(HealthCheckRequest::default());
        let bearer = format!("Bearer {}", user(name));
        request.metadata_mut().insert("authorization", bearer.parse().unwrap());
        assert_eq!(grpc.client.check(request).await.is_ok(), passes);
    }
}

async fn a_failed_call_does_not_pass_for_a_success(rig: Rig) {
    let mut grpc = Grpc::start(&rig.limiter(&rule("limit: 2/minute, reset_on: 2xx")).await).await;
    assert_eq!(
        grpc.codes(&["wrong", "", "wrong", "wrong", ""]).await,
        [Code::NotFound, Code::Ok, Code::NotFound, Code::NotFound, Code::ResourceExhausted]
    );
}

async fn a_failed_call_is_refunded_by_the_status_it_stands_for(rig: Rig) {
    let mut grpc = Grpc::start(&rig.limiter(&rule("limit: 1/minute, refund_on: 404")).await).await;
    assert_eq!(
        grpc.codes(&["wrong", "wrong", "", ""]).await,
        [Code::NotFound, Code::NotFound, Code::Ok, Code::ResourceExhausted]
    );
}

async fn a_stream_is_settled_by_the_status_in_its_trailers(rig: Rig) {
    let (failed, denied) = (Some(Code::NotFound), Some(Code::ResourceExhausted));
    for (fields, calls) in [
        ("reset_on: 2xx", [("x", failed), ("", None), ("x", failed), ("x", failed), ("", denied)]),
        ("refund_on: 404", [("x", failed), ("", None), ("x", failed), ("", None), ("", denied)]),
    ] {
        let limiter = rig.limiter(&rule(&format!("limit: 2/minute, {fields}"))).await;
        let mut grpc = Grpc::start(&limiter).await;
        for (service, code) in calls {
            assert_eq!(
                grpc.watch(service).await.err().map(|status| status.code()),
                code,
                "{fields}"
            );
        }
        rig.advance(60);
    }
}

#[tokio::test]
async fn only_a_grpc_content_type_gets_a_grpc_refusal() {
    let server = Rig::memory().serve("rules: [{name: all, match: '*', limit: 0/minute}]").await;
    for (sent, status, answered, code) in [
        ("application/grpc+proto", 200, "application/grpc", Some("8")),
        ("application/grpc-web+proto", 200, "application/grpc-web", Some("8")),
        ("Application/GRPC-Web-Text; a=b", 200, "application/grpc-web-text", Some("8")),
        ("application/grpcx", 429, "application/json", None),
    ] {
        let response = server.client().send(Request::post("/").header("Content-Type", sent)).await;
        assert_eq!(
            (
                response.status.as_u16(),
                response.header("content-type"),
                response.header("grpc-status")
            ),
            (status, Some(answered), code)
        );
    }
}
