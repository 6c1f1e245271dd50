//! The app's own JWT layer.

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::Response;
use jsonwebtoken::{DecodingKey, Validation};
use tower_weir::Claims;

/// Leaves the claims of a good token in the request, and answers 401 to any other request.
pub(crate) async fn verify(
    State(key): State<DecodingKey>,
    mut request: Request,
    next: Next,
) -> Result<Response, StatusCode> {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    let token = header
        .and_then(|value| value.strip_prefix("Bearer "))
        .and_then(|token| jsonwebtoken::decode(token, &key, &Validation::default()).ok())
        .ok_or(StatusCode::UNAUTHORIZED)?;
    request.extensions_mut().insert(Claims::new(token.claims));
    Ok(next.run(request).await)
}
