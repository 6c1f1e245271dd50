//! The fields of one rule in a policy file.

use tower_weir_core::{Algorithm, Ban, Limit};

use super::choices::{BODIES, ON_STORE_ERROR};
use super::fault::Fault;
use super::field::Field;
use crate::policy::statuses::Statuses;
use crate::policy::{KeyPart, OnMissing, Pattern, Rule, limits};

const FIELDS: [&str; 24] = [
    "name",
    "match",
    "except",
    "key",
    "on_missing",
    "limit",
    "tiers",
    "algorithm",
    "timezone",
    "cost",
    "max_wait",
    "refund_on",
    "reset_on",
    "ban",
    "shadow",
    "floor",
    "lease",
    "near_limit",
    "message",
    "audit",
    "ipv4_prefix",
    "ipv6_prefix",
    "body",
    "on_store_error",
];

const ON_MISSING: [(&str, OnMissing); 3] =
    [("deny", OnMissing::Deny), ("ip", OnMissing::Ip), ("skip", OnMissing::Skip)];

pub(super) fn read(field: &Field<'_>) -> Result<Rule, Fault> {
    let fields = field.fields(&FIELDS)?;
    let algorithm = fields.get("algorithm").map(|field| field.parse(str::parse)).transpose()?;
    let rule = Rule { algorithm, ..Rule::new(fields.require("name")?.text()?) };
    fields.fold(rule, |rule, name, field| {
        Ok(match name {
            "match" => Rule { matches: each(field, Pattern::parse)?, ..rule },
            "except" => Rule {
                except: field
                    .items()
                    .iter()
                    .map(|item| item.parse(Pattern::parse))
                    .collect::<Result<_, _>>()?,
                ..rule
            },
            "key" => rule.key(each(field, KeyPart::parse)?),
            "on_missing" => rule.on_missing(field.choice(&ON_MISSING)?),
            "limit" => Rule { limit: Some(limit_list(field, algorithm)?), ..rule },
            "tiers" => Rule { tiers: tiers(field, algorithm)?, ..rule },
            "timezone" => rule.timezone(field.text()?),
            "cost" if field.is_map() => {
                rule.estimate(field.fields(&["estimate"])?.require("estimate")?.number()?)
            }
            "max_wait" => rule.max_wait(field.duration()?),
            "cost" => rule.cost(field.number()?),
            "refund_on" => Rule { refund_on: statuses(field)?, ..rule },
            "reset_on" => Rule { reset_on: statuses(field)?, ..rule },
            "ban" => rule.ban(ban(field)?),
            "shadow" => rule.shadow(field.flag()?),
            "floor" => rule.floor(field.flag()?),
            "lease" => rule.lease(field.flag()?),
            "near_limit" => rule.near_limit(field.parse(percentage)?),
            "message" if field.is_map() => {
                field.entries()?.iter().try_fold(rule, |rule, (language, text)| {
                    Ok::<_, Fault>(rule.message_in(language, text.text()?))
                })?
            }
            "message" => rule.message(field.text()?),
            "audit" => field.fields(&["event", "wait"])?.fold(rule, |rule, name, field| {
                Ok(if name == "event" {
                    rule.audit_event(field.text()?)
                } else {
                    rule.audit_wait(field.flag()?)
                })
            })?,
            "ipv4_prefix" => rule.ipv4_prefix(field.bits()?),
            "ipv6_prefix" => rule.ipv6_prefix(field.bits()?),
            "body" => rule.body(field.choice(&BODIES)?),
            "on_store_error" => rule.on_store_error(field.choice(&ON_STORE_ERROR)?),
            _ => rule,
        })
    })
}

fn each<T>(field: &Field<'_>, parse: fn(&str) -> Result<T, String>) -> Result<Vec<T>, Fault> {
    field.some_items()?.iter().map(|item| item.parse(parse)).collect()
}

fn statuses(field: &Field<'_>) -> Result<Statuses, Fault> {
    let mut statuses = Statuses::default();
    field.items().iter().try_for_each(|item| item.parse(|text| statuses.add(text)))?;
    Ok(statuses)
}

fn percentage(text: &str) -> Result<u8, String> {
    text.trim_end_matches('%')
        .trim()
        .parse()
        .map_err(|_| format!("{text:?} is not a percentage; write one like `10%`"))
}

fn tiers(
    field: &Field<'_>,
    algorithm: Option<Algorithm>,
) -> Result<Vec<(String, Vec<Limit>)>, Fault> {
    let mut tiers = Vec::new();
    for (name, field) in field.entries()? {
        tiers.push((name.to_lowercase(), limit_list(&field, algorithm)?));
    }
    tiers.sort_by(|(a, _), (b, _)| a.cmp(b));
    Ok(tiers)
}

fn limit_list(field: &Field<'_>, algorithm: Option<Algorithm>) -> Result<Vec<Limit>, Fault> {
    let read = |item: &Field<'_>| {
        if item.is_map() { long_form(item, algorithm).map(Some) } else { item.parse(limits::parse) }
    };
    let items: Vec<_> = field.items().iter().map(read).collect::<Result<_, _>>()?;
    limits::combine(&items).map_err(|message| field.fault(message))
}

fn long_form(field: &Field<'_>, of_rule: Option<Algorithm>) -> Result<Limit, Fault> {
    let fields = field.fields(&["limit", "algorithm", "burst"])?;
    let mut limit: Limit = fields.require("limit")?.parse(str::parse)?;
    let own = fields.get("algorithm").map(|field| field.parse(str::parse)).transpose()?;
    if let Some(algorithm) = own {
        limit = limit.with_algorithm(algorithm);
    }
    match fields.get("burst") {
        None => Ok(limit),
        Some(burst) if own.or(of_rule) == Some(Algorithm::TokenBucket) => limit.with_burst(burst.number()?).map_err(|error| burst.fault(error)),
        Some(burst) => Err(burst.fault("only a token bucket has a burst; write `algorithm: token-bucket`, or leave `burst` out")),
    }
}

fn ban(field: &Field<'_>) -> Result<Ban, Fault> {
    let fields = field.fields(&["after", "within", "for"])?;
    let period = |name| fields.require(name)?.parse(str::parse);
    Ban::new(fields.require("after")?.number()?, period("within")?, period("for")?)
        .map_err(|error| field.fault(error))
}
