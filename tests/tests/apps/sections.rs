//! A policy as a section of the app's own configuration.

use config::{Environment, File, FileFormat};
use serde::Deserialize;
use serde_json::{Value, json};
use tower_weir::Policy;

#[derive(Debug, Deserialize)]
struct Config {
    limits: Policy,
}

const YAML: &str = "
version: 1.0
client_ip: {hops: 2}
store_timeout: 2s
bypass: {users: [42]}
rules:
  - name: login
    match: POST /login
    key: ip
    limit: [5/15m, {limit: 2/second, algorithm: token-bucket, burst: 4}]
    refund_on: [2xx, 422]
    shadow: true
    message: {ja: 待って, en: Wait}
";

const TOML: &str = r#"
port = 3000

[limits]
version = 1.0
client_ip.hops = 2
store_timeout = "2s"
bypass.users = [42]

[[limits.rules]]
name = "login"
match = "POST /login"
key = "ip"
limit = ["5/15m", {limit = "2/second", algorithm = "token-bucket", burst = 4}]
refund_on = ["2xx", 422]
shadow = true
message = {ja = "待って", en = "Wait"}
"#;

#[test]
fn a_section_in_toml_is_the_policy_that_the_file_is() {
    assert_eq!(toml::from_str::<Config>(TOML).unwrap().limits, Policy::from_yaml(YAML).unwrap());
}

#[test]
fn the_released_policy_with_every_field_reads_the_same_through_serde() {
    for text in [YAML, include_str!("../../golden/policy-v1.yml")] {
        assert_eq!(
            serde_saphyr::from_str::<Policy>(text).unwrap(),
            Policy::from_yaml(text).unwrap()
        );
    }
}

#[test]
fn the_environment_can_override_numbers_and_flags_as_strings() {
    let file = "limits.rules = {name = 'all', limit = '5/minute', cost = 1}";
    let variables = [
        ("APP_LIMITS__CLIENT_IP__HOPS", "2"),
        ("APP_LIMITS__RULES__COST", " 3 "),
        ("APP_LIMITS__RULES__SHADOW", "TRUE"),
    ];
    let variables = variables.map(|(name, value)| (name.to_owned(), value.to_owned()));
    let environment = Environment::with_prefix("APP").prefix_separator("_").separator("__");
    let merged = config::Config::builder()
        .add_source(File::from_str(file, FileFormat::Toml))
        .add_source(environment.source(Some(variables.into_iter().collect())));
    let config: Config = merged.build().unwrap().try_deserialize().unwrap();
    let expected =
        "{client_ip: {hops: 2}, rules: {name: all, limit: 5/minute, cost: 3, shadow: on}}";
    assert_eq!(config.limits, Policy::from_yaml(expected).unwrap());
}

#[test]
fn it_can_be_flattened_or_left_out() {
    #[derive(Deserialize)]
    struct Flat {
        port: u16,
        inner: Option<Policy>,
        #[serde(flatten)]
        limits: Policy,
    }
    let text = r#"{"port": 80, "rules": [{"name": "all", "limit": "5/minute", "cost": 2}]}"#;
    let Flat { port, inner, limits } = serde_json::from_str(text).unwrap();
    let expected = Policy::from_yaml("rules: {name: all, limit: 5/minute, cost: 2}").unwrap();
    assert_eq!((port, inner, limits), (80, None, expected));
}

#[test]
fn a_mistake_gets_the_words_that_it_gets_in_a_file() {
    for (field, value) in [
        ("limits", json!("5/minute")),
        ("limit", json!(60)),
        ("limit", json!(["5/minute", "9/minute"])),
        ("limit", Value::Null),
        ("match", json!("/users/:id")),
        ("cost", json!(-1)),
        ("cost", json!(2.0)),
        ("shadow", json!("maybe")),
        ("name", json!({"first": "a"})),
        ("ipv4_prefix", json!(33)),
    ] {
        let mut policy = json!({"rules": [{"name": "all", "limit": "5/minute"}]});
        policy["rules"][0][field] = value;
        let in_file = Policy::from_yaml(&policy.to_string()).unwrap_err();
        assert!(in_file.field().unwrap().starts_with(&format!("rules[0].{field}")), "{in_file}");
        let error = Config::deserialize(json!({"limits": policy})).unwrap_err();
        assert_eq!(format!("line 1: {error}"), in_file.to_string());
    }
}

#[test]
fn a_field_given_twice_and_deep_nesting_are_errors() {
    let error = |text: &str| serde_json::from_str::<Policy>(text).unwrap_err().to_string();
    assert!(error(r#"{"rules": [], "rules": []}"#).starts_with("rules: it is given twice"));
    assert!(error(&"[".repeat(100_000)).starts_with("this is nested over 16 deep"));
    assert!(error("null").starts_with("`rules` is missing"));
}

#[test]
fn a_number_of_arbitrary_precision_is_a_number() {
    let with_cost = |cost: Value| {
        Policy::deserialize(json!({"rules": {"name": "a", "limit": "5/hour", "cost": cost}}))
            .unwrap()
    };
    assert_eq!(with_cost(json!({"$serde_json::private::Number": "3"})), with_cost(json!(3)));
}
