//! Characters in a policy file that cannot be seen, or pass for others.

use tower_weir::Policy;
use tower_weir::policy::{Bypass, Rule};

use crate::support::policy;

const CLEAN: &str = "\
# The shop’s limits — “strict”
namespace: shop
default_tier: basic
rules:
  - name: sign-in
    match: \"*\"
    key: [ip, route]
    message: 注意：“少し”お待ちください
    refund_on: 5xx
    tiers:
      basic: 2/minute
";

#[test]
fn an_error_names_the_character_its_place_and_the_fix() {
    for (clean, typed, line, message) in [
        (
            " shop\n",
            "\u{a0}  shop\n",
            2,
            "column 11 has a no-break space (U+00A0); use ordinary spaces",
        ),
        (": shop", "：shop", 2, "column 10 has a full-width colon (U+FF1A); type `:` in its place"),
        (": shop", ": sh\u{ad}op", 2, "column 14 has an invisible soft hyphen (U+00AD); delete it"),
        ("tier: basic", "tier: basic\u{200b}", 3, "column 20 has an invisible zero-width space"),
        ("rules", "\u{feff}rules", 4, "column 1 has an invisible byte-order mark (U+FEFF)"),
        ("  - ", "  – ", 5, "column 3 has a typographic dash (U+2013); type `-` in its place"),
        ("  - ", "  • ", 5, "column 3 has a bullet (U+2022); type `-`"),
        ("sign-in", "sign\u{2011}in", 5, "column 15 has a typographic dash (U+2011)"),
        ("\"*\"", "“*”", 6, "column 12 has a typographic quote (U+201C); type `\"` in its place"),
        ("\"*\"", "‘*’", 6, "column 12 has a typographic quote (U+2018); type `'` in its place"),
        ("\"*\"", "\"*”", 6, "column 14 has a typographic quote (U+201D)"),
        ("match", "m\u{430}tch", 6, "column 6 has a Cyrillic or Greek letter (U+0430); type `a`"),
        ("    key", "\tkey", 7, "column 1 has a tab (U+0009); separate and indent with spaces"),
        ("    key", "\u{3000}\u{3000}key", 7, "column 1 has a full-width space (U+3000)"),
        ("ip, ", "ip，", 7, "column 13 has a full-width character (U+FF0C); type `,`"),
        ("5xx", "5××", 9, "column 17 has a multiplication sign (U+00D7); type `x`"),
        ("2/minute", "２/minute", 11, "column 14 has a full-width character (U+FF12); type `2`"),
        ("2/minute", "2\u{2044}minute", 11, "column 15 has a fraction slash (U+2044); type `/`"),
        (": 2/", ":\u{202f}2/", 11, "column 13 has a no-break space (U+202F)"),
        (": ", ":\u{a0}", 2, "column 11 has a no-break space"),
        ("  ", "\u{a0} ", 5, "column 1 has a no-break space"),
    ] {
        let error = Policy::from_yaml(&CLEAN.replace(clean, typed)).expect_err(typed);
        assert!(
            error.line() == Some(line) && error.message().starts_with(message),
            "{typed:?}: {error}"
        );
    }
}

#[test]
fn one_in_a_comment_or_a_message_is_not_blamed_for_another_mistake() {
    for (clean, typed, message) in [
        ("2/minute", "2/fortnight # “soon”", "like `15m`"),
        ("ください", "{seconds}", "{retry_after} and {limit}"),
        ("\"*\"", "*", "put it in quotes"),
        ("    refund_on", "   refund_on", "check the indentation"),
        ("tier: basic", "tier: gold", "is not listed"),
    ] {
        let error = Policy::from_yaml(&CLEAN.replace(clean, typed)).unwrap_err();
        assert!(error.message().contains(message), "{typed:?}: {error}");
    }
}

#[test]
fn one_in_a_valid_name_stays_part_of_it_and_is_warned_of() {
    let file = policy("bypass: {roles: “staff”}\nrules: {name: a, limit: 1/s}");
    let code = Policy::builder().bypass(Bypass::new().role("“staff”"));
    assert_eq!(file, code.rule(Rule::new("a").limit("1/s")).build().unwrap());

    assert_eq!(policy(CLEAN).warnings(), []);
    assert_eq!(policy(&CLEAN.replace("basic", "основной")).warnings(), []);
    for (clean, typed, field, character) in [
        ("rules:", "bypass: {roles: “staff”}\nrules:", "bypass.roles", "U+201C"),
        ("rules:", "identity: {tier: plan\u{200b}}\nrules:", "identity.tier", "U+200B"),
        ("\"*\"", "/sign–in", "rules[0].match", "U+2013"),
        ("route]", "'claim:team\u{2060}']", "rules[0].key", "U+2060"),
        ("2/minute", "2/minute\n      ‘gold’: 9/minute", "rules[0].tiers.‘gold’", "U+2018"),
    ] {
        let warnings = policy(&CLEAN.replace(clean, typed)).warnings();
        let [warning] = &warnings[..] else { panic!("{typed:?}: {warnings:?}") };
        assert!(
            warning.field() == Some(field) && warning.message().contains(character),
            "{warning}"
        );
    }
}
