//! One request in each format: `POST /a%20b?k=v` from 203.0.113.N at 12:00:0N.25 on 1 March 2026,
//! answered 422. `§` stands for N. Traefik's are cut down from what Traefik 3.7 wrote; the others
//! follow their makers' descriptions.

pub(crate) const COMBINED: &str = r#"203.0.113.§ - - [01/Mar/2026:12:00:0§.25 +0000] "POST /a%20b?k=v HTTP/1.1" 422 12 "-" "demo/1""#;
pub(crate) const ALB: &str = r#"h2 2026-03-01T12:00:09.000000Z app/shop/1f 203.0.113.§:4000 10.0.0.7:80 0.000 6.750 0.000 422 422 40 300 "POST https://shop.example:443/a%20b?k=v HTTP/2.0" "demo/1" TLS_AES_128_GCM_SHA256 TLSv1.3 arn:aws:elasticloadbalancing:eu-west-1:1:targetgroup/shop/2e "Root=1-a-b" "shop.example" "session-reused" 0 2026-03-01T12:00:0§.250000Z "forward" "-" "-" "10.0.0.7:80" "422" "-" "-" TID_1"#;
pub(crate) const CLOUDFRONT: &str = "2026-03-01\t12:00:0§.25\tCDG50-C1\t300\t203.0.113.§\tPOST\td1.cloudfront.net\t/a%2520b\t422\t-\tdemo/1\tk=v\t-\tMiss\tid==\tshop.example\thttps\t40\t0.002\t192.0.2.1,%20192.0.2.2\tTLSv1.3\tTLS_AES_128_GCM_SHA256\tMiss\tHTTP/2.0\t-\t-\t4000\t0.002\tMiss\ttext/html\t12\t-\t-";
pub(crate) const CLOUDFLARE: &str = r#"{"ClientIP":"203.0.113.§","ClientRequestHost":"shop.example","ClientRequestMethod":"POST","ClientRequestURI":"/a%20b?k=v","EdgeEndTimestamp":1772366409000000000,"EdgeResponseStatus":422,"EdgeStartTimestamp":177236640§250000000,"RayID":"8a"}"#;
pub(crate) const GOOGLE: &str = r#"{"httpRequest":{"requestMethod":"POST","requestUrl":"https://shop.example/a%20b?k=v","status":422,"remoteIp":"203.0.113.§","serverIp":"10.0.0.7","userAgent":"a \"}\" [b]\\"},"jsonPayload":{"statusDetails":"response_sent_by_backend"},"receiveTimestamp":"2026-03-01T12:00:09Z","resource":{"type":"http_load_balancer"},"timestamp":"2026-03-01T12:00:0§.250000Z"}"#;
pub(crate) const ROUTER: &str = r#"at=info method=POST path="/a%20b?k=v" host=shop.example request_id=5e fwd="192.0.2.1, 203.0.113.§" dyno=web.1 connect=0ms service=3ms status=422 bytes=12 protocol=https"#;
pub(crate) const HAPROXY: &str = r#"203.0.113.§:4000 [01/Mar/2026:12:00:0§.250] web~ app/a1 0/0/1/2/3 422 120 - - ---- 1/1/0/0/0 0/0 "POST https://shop.example/a%20b?k=v HTTP/2.0""#;
pub(crate) const ENVOY: &str = r#"[2026-03-01T12:00:0§.250Z] "POST /a%20b?k=v HTTP/1.1" 422 - 0 12 3 2 "192.0.2.1,203.0.113.§" "demo/1" "5e" "shop.example" "10.0.0.7:80""#;
pub(crate) const ISTIO: &str = r#"[2026-03-01T12:00:0§.250Z] "POST /a%20b?k=v HTTP/2" 422 - via_upstream - "-" 0 12 3 - "203.0.113.§" "a "b" c" "5e" "shop.example" "10.0.0.7:80" outbound|80||shop.default.svc.cluster.local 10.0.0.2:5000 10.0.0.2:8443 203.0.113.§:4000 shop.example default"#;
pub(crate) const ISTIO_JSON: &str = r#"{"start_time":"2026-03-01T12:00:0§.250Z","method":"POST","path":"/a%20b?k=v","response_code":422,"response_flags":"-","x_forwarded_for":"203.0.113.§","downstream_remote_address":"203.0.113.§:4000","upstream_host":"10.0.0.7:80","route_name":null}"#;
pub(crate) const TRAEFIK: &str = r#"a b, 203.0.113.§ - - [01/Mar/2026:12:00:0§.25 +0000] "POST /a%20b?k=v HTTP/1.1" 422 0 "-" "-" 1 "a@file" "http://10.0.0.7:80" 3ms"#;
pub(crate) const TRAEFIK_JSON: &str = r#"{"ClientAddr":"10.0.0.5:44966","ClientHost":"192.0.2.1, 203.0.113.§","ClientPort":"44966","ClientUsername":"-","DownstreamStatus":422,"OriginStatus":422,"RequestAddr":"shop.example","RequestMethod":"POST","RequestPath":"/a%20b?k=v","StartUTC":"2026-03-01T12:00:0§.250000136Z","level":"info","msg":"","time":"2026-03-01T12:00:09Z"}"#;
pub(crate) const TRACING: &str = "2026-03-01T12:00:0§.250000Z DEBUG request{method=POST uri=/a%20b?k=v version=HTTP/1.1 client_ip=203.0.113.§}: tower_http::trace::on_response: finished processing request latency=1 ms status=422";

/// The sample for each of three callers.
pub(crate) fn three(sample: &str) -> String {
    ["1", "2", "3"].map(|n| sample.replace('§', n) + "\n").concat()
}

/// What [`callers`](crate::support::callers) gives for [`three`].
pub(crate) const THREE: [&str; 3] = ["ip:203.0.113.1 1", "ip:203.0.113.2 1", "ip:203.0.113.3 1"];
