//! The export for nginx: `map`s that give each counted request a key, and `limit_req` zones.

use std::fmt::Write;

use tower_weir::policy::{Edge, EdgePattern, EdgeRule};

use super::names::identifier;
use super::remarks::{Omissions, wrapped};

/// nginx reads no word of over 4,096 bytes.
const LONGEST_REGEX: usize = 4_000;
/// With this much of a name, a variable fits the default `variables_hash_bucket_size`.
const LONGEST_NAME: usize = 16;
/// nginx counts in thousandths of a request, and can lose one to rounding at each.
const ROUNDING: f64 = 1.002;

const SET_UP: [&str; 4] = [
    "Behind a load balancer or CDN, set up real_ip_header and set_real_ip_from first. Otherwise \
     all callers share its address.",
    "Patterns are compared with the path after any rewrite. It must be the path that the app sees.",
    "The limit_req lines hold for every server and location that has none of its own, so also for \
     files and other apps. To choose where, export with --zones-only.",
    "These maps clear $1 to $9, as any map with a regular expression does. A location that uses its \
     captures in proxy_pass or alias must name them.",
];

/// The snippet, and the number of rules in it.
pub(super) fn export(
    edge: &Edge,
    unknowns: &[String],
    zones_only: bool,
    omissions: &mut Omissions,
) -> (String, usize) {
    let fits = |pattern: &EdgePattern| request_regex(pattern).len() <= LONGEST_REGEX;
    let walls: Vec<_> = (edge.rules().iter())
        .filter_map(|rule| {
            let matches = omissions.fitting_matches(rule, fits)?;
            Some(Wall { rule, matches, id: identifier(rule, LONGEST_NAME) })
        })
        .collect();

    let mut text = preface(unknowns, omissions);
    // The variables that all rules read are named after the first, so that two exports can coexist.
    let Some(shared) = walls.first().map(|wall| wall.id.as_str()) else { return (text, 0) };
    text += &shared_variables(edge, shared);
    let mut switches = Vec::new();
    for wall in &walls {
        text += &wall.maps(shared);
        for (number, bucket) in (1..).zip(wall.rule.buckets()) {
            let (id, (burst, rate)) = (&wall.id, burst_and_rate(bucket));
            let _ =
                writeln!(text, "limit_req_zone ${id}_key zone={id}_{number}:10m rate={rate}r/m;");
            switches.push(format!("limit_req zone={id}_{number} burst={burst} nodelay;"));
        }
    }
    switches.push("limit_req_status 429;".into());
    text +=
        if zones_only { "\n# Put these in each server or location of the app:\n" } else { "\n" };
    for switch in switches {
        let _ = writeln!(text, "{}{switch}", if zones_only { "#   " } else { "" });
    }
    (text, walls.len())
}

fn preface(unknowns: &[String], omissions: &Omissions) -> String {
    fn section(heading: &str, items: impl Iterator<Item = impl AsRef<str>>) -> String {
        let items: String = items.map(|item| wrapped("# - ", "#   ", item.as_ref())).collect();
        if items.is_empty() { items } else { format!("#\n# {heading}\n{items}") }
    }
    [
        "# Written by `weir export nginx`. Include it in `http {}`; to change it, export again.\n\
         # It is a coarse outer wall, wide enough for all that the policy's floors admit.\n"
            .to_owned(),
        section("What the edge cannot know:", unknowns.iter()),
        section("Check in your nginx:", SET_UP.iter()),
        section("Not exported:", omissions.lines()),
    ]
    .concat()
}

fn shared_variables(edge: &Edge, id: &str) -> String {
    let networks = edge.exempt_networks().iter();
    let networks: String = networks.map(|(net, bits)| format!("    {net}/{bits} 1;\n")).collect();
    format!(
        r#"
# Bypassed networks and trusted proxies are not counted here. The app's floors still apply.
geo ${id}_exempt {{
{networks}}}

# The tidied path, unless tidying would decode a slash or a percent sign, as the policy never does.
map $request_uri ${id}_path {{
    default $uri;
    "~^(?=[^?#]*%2[5Ff])([^?#]*)" $1;
}}
"#
    )
}

/// One exported rule.
struct Wall<'a> {
    rule: &'a EdgeRule,
    matches: Vec<&'a EdgePattern>,
    id: String,
}

impl Wall<'_> {
    /// They end in `$ID_key`, which is empty for a request that is not counted.
    fn maps(&self, shared: &str) -> String {
        let (id, name) = (&self.id, self.rule.name());
        let entry = |pattern: &EdgePattern, comment: &str, value: &str| {
            let comment = wrapped("    # ", "    # ", &format!("{comment} {pattern}"));
            format!("{comment}    \"~{}\" {value};\n", request_regex(pattern))
        };
        // The first expression that matches wins.
        let except = self.rule.except().iter().map(|pattern| entry(pattern, "except", "\"\""));
        let matches = self.matches.iter().map(|it| entry(it, "match", &format!("${id}_net")));
        let entries: String = except.chain(matches).collect();
        // A prefix is rounded up to whole bytes, which only splits a subject.
        let (v4, v6) = self.rule.prefixes();
        let (v4, v6) = (v4.div_ceil(8), v6.div_ceil(8));
        format!(
            r#"
# The rule {name}
map $binary_remote_addr ${id}_net {{
    # IPv4, also where it is mapped into IPv6 or comes through NAT64
    "~(?s)^(?:\x00{{10}}\xff\xff|\x00\x64\xff\x9b\x00{{8}})?(?=.{{4}}\z)(.{{{v4}}})" 4$1;
    "~(?s)^(?=.{{16}}\z)(.{{{v6}}})" 6$1;
}}
map "$request_method ${shared}_path" ${id}_match {{
{entries}}}
map ${shared}_exempt ${id}_key {{
    default ${id}_match;
    1 "";
}}
"#
        )
    }
}

/// For a method, a space and a path. A decoded path can hold line breaks.
fn request_regex(pattern: &EdgePattern) -> String {
    let method = pattern.method_regex().unwrap_or_else(|| "[^ ]+".into());
    format!(r"(?s)^{method} {}\z", pattern.path_regex().unwrap_or_else(|| ".*".into()))
}

/// nginx's `burst`, and its rate a minute.
fn burst_and_rate((size, per_second): (u64, f64)) -> (u64, u64) {
    // Requests that pass nginx together can reach the app up to a second apart.
    let burst = ((size as f64 + per_second) * ROUNDING).ceil() as u64;
    // nginx cuts its rate down to whole thousandths of a request a second.
    let thousandths = (per_second * ROUNDING * 1_000.0).ceil();
    (burst.max(1), ((thousandths * 60.0 / 1_000.0).ceil() as u64).max(1))
}
