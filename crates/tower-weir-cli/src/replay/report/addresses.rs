//! What to tell someone whose log, or policy, hides the callers' addresses.

use crate::replay::log::Writer;
use crate::replay::play::{Suspicion, Traffic};

pub(super) fn how_to_log_addresses(traffic: &Traffic) -> &'static str {
    match traffic.writers[..] {
        [Writer::TowerHttp] => {
            "record the caller's address in the span as `client_ip`, or behind a proxy use \
             `DefaultMakeSpan::new().include_headers(true)`."
        }
        [Writer::Envoy] => "in Envoy, set `use_remote_address: true`.",
        [Writer::Haproxy] => "in HAProxy, add `capture request header X-Forwarded-For len 200`.",
        [Writer::Traefik] => "in Traefik, list the balancer in `forwardedHeaders.trustedIPs`.",
        [Writer::Alb | Writer::Google] => "replay the log of what stands in front, or the app's.",
        [Writer::CloudFront] => "have CloudFront log the field `c-ip`.",
        [Writer::Cloudflare] => "have Cloudflare push the field `ClientIP`.",
        _ => {
            "log X-Forwarded-For in quotes after the user agent, or in JSON lines name the \
             caller's field with --field ip=FIELD."
        }
    }
}

pub(super) fn of_balancer(suspicion: &Suspicion, traffic: &Traffic) -> String {
    match suspicion {
        Suspicion::NothingForwarded { address } => format!(
            "Most requests were counted under private or CDN addresses, such as {address}, and the \
             log names no caller behind them. If that is a balancer, its callers shared a counter; {}",
            how_to_log_addresses(traffic)
        ),
        Suspicion::GoogleItself => "Requests were counted under the address of Google's load \
            balancer, as they would be live: it adds the caller and then itself. Write \
            `client_ip: {hops: 2, trusted_proxies: any}` in the policy."
            .into(),
        Suspicion::CallerBehind { address, caller, proxies, are_all_listed, has_proxy_option } => {
            let proxies: Vec<_> = proxies.iter().map(|network| format!("\"{network}\"")).collect();
            let more = if *are_all_listed { "" } else { ", with the other proxies too" };
            let option = match has_proxy_option {
                true => "",
                false => " If the log is a proxy's, first try --proxy with that proxy's address.",
            };
            format!(
                "Requests were counted under addresses that forwarded them, such as {address} for \
                 {caller}.{option} If these are your balancers, write \
                 `client_ip: {{trusted_proxies: [{}]}}` in the policy{more}.",
                proxies.join(", ")
            )
        }
    }
}
