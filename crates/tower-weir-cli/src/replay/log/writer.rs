//! Who wrote a line, which decides what its addresses mean.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::replay) enum Writer {
    /// nginx, Apache, Caddy or an app: the line does not say.
    Server,
    Alb,
    CloudFront,
    Cloudflare,
    Envoy,
    Google,
    Haproxy,
    Heroku,
    TowerHttp,
    Traefik,
}

/// What a proxy does to `X-Forwarded-For`, beyond what its log shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::replay) enum Forwarding {
    AppendsPeer,
    AppendsPeerAndItself,
    /// It appends its peer, who is the client, and also names it in a header of its own.
    Cdn,
    /// The log has the header as it was passed on.
    AsLogged,
}

impl Writer {
    pub(in crate::replay) fn name(self) -> &'static str {
        match self {
            Self::Server => "a web server",
            Self::Alb => "an AWS load balancer",
            Self::CloudFront => "CloudFront",
            Self::Cloudflare => "Cloudflare",
            Self::Envoy => "Envoy",
            Self::Google => "Google's load balancer",
            Self::Haproxy => "HAProxy",
            Self::Heroku => "Heroku's router",
            Self::TowerHttp => "tower-http",
            Self::Traefik => "Traefik",
        }
    }

    pub(in crate::replay) fn forwarding(self) -> Forwarding {
        match self {
            Self::Google => Forwarding::AppendsPeerAndItself,
            Self::CloudFront | Self::Cloudflare => Forwarding::Cdn,
            Self::Envoy | Self::Heroku => Forwarding::AsLogged,
            _ => Forwarding::AppendsPeer,
        }
    }
}
