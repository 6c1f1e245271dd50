//! A wrong policy is an error with the file, line, field and fix.

use tower_weir::policy::Rule;
use tower_weir::{Limiter, Policy};

/// Each case is the text, the field and a part of the message. The line at fault ends in `#!`.
#[track_caller]
fn assert_refused(cases: impl IntoIterator<Item = (String, String, &'static str)>) {
    let dir = tempfile::tempdir().unwrap();
    let (file, mut wrong) = (dir.path().join("limits.yml"), Vec::new());
    for (text, field, fix) in cases {
        std::fs::write(&file, text.replace('\n', "\r\n")).unwrap();
        let line = 1 + text.lines().position(|line| line.ends_with("#!")).unwrap();
        let place = format!("{}:{line}: ", file.display());
        match Policy::from_file(&file).and_then(|policy| Limiter::builder(policy).build()) {
            Err(error)
                if error.to_string().starts_with(&place)
                    && error.field().unwrap_or_default() == field
                    && error.message().contains(fix) => {}
            other => {
                wrong.push(format!("{text}\nwanted line {line}, {field:?}, {fix:?}; got {other:?}"))
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

/// Cases that are fields of a second rule, which has a limit unless they give one.
#[track_caller]
fn assert_refused_in_a_rule(cases: &[(&str, &str, &'static str)]) {
    assert_refused(cases.iter().map(|(fields, field, fix)| {
        let limit = if fields.starts_with("limit") || fields.starts_with("tiers") {
            ""
        } else {
            "\nlimit: 5/minute"
        };
        let mark = if fields.contains("#!") { "" } else { " #!" };
        let rule = format!("name: second\n{fields}{mark}{limit}").replace('\n', "\n    ");
        let field = if field.is_empty() { String::new() } else { format!("rules[1].{field}") };
        (format!("rules:\n  - {{name: first, limit: 1/s}}\n  - {rule}\n"), field, *fix)
    }));
}

#[test]
fn broken_yaml_gets_what_was_probably_meant() {
    assert_refused_in_a_rule(&[
        ("match: *", "", "put it in quotes: \"*\""),
        ("match: [*]", "", "put it in quotes: \"*\""),
        ("match: [GET /users/{id}]", "", "put a path that has braces in quotes"),
        ("match: [GET /a, GET /v{n}/b]", "", "put a path that has braces in quotes"),
        ("match: [/files/{*rest}]", "", "put a path that has braces in quotes"),
        ("message: {retry_after} seconds", "", "in quotes"),
        ("message: Slow down: now", "", "in quotes"),
        ("key: [header: x-api-key]", "key[0]", "leave out any space after a colon"),
    ]);
    assert_refused(
        [
            ("rules:\n\t- name: a #!\n", "", "indent with spaces, not tabs"),
            ("rules:\n  - name: a\n\tlimit: 1/s #!\n", "", "indent with spaces, not tabs"),
            ("rules:\n  - name: a\n\u{a0}\u{a0}\u{a0}\u{a0}limit: 1/s #!\n", "", "ordinary spaces"),
            ("rules:\n  - name: a\u{1b} #!\n", "", "invisible"),
            ("rules:\n  - name: a\n   limit: 1/s #!\n", "", "check the indentation"),
            ("rules:\n  - name:a #!\n", "rules[0]", "a space after the colon"),
            ("rules:\n  - name: a\n    name: b #!\n", "rules[0].name", "given twice"),
            ("rules: []\n---\nrules: [] #!\n", "", "a second YAML document"),
            ("```yaml #!\nrules: []\n```\n", "", "take out the Markdown fence"),
            ("#!\n", "", "add `rules`"),
        ]
        .map(|(text, field, fix)| (text.into(), field.into(), fix)),
    );
}

#[test]
fn a_pattern_that_would_match_nothing_is_refused() {
    assert_refused_in_a_rule(&[
        ("match: /users/:id", "match", "write `{id}`"),
        ("match: /users/<id>", "match", "write `{id}`"),
        ("match: /users/[id]", "match", "write `{id}`"),
        ("match: /users/${id}", "match", "write `{id}`"),
        ("match: /users/{id:int}", "match", "one `{name}` to a segment"),
        ("match: /users/{id", "match", "one `{name}` to a segment"),
        ("match: /api/*", "match", "write `{*rest}`"),
        ("match: /api/**", "match", "write `{*rest}`"),
        ("match: /api/{v}*", "match", "write `{*rest}`"),
        ("match: /api/.+", "match", "write `{*rest}`"),
        ("match: /{*rest}/x", "match", "put it last"),
        ("match: /a/{id}/b/{id}", "match", "rename one"),
        ("match: login", "match", "from its first `/`"),
        ("match: https://shop.example/login", "match", "with no host"),
        ("match: POST", "match", "write `POST *`"),
        ("match: PSOT /a", "match", "not a method"),
        ("match: GET|POST /a", "match", "a pattern for each"),
        ("match: GET search", "match", "write `GET /search`"),
        ("match: ANY /a", "match", "write the path alone"),
        ("match: GET /a, POST /b", "match", "a list like"),
        ("match: /a,/b", "match", "a list like"),
        ("match:\n  - GET /a, #!\n  - GET /b", "match[0]", "leave the comma out"),
        ("match: /log\u{200b}in", "match", "invisible"),
        ("match: /a?b=1", "match", "write \"/a\""),
        ("match: /a//b", "match", "as the router has it"),
        ("match: []", "match", "the list is empty"),
        ("match:", "match", "it has no value"),
        ("match: '*'\nexcept:\n  - /a\n  - /b/:id #!", "except[1]", "write `{id}`"),
    ]);
}

#[test]
fn a_mistyped_field_or_value_gets_its_spelling() {
    assert_refused_in_a_rule(&[
        ("limits: 5/minute", "limits", "did you mean `limit`?"),
        ("on-missing: ip", "on-missing", "did you mean `on_missing`?"),
        ("Match: /a", "Match", "did you mean `match`?"),
        ("namespace: a", "namespace", "check the indentation"),
        ("limit: 60", "limit", "AMOUNT/PERIOD"),
        ("limit: 1,000/day", "limit", "`1_000`"),
        ("limit: 5/fortnight", "limit", "like `15m`"),
        ("limit: {limit: 5/s, brust: 9}", "limit.brust", "did you mean `burst`?"),
        ("tiers:\n  Gold:\n    - 5/s\n    - 9 #!", "tiers.Gold[1]", "AMOUNT/PERIOD"),
        ("key: users", "key", "write actor, user"),
        ("key: user, route", "key", "[user, route]"),
        ("key: 'header:x y'", "key", "not a header name"),
        ("key: 'custom:region' #!\nmatch: /a", "key", "LimiterBuilder::key_part"),
        ("on_missing: allow", "on_missing", "deny, ip, skip"),
        ("algorithm: leaky", "algorithm", "`token-bucket`"),
        ("cost: 1.5", "cost", "whole number"),
        ("shadow: maybe", "shadow", "neither true nor false"),
        ("refund_on:\n  - 500\n  - 6xx #!", "refund_on[1]", "a class like `5xx`"),
        ("ban: {after: 3, for: 1h}", "ban", "`within` is missing"),
        ("near_limit: 101%", "near_limit", "from 0 to 100"),
        ("ipv4_prefix: 33", "ipv4_prefix", "from 1 to 32"),
        ("message: Wait {seconds}", "message", "{retry_after} and {limit}"),
        ("message:\n  en: Wait\n  pt-BR: Em {s} #!", "message.pt-BR", "{retry_after} and {limit}"),
        ("audit: {event: two words}", "audit.event", "letters, digits"),
    ]);
}

#[test]
fn a_rule_that_contradicts_itself_gets_the_reason() {
    assert_refused_in_a_rule(&[
        ("limit: [unlimited, 5/s]", "limit", "keep one or the other"),
        ("limit: [5/minute, 9/60s]", "limit", "share one period's counter"),
        ("limit: []", "limit", "or `unlimited`"),
        ("limit: {limit: 5/s, burst: 9}", "limit.burst", "only a token bucket"),
        ("limit: {limit: 5/s, algorithm: token-bucket, burst: 0}", "limit.burst", "at least 1"),
        ("limit: unlimited\nban: {after: 1, within: 1m, for: 1h} #!", "ban", "never bans"),
        ("ban: {after: 0, within: 1m, for: 1h}", "ban", "write 1 or more"),
        ("tiers: {gold: 5/s}", "tiers", "set `default_tier`"),
        ("tiers:\n  gold: 5/s\n  GOLD: 9/s #!", "tiers.GOLD", "given twice"),
        ("cost: 0", "cost", "write 1 or more"),
        ("refund_on: 2xx\nreset_on: 204 #!", "reset_on", "status 204 is in `refund_on` too"),
        ("except: /a", "except", "add `match: \"*\"`"),
        ("match: GET /a/b\nexcept: /a/{*rest} #!", "except", "takes out all of `GET /a/b`"),
        ("match: [/x, '/a/v{n}/']\nexcept: /{a}/{b} #!", "except", "takes out all of `/a/v{n}/`"),
        ("match: HEAD /a\nexcept: 'GET *' #!", "except", "takes out all of `HEAD /a`"),
        ("key: [ip, IP]", "key", "is there twice"),
        ("key: [global, ip]", "key", "one counter for everyone"),
        ("match: /a/{id}\nkey: param:user #!", "key", "has no parameter `{user}`"),
        ("match: [/a, '/b/{id}']\nkey: pair:id #!", "key", "`/a` has no parameter `{id}`"),
        ("message:\n  pt-BR: Espere\n  pt_br: Calma #!", "message.pt_br", "keep one"),
    ]);
}

#[test]
fn wrong_settings_get_the_reason() {
    let settings = [
        ("version: 2 #!\nfuture: true", "version", "upgrade tower-weir"),
        ("namespace: '{shop}' #!", "namespace", "letters, digits"),
        ("store_timeout: 250 #!", "store_timeout", "like `250ms`"),
        ("store_timeout: 0ms #!", "store_timeout", "from 1ms to 60s"),
        ("on_store_error: open #!", "on_store_error", "deny, allow, local"),
        ("response:\n  headers: [draft] #!", "response.headers[0]", "ietf, legacy"),
        ("bypass:\n  ips:\n  - 10.0.0.1\n  - 10.0.0/8 #!", "bypass.ips[1]", "like `10.0.0.0/8`"),
        ("client_ip:\n  hops: 0 #!", "client_ip.hops", "from 1"),
        ("client_ip:\n  header: x-real-ip\n  hops: 2 #!", "client_ip.hops", "holds one address"),
        (
            "client_ip:\n  hops: 2\n  trusted_proxies: none #!",
            "client_ip.trusted_proxies",
            "no header is read",
        ),
        (
            "client_ip:\n  trusted_proxies: 0.0.0.0/0 #!",
            "client_ip.trusted_proxies",
            "`trusted_proxies: any`",
        ),
        ("identity:\n  jwt: {issuer: us} #!", "identity.jwt", "add secret_env"),
        (
            "identity:\n  jwt:\n    secret_env: A\n    jwks_file: b #!",
            "identity.jwt.jwks_file",
            "keep one",
        ),
        ("identity:\n  jwt:\n    secret_env: $SECRET #!", "identity.jwt.secret_env", "with no `$`"),
        ("identity:\n  jwt:\n    jwks_url: auth.example #!", "identity.jwt.jwks_url", "https://"),
        (
            "identity:\n  jwt:\n    secret_env: A\n    leeway: 2h #!",
            "identity.jwt.leeway",
            "at most 1h",
        ),
    ];
    let rules = [
        ("version: 1 #!", "", "`rules` is missing"),
        ("rules: [] #!", "rules", "there are no rules"),
        ("rules: #!", "rules", "there are no rules"),
        ("rules:\n- limit: 1/s #!", "rules[0]", "`name` is missing"),
        ("rules:\n- name: a #!", "rules[0]", "add `limit: 60/minute`"),
        ("rules:\n  name: a\n  limit: 1/s\n  cost: 0 #!", "rules[0].cost", "write 1 or more"),
        (
            "rules:\n- {name: a, limit: 1/s}\n- {name: A, limit: 1/s} #!",
            "rules[1].name",
            "rename one",
        ),
        (
            "default_tier: basic\nrules:\n- name: a\n  tiers: {gold: 1/s} #!",
            "rules[0].tiers",
            "is not listed",
        ),
    ];
    let with_a_rule =
        |(text, field, fix)| (format!("{text}\nrules: {{name: a, limit: 1/s}}"), field, fix);
    let cases = settings
        .map(with_a_rule)
        .into_iter()
        .chain(rules.map(|(text, field, fix)| (text.into(), field, fix)));
    assert_refused(cases.map(|(text, field, fix): (String, &str, _)| (text, field.into(), fix)));
}

#[test]
fn a_file_that_is_absent_or_not_text_says_so() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("limits.yml");
    let absent = Policy::from_file(&file).unwrap_err();
    assert_eq!((absent.file(), absent.line()), (Some(&*file), None));
    assert!(absent.message().ends_with("check the path"), "{absent}");

    std::fs::write(&file, b"rules:\n  - name: a\n    message: fr\xfch\n").unwrap();
    let latin = Policy::from_file(&file).unwrap_err();
    assert_eq!(latin.line(), Some(3));
    assert!(latin.message().ends_with("save the file as UTF-8"), "{latin}");
}

#[test]
fn the_builder_is_checked_by_the_same_code() {
    let rule = Rule::new("a").matches("/users/:id").limit("sixty");
    assert_eq!(
        Policy::builder().rule(rule).build().unwrap_err().to_string(),
        "rules[0].match: `:id` is not a parameter in Axum's syntax; write `{id}`"
    );
}

#[test]
fn a_day_for_a_claim_s_name_and_a_token_s_place_without_a_name_get_the_fix() {
    for (text, fix) in [
        (
            "identity: {billing_day: 15}\nrules: [{name: r, limit: 1/month}]",
            "the name of the claim",
        ),
        (
            "identity: {jwt: {secret_env: S, from: cookie}}\nrules: [{name: r, limit: 1/day}]",
            "no place for a token",
        ),
        ("rules: [{name: r, limit: [3 in flight, 4 concurrent]}]", "would share their places"),
    ] {
        let error = Policy::from_yaml(text).unwrap_err().to_string();
        assert!(error.contains(fix), "{error}");
    }
}

#[test]
fn a_body_path_or_a_zone_that_can_have_no_effect_gets_a_warning() {
    for (settings, field) in [
        ("key: [ip, 'body:users[0].email'], limit: 1/hour", Some("rules[0].key")),
        ("key: [ip, 'body:$.email'], limit: 1/hour", Some("rules[0].key")),
        ("key: [ip, 'body:a..b'], limit: 1/hour", Some("rules[0].key")),
        ("key: [ip, 'body:user[email]'], limit: 1/hour", None),
        ("key: [ip, 'body:/users/0/email'], limit: 1/hour", None),
        ("timezone: Asia/Tokyo, limit: 5/week", Some("rules[0].timezone")),
        ("timezone: Asia/Tokyo, limit: 5/week, algorithm: calendar", None),
        ("timezone: Asia/Tokyo, limit: [1/hour, 5/day]", None),
    ] {
        let policy = Policy::from_yaml(&format!("rules: [{{name: r, {settings}}}]")).unwrap();
        let warnings = policy.warnings();
        let fields = Vec::from_iter(warnings.iter().filter_map(|it| it.field()));
        assert_eq!(fields, field.as_slice(), "{settings}");
    }
}
