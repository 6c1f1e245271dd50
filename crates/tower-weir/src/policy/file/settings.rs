//! The fields of a policy file outside its rules.

use super::choices::{BODIES, ON_STORE_ERROR};
use super::fault::Fault;
use super::field::Field;
use super::rule;
use crate::policy::client_ip::network;
use crate::policy::{
    Bypass, ClientIp, HeaderFamily, Identity, Jwt, KeyPart, Policy, PolicyBuilder, SetupCheck,
};

pub(super) fn read(root: &Field<'_>) -> Result<PolicyBuilder, Fault> {
    // A later version may have any fields, so the version is the first thing to complain of.
    if let Some((_, version)) = root.entries()?.iter().find(|(name, _)| *name == "version")
        && !matches!(version.text()?, "1" | "1.0")
    {
        return Err(
            version.fault("this release reads version 1; write that, or upgrade tower-weir")
        );
    }
    let fields = root.fields(&[
        "version",
        "namespace",
        "client_ip",
        "identity",
        "default_tier",
        "timezone",
        "bypass",
        "response",
        "on_store_error",
        "store_timeout",
        "silence_warnings",
        "rules",
        "$schema",
    ])?;
    fields.require("rules")?;
    fields.fold(Policy::builder(), |policy, name, field| {
        Ok(match name {
            "namespace" => policy.namespace(field.text()?),
            "client_ip" => policy.client_ip(client_ip(field)?),
            "identity" => policy.identity(identity(field)?),
            "default_tier" => policy.default_tier(field.text()?),
            "timezone" => policy.timezone(field.text()?),
            "bypass" => policy.bypass(bypass(field)?),
            "response" => response(policy, field)?,
            "on_store_error" => policy.on_store_error(field.choice(&ON_STORE_ERROR)?),
            "store_timeout" => policy.store_timeout(field.duration()?),
            "silence_warnings" => field.items().iter().try_fold(policy, |policy, item| {
                Ok::<_, Fault>(policy.silence_warning(item.choice(&SetupCheck::NAMES)?))
            })?,
            "rules" => field
                .numbered_items()
                .iter()
                .try_fold(policy, |policy, item| Ok::<_, Fault>(policy.rule(rule::read(item)?)))?,
            _ => policy,
        })
    })
}

fn client_ip(field: &Field<'_>) -> Result<ClientIp, Fault> {
    let fields =
        field.fields(&["header", "trusted_proxies", "hops", "ipv4_prefix", "ipv6_prefix"])?;
    fields.fold(ClientIp::new(), |client_ip, name, field| {
        Ok(match name {
            "header" => client_ip.header(field.text()?),
            "hops" => client_ip.hops(field.number()?),
            "ipv4_prefix" => client_ip.ipv4_prefix(field.bits()?),
            "ipv6_prefix" => client_ip.ipv6_prefix(field.bits()?),
            _ => match field.texts()?[..] {
                [word] if word.eq_ignore_ascii_case("any") => client_ip.trust_any_proxy(),
                [word] if word.eq_ignore_ascii_case("none") => client_ip.trust_no_proxy(),
                [] => client_ip.trust_no_proxy(),
                _ => networks(field)?.into_iter().fold(client_ip, ClientIp::trusted_proxy),
            },
        })
    })
}

/// Checked here too, so that a mistake in a long list gets its own line.
fn networks<'a>(field: &Field<'a>) -> Result<Vec<&'a str>, Fault> {
    field.items().iter().map(|item| item.parse(|text| network(text).map(|_| text))).collect()
}

fn identity(field: &Field<'_>) -> Result<Identity, Fault> {
    field
        .fields(&[
            "jwt",
            "user",
            "tier",
            "roles",
            "client",
            "org",
            "billing_day",
            "separate_issuers",
        ])?
        .fold(Identity::new(), |identity, name, field| {
            Ok(match name {
                "jwt" => identity.jwt(jwt(field)?),
                "user" => identity.user(field.texts()?),
                "tier" => identity.tier(field.texts()?),
                "roles" => identity.roles(field.texts()?),
                "client" => identity.client(field.texts()?),
                "billing_day" => identity.billing_day(field.texts()?),
                "separate_issuers" => identity.separate_issuers(field.flag()?),
                _ => identity.org(field.texts()?),
            })
        })
}

fn jwt(field: &Field<'_>) -> Result<Jwt, Fault> {
    let fields = field.fields(&[
        "secret_env",
        "public_key_file",
        "jwks_file",
        "jwks_url",
        "issuer",
        "audience",
        "leeway",
        "from",
    ])?;
    let source = fields.fold(None, |source, name, field| {
        let own = match name {
            "secret_env" => Jwt::secret_env(field.text()?),
            "public_key_file" => Jwt::public_key_file(field.text()?),
            "jwks_file" => Jwt::jwks_file(field.text()?),
            "jwks_url" => Jwt::jwks_url(field.text()?),
            _ => return Ok(source),
        };
        source
            .map_or(Ok(Some(own)), |_| Err(field.fault("the keys already have a source; keep one")))
    })?;
    let jwt = source.ok_or_else(|| {
        field.fault("there are no keys; add secret_env, public_key_file, jwks_file or jwks_url")
    })?;
    fields.fold(jwt, |jwt, name, field| {
        let values = || field.some_items().and_then(|_| field.texts());
        Ok(match name {
            "issuer" => values()?.into_iter().fold(jwt, Jwt::issuer),
            "audience" => values()?.into_iter().fold(jwt, Jwt::audience),
            "leeway" => jwt.leeway(field.duration()?),
            "from" => {
                let unknown = |text: &str| {
                    format!(
                        "{text:?} is no place for a token; write `header:NAME` or `cookie:NAME`"
                    )
                };
                let parse = |text: &str| KeyPart::parse(text).map_err(|_| unknown(text));
                let place = |item: &Field<'_>| item.parse(parse);
                jwt.read_from(field.some_items()?.iter().map(place).collect::<Result<Vec<_>, _>>()?)
            }
            _ => jwt,
        })
    })
}

fn bypass(field: &Field<'_>) -> Result<Bypass, Fault> {
    field.fields(&["roles", "users", "clients", "ips", "internal_roles"])?.fold(
        Bypass::new(),
        |bypass, name, field| {
            Ok(match name {
                "roles" => field.texts()?.into_iter().fold(bypass, Bypass::role),
                "users" => field.texts()?.into_iter().fold(bypass, Bypass::user),
                "clients" => field.texts()?.into_iter().fold(bypass, Bypass::client),
                "ips" => networks(field)?.into_iter().fold(bypass, Bypass::ip),
                _ => field.texts()?.into_iter().fold(bypass, Bypass::internal_role),
            })
        },
    )
}

fn response(policy: PolicyBuilder, field: &Field<'_>) -> Result<PolicyBuilder, Fault> {
    field.fields(&["body", "headers"])?.fold(policy, |policy, name, field| {
        let family = |item: &Field<'_>| {
            item.choice(&[("ietf", HeaderFamily::Ietf), ("legacy", HeaderFamily::Legacy)])
        };
        Ok(match name {
            "body" => policy.body(field.choice(&BODIES)?),
            _ => policy.headers(field.items().iter().map(family).collect::<Result<Vec<_>, _>>()?),
        })
    })
}
