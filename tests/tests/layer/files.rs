//! Policy files as people really save them.

use tower_weir::Policy;
use tower_weir::policy::{Bypass, ClientIp, Identity, Jwt, KeyPart, Limit, Period, Rule};

use crate::support::policy;

const CLEAN: &str = "\
default_tier: basic
rules:
  - name: search
    match: [GET /search]
    key: [user]
    refund_on: [5xx]
    floor: true
    message: Zu früh 🙂
    tiers:
      basic: [60/minute]
";

fn saved(bytes: &[u8]) -> Policy {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Policy::from_file(file.path()).unwrap()
}

#[test]
fn the_encoding_and_line_ends_make_no_difference() {
    for line_end in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", CLEAN.replace('\n', line_end));
            let utf16 =
                |unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
            for bytes in
                [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                assert_eq!(saved(&bytes), policy(CLEAN), "{line_end:?} {mark:?}");
            }
        }
    }
}

#[test]
fn spaces_letter_case_and_single_values_make_no_difference() {
    for (clean, typed) in [
        ("\n", "  \n\n"),
        ("\n", "\t\n"),
        ("\n", " # why\n"),
        (": ", " :   "),
        ("default_tier: basic", "---\ndefault_tier: BASIC"),
        ("basic: [60/minute]\n", "' Basic ': 60 / Min\n...\n"),
        ("basic: [60/minute]\n", "basic: 60 per minute\n---\n"),
        ("[60/minute]", "{limit: 60 RPM}"),
        ("[GET /search]", "get   /search"),
        ("[GET /search]", "' Get\u{a0}/search '"),
        ("[GET /search]", "\n    - GET /search"),
        ("[user]", "USER"),
        ("[5xx]", "5XX"),
        ("[5xx]", "[5xx, 5xx,]"),
        ("true", "Yes"),
        ("  - name", "    name"),
    ] {
        assert!(CLEAN.contains(clean));
        let text = CLEAN.replace(clean, typed);
        assert_eq!(Policy::from_yaml(&text), Ok(policy(CLEAN)), "{text}");
    }
}

#[test]
fn values_that_yaml_takes_for_other_types_stay_text() {
    let file = policy(
        "bypass: {users: [007, no, 1e3]}\nrules: {name: 404, limit: 1/s, message: {no: Vent}}",
    );
    let code = Policy::builder()
        .bypass(Bypass::new().user("007").user("no").user("1e3"))
        .rule(Rule::new("404").limit("1/s").message_in("no", "Vent"));
    assert_eq!(file, code.build().unwrap());
}

#[test]
fn anchors_and_merge_keys_are_as_good_as_writing_it_out() {
    let short = "
rules:
  - &base {name: a, key: ip, limit: &limits [5/minute, 50/day], cost: 2}
  - &tiered {name: b, limit: *limits, tiers: &tiers {gold: 9/minute, plus: 7/minute}, cost: 3}
  - name: c
    key: user
    <<: [*base, *tiered]
    tiers: {<<: *tiers, Gold: unlimited}
";
    let long = "
rules:
  - {name: a, key: ip, limit: [5/minute, 50/day], cost: 2}
  - {name: b, limit: [5/minute, 50/day], tiers: {gold: 9/minute, plus: 7/minute}, cost: 3}
  - {name: c, key: user, limit: [5/minute, 50/day], cost: 2, tiers: {gold: unlimited, plus: 7/minute}}
";
    assert_eq!(policy(short), policy(long));
}

#[test]
fn a_commented_file_with_the_defaults_written_out_means_the_same_without_them() {
    let jwt = Jwt::secret_env("JWT_SECRET").issuer("https://auth.example.com").audience("shop");
    let bucket = Limit::new(50, Period::SECOND).unwrap().with_burst(100).unwrap();
    let login = Rule::new("login").matches("POST /api/auth/login").key([KeyPart::Ip]);
    let classify = Rule::new("classify")
        .matches("POST /v1/classify")
        .matches("POST /v1/classify/{model}")
        .key([KeyPart::User])
        .tier("basic", ["60/minute", "1000/day"])
        .tier("premium", ["1200/minute".parse().unwrap(), bucket])
        .tier("partner", "unlimited");
    let code = Policy::builder()
        .namespace("shop")
        .client_ip(ClientIp::new().trusted_proxy("10.0.0.0/8").hops(1))
        .identity(Identity::new().jwt(jwt))
        .default_tier("basic")
        .bypass(Bypass::new().role("staff").internal_role("backfill"))
        .rule(login.limit("5/15m").reset_on("2xx"))
        .rule(classify);
    assert_eq!(policy(include_str!("annotated.yml")), code.build().unwrap());
}
