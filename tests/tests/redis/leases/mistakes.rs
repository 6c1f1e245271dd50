//! Rules that cannot be leased.

use tower_weir::Policy;
use tower_weir::policy::Rule;

#[test]
fn what_cannot_be_leased_is_an_error_that_names_the_fix() {
    for (fields, cause) in [
        ("limit: 9/hour, algorithm: sliding", "`9/hour` is sliding"),
        ("limit: [9/day, {limit: 5/second, algorithm: token-bucket}]", "is token-bucket"),
        ("limit: 9/hour, tiers: {gold: {limit: 5/hour, algorithm: sliding}}", "is sliding"),
        ("limit: [9/hour, 3 in flight]", "`3 in flight` cannot be leased"),
        ("limit: 9/hour, ban: {after: 3, within: 1m, for: 1h}", "would not see a ban"),
        ("limit: 9/hour, reset_on: 2xx", "remove `reset_on`"),
    ] {
        let with = |lease| format!("rules:\n  - {{name: r, {fields}, lease: {lease}}}");
        let error = Policy::from_yaml(&with(true)).unwrap_err();
        assert_eq!((error.field(), error.line()), (Some("rules[0].lease"), Some(2)), "{error}");
        assert!(error.message().contains(cause), "{error}");
        assert!(error.message().ends_with("or leave `lease` out"), "{error}");
        Policy::from_yaml(&with(false)).unwrap();
    }
}

#[test]
fn the_builder_says_what_the_file_says() {
    let file = Policy::from_yaml("rules: [{name: r, limit: [9/second, 99/day], lease: true}]");
    let rule = Rule::new("r").limit(["9/second", "99/day"]).lease(true);
    assert!(rule.is_leased());
    assert_eq!(file.unwrap().rules(), Policy::builder().rule(rule).build().unwrap().rules());
}
