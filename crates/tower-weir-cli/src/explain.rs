//! `weir explain`: builds a request from the arguments, and asks the limiter about it.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use http::header::{AUTHORIZATION, CONTENT_TYPE, COOKIE};
use http::{HeaderName, HeaderValue, Method, Request, Uri};
use serde_json::Value;
use tower_weir::policy::KeyPart;
use tower_weir::{BufferedBody, Claims, LimiterBuilder, Policy};

use crate::{output, setup};

/// Show which rules, identity, tier, keys and limits a request gets, and why
///
/// The request goes through the limiter's own matching and identity, and reads no counter.
/// The policy's JWT secret or keys are needed only if the request has a token.
/// The app's resolvers and computed costs play no part.
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  weir explain --policy limits.yml POST /login -H 'X-Forwarded-For: 203.0.113.7'
  weir explain --policy limits.yml GET /search -H "Authorization: Bearer $TOKEN"
  weir explain --policy limits.yml GET /search --claims '{"sub":"alice","tier":"premium"}'"#)]
pub(crate) struct Args {
    /// The policy file
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,

    /// The request's method
    #[arg(value_parser = method)]
    method: Method,

    /// Its full path with any query, or its URL
    #[arg(value_parser = target)]
    path: Uri,

    /// A header, as 'Name: value'
    #[arg(short = 'H', long = "header", value_name = "HEADER")]
    headers: Vec<String>,

    /// The request's body, for `body:` rules. Its type is JSON if it starts with { or [, else a
    /// form, unless -H gives one
    #[arg(short = 'd', long, value_name = "BODY", default_value = "", hide_default_value = true)]
    data: String,

    /// The other end of the connection: your proxy, if there is one
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    peer: IpAddr,

    /// Claims to take as verified, in the place of a token
    #[arg(long, value_name = "JSON", value_parser = claims)]
    claims: Option<Value>,

    /// What the app's function returns for a custom key part
    #[arg(long = "part", value_name = "custom:NAME=VALUE", value_parser = custom_part)]
    parts: Vec<(String, String)>,

    /// The app's Redis, to show the overrides and blocks in force
    #[arg(long, value_name = "URL")]
    redis: Option<String>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[tokio::main(flavor = "current_thread")]
pub(crate) async fn run(args: &Args) -> anyhow::Result<ExitCode> {
    setup::log_to_stderr("warn");
    let (policy, request) = (Policy::from_file(&args.policy)?, request(args)?);

    let store = match &args.redis {
        Some(url) => Some(setup::reachable_redis(url).await?),
        None => None,
    };
    let known = setup::custom_parts(&policy);
    for (name, _) in &args.parts {
        ensure!(known.contains(name), "no rule has the key part `custom:{name}`; check --part");
    }
    let builder = || {
        let builder = store.iter().cloned().fold(setup::offline(&policy), LimiterBuilder::store);
        (args.parts.iter().cloned()).fold(builder, |builder, (name, value)| {
            builder.key_part(&name, move |_| Some(value.clone()))
        })
    };
    // A JWT starts like this, in whatever header or cookie the policy looks for it.
    let has_jwt = |value: &HeaderValue| value.as_bytes().windows(3).any(|start| start == b"eyJ");
    let headers = request.headers();
    let has_token = headers.contains_key(AUTHORIZATION) || headers.values().any(has_jwt);
    let limiter = match args.claims {
        None if has_token => builder().build().context(
            "the token cannot be verified without the policy's secret or keys; \
             provide them, or give --claims in the place of the token",
        )?,
        // Two values for a token's cookie are refused, even if neither is a token.
        None if headers.contains_key(COOKIE) => {
            builder().build().or_else(|_| builder().ignore_bearer_tokens().build())?
        }
        _ => builder().ignore_bearer_tokens().build()?,
    };

    if args.redis.is_some() {
        limiter.controls().await.context("the overrides and blocks cannot be read")?;
    } else if std::env::var_os("REDIS_URL").is_some() {
        output::complain(
            r#"note: overrides and blocks are left out; to see them, add --redis "$REDIS_URL""#,
        );
    }
    output::report(&limiter.explain(&request).await, args.json, ToString::to_string)?;
    Ok(ExitCode::SUCCESS)
}

fn request(args: &Args) -> anyhow::Result<Request<()>> {
    let mut request = Request::new(());
    (*request.method_mut(), *request.uri_mut()) = (args.method.clone(), args.path.clone());
    for (number, text) in (1..).zip(&args.headers) {
        // Not left to clap, which would quote a header that may hold a token.
        let (name, value) = header(text).with_context(|| {
            format!("-H number {number} is not a header; write 'Name: value', on one line")
        })?;
        request.headers_mut().append(name, value);
    }
    let is_json = args.data.trim_start().starts_with(['{', '[']);
    let kind = if is_json { "application/json" } else { "application/x-www-form-urlencoded" };
    if !args.data.is_empty() {
        request.headers_mut().entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(kind));
    }
    request.extensions_mut().insert(BufferedBody::new(args.data.clone()));
    request.extensions_mut().insert(SocketAddr::new(args.peer, 0));
    if let Some(claims) = &args.claims {
        request.extensions_mut().insert(Claims::new(claims.clone()));
    }
    Ok(request)
}

fn header(text: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = text.split_once(':')?;
    Some((name.trim().parse().ok()?, HeaderValue::from_bytes(value.trim().as_bytes()).ok()?))
}

fn method(text: &str) -> Result<Method, &'static str> {
    text.to_uppercase().parse().map_err(|_| "write the method and then the path, like GET /search")
}

fn target(text: &str) -> Result<Uri, &'static str> {
    (text.parse().ok())
        .filter(|uri: &Uri| uri.path().starts_with('/'))
        .ok_or("write the path from its first `/`, percent-encoded as a client sends it")
}

fn claims(text: &str) -> Result<Value, &'static str> {
    (serde_json::from_str(text).ok().filter(Value::is_object))
        .ok_or(r#"write a JSON object, like '{"sub":"alice"}'"#)
}

fn custom_part(text: &str) -> Result<(String, String), String> {
    match setup::part_and_value(text)? {
        (KeyPart::Custom(name), value) => Ok((name, value)),
        (part, _) => {
            Err(format!("`{part}` comes from the request; use PATH, -H, --data or --claims"))
        }
    }
}
