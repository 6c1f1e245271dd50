//! The GraphQL endpoint. The layer sees only `POST /graphql`, so a guard on each field calls the
//! rules of the field's REST route. A guard runs for every alias and every entry of a batch.

use std::cmp::Reverse;
use std::sync::Arc;

use async_graphql::{
    BatchRequest, Context, EmptySubscription, Error, ErrorExtensions, Guard, Object, Result, Schema,
};
use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, post};
use parking_lot::Mutex;
use tower_weir::policy::KeyPart;
use tower_weir::{Call, Decision, Limiter, Reason};

use crate::Operation;

/// Each field takes a call to the store, so these two bound the work of one request.
const MAX_BATCH: usize = 10;
const MAX_FIELDS: usize = 200;

pub(crate) fn route(limiter: Limiter) -> MethodRouter {
    let schema = Schema::build(Query, Mutation, EmptySubscription);
    post(execute).with_state(schema.data(limiter).limit_complexity(MAX_FIELDS).finish())
}

struct Query;

#[Object]
impl Query {
    #[graphql(guard = r#"Limited(Call::new("search").with_rule("floor"))"#)]
    async fn search(&self, text: String) -> Option<Vec<String>> {
        Some(vec![format!("A {text}")])
    }
}

struct Mutation;

#[Object]
impl Mutation {
    #[graphql(
        guard = r#"Limited(Call::new("messages").with_part(KeyPart::Pair("to".into()), &to))"#
    )]
    async fn send_message(&self, to: String) -> Option<String> {
        Some(format!("Sent to {to}"))
    }

    #[graphql(guard = "Limited(checkout_call(operation))")]
    async fn checkout(&self, operation: Operation) -> Option<String> {
        Some(format!("Done: {}", operation.name()))
    }
}

fn checkout_call(operation: Operation) -> Call<'static> {
    Call::new("checkout").with_part(KeyPart::Param("operation".into()), operation.name())
}

/// What the guards of one HTTP request share.
struct Exchange {
    request: Parts,
    decisions: Mutex<Vec<Decision>>,
}

struct Limited(Call<'static>);

impl Guard for Limited {
    async fn check(&self, context: &Context<'_>) -> Result<()> {
        let exchange = context.data::<Arc<Exchange>>()?;
        let call = self.0.clone().with_request(&exchange.request);
        let decision = context.data::<Limiter>()?.check(&call).await?;
        exchange.decisions.lock().push(decision.clone());

        let Some(refusal) = decision.refusal() else { return Ok(()) };
        let code = match refusal.reason() {
            Reason::StoreUnavailable => "SERVICE_UNAVAILABLE",
            _ => "RATE_LIMITED",
        };
        let details = async_graphql::to_value(refusal.details())?;
        Err(Error::new(refusal.message()).extend_with(|_, extensions| {
            extensions.set("code", code);
            extensions.set("details", details);
        }))
    }
}

async fn execute(
    State(schema): State<Schema<Query, Mutation, EmptySubscription>>,
    request: Parts,
    Json(batch): Json<BatchRequest>,
) -> Response {
    if batch.iter().count() > MAX_BATCH {
        return StatusCode::PAYLOAD_TOO_LARGE.into_response();
    }
    let exchange = Arc::new(Exchange { request, decisions: Mutex::default() });
    let answer = schema.execute_batch(batch.data(exchange.clone())).await;

    // The headers are those of the field with the longest wait, else of the one with least left.
    let tightest = exchange.decisions.lock().drain(..).min_by_key(|decision| {
        let wait = decision.refusal().map(|refusal| refusal.retry_after());
        (Reverse(wait), decision.tightest().map_or(u64::MAX, |limit| limit.remaining()))
    });
    (tightest, Json(answer)).into_response()
}
