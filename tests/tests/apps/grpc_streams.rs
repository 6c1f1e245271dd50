//! Places and estimates of gRPC streams that share one HTTP/2 connection.

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Code, Request, Response, Status};
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tower_weir::Decision;

use crate::endings::comes_to;
use crate::rig::Rig;

on_both_stores!(a_stream_keeps_its_place_until_its_trailers_or_its_cancellation);

type Message = Result<HealthCheckResponse, Status>;

/// Hands each stream's decision and sending end to the test.
struct Service(mpsc::UnboundedSender<(Decision, mpsc::UnboundedSender<Message>)>);

#[tonic::async_trait]
impl Health for Service {
    type WatchStream = BoxStream<'static, Message>;

    async fn check(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        Err(Status::not_found("only streams are served"))
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let (sender, mut messages) = mpsc::unbounded_channel();
        self.0.send((request.extensions().get::<Decision>().cloned().unwrap(), sender)).unwrap();
        Ok(Response::new(stream::poll_fn(move |context| messages.poll_recv(context)).boxed()))
    }
}

async fn a_stream_keeps_its_place_until_its_trailers_or_its_cancellation(rig: Rig) {
    let yaml = "rules: [{name: chat, match: '*', key: global, limit: [3 in flight, 1000/hour],
                         cost: {estimate: 100}, refund_on: 5xx}]";
    let (limiter, (service, mut opened)) = (rig.limiter(yaml).await, mpsc::unbounded_channel());
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
    let url = format!("http://{}", incoming.local_addr().unwrap());
    let (mut server, health) = (JoinSet::new(), HealthServer::new(Service(service)));
    server.spawn(Server::builder().layer(limiter.layer()).serve_with_incoming(health, incoming));
    let client = HealthClient::new(Channel::from_shared(url).unwrap().connect().await.unwrap());

    let watch = async || client.clone().watch(HealthCheckRequest::default()).await;
    let mut open = async || (watch().await.unwrap().into_inner(), opened.recv().await.unwrap());
    let (mut ended, (decision, sender)) = open().await;
    let (mut failed, (failed_decision, failing)) = open().await;
    let (cancelled, _still_sending) = open().await;
    assert_eq!(watch().await.unwrap_err().code(), Code::ResourceExhausted);

    sender.send(Ok(HealthCheckResponse::default())).unwrap();
    assert!(ended.message().await.unwrap().is_some());
    decision.settle(30).await;
    comes_to(&limiter, &[3, 230]).await;
    drop(sender);
    assert!(ended.message().await.unwrap().is_none());
    comes_to(&limiter, &[2, 230]).await;

    failed_decision.settle(400).await;
    failing.send(Err(Status::internal("the model failed"))).unwrap();
    assert_eq!(failed.message().await.unwrap_err().code(), Code::Internal);
    comes_to(&limiter, &[1, 130]).await;

    drop(cancelled);
    comes_to(&limiter, &[0, 130]).await;

    // A call that fails at once has its status in the head, and no body.
    let status = client.clone().check(HealthCheckRequest::default()).await.unwrap_err();
    assert_eq!(status.code(), Code::NotFound);
    comes_to(&limiter, &[0, 230]).await;
}
