//! What holds for every subcommand.

use std::process::Command;

use crate::support::{Folder, Ran};

const POLICY: &str = "rules: [{name: all, match: '*', limit: 5/minute}]";
const COMMANDS: [&str; 14] = [
    "try",
    "replay",
    "check",
    "explain",
    "usage",
    "reset",
    "override",
    "block",
    "lift",
    "list",
    "top",
    "export",
    "schema",
    "completions",
];

#[test]
fn each_help_has_examples_that_use_only_its_own_flags() {
    let folder = Folder::new();
    for name in COMMANDS {
        let help = folder.run(&format!("{name} --help")).ok();
        let (options, examples) = help.split_once("Examples:").expect(name);
        assert!(examples.contains(&format!("weir {name}")), "{help}");
        for flag in examples.split_whitespace().filter(|word| word.starts_with("--")) {
            assert!(options.contains(flag), "{name} has no {flag}");
        }
    }
}

#[test]
fn wrong_arguments_exit_with_2_and_failures_with_1() {
    let folder = Folder::with_policy(POLICY);
    folder.run("").fails(2, "Usage: weir <COMMAND>");
    folder.run("chek").fails(2, "'check'");
    folder.run("check").fails(2, "<FILE>");
    folder.run("top").fails(2, "FILE");
    folder.run("top --stream audit").fails(2, "--redis");
    folder.run("try --audit-stream audit").fails(2, "--redis");
    folder.run("check absent.yml").fails(1, "absent.yml: the policy cannot be read");
    folder.run("top absent.jsonl").fails(1, "absent.jsonl cannot be read");
    assert_eq!(folder.run("--version").ok(), format!("weir {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn a_closed_pipe_is_no_failure_and_keeps_the_exit_code() {
    let folder = Folder::with_policy(POLICY);
    folder.write("audit.jsonl", "");
    for (words, code) in [
        ("--help", 0),
        ("schema", 0),
        ("completions bash", 0),
        ("check limits.yml", 0),
        ("check absent.yml --json", 1),
        ("explain --policy limits.yml GET /", 0),
        ("top audit.jsonl", 0),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = Ran::of(folder.command(words, &[]).stdout(writer));
        assert_eq!((ran.code, ran.stderr.as_str()), (code, ""), "{words}");
    }
}

#[test]
fn a_redis_password_is_in_no_help_error_or_log() {
    let folder = Folder::with_policy(POLICY);
    let redis = weir_tests::Redis::start_with_acl("+@all ~*");
    let url = format!("redis://app:hunter2@{}", redis.addr());
    for (words, code) in [
        ("usage --help".to_owned(), 0),
        ("top --help".to_owned(), 0),
        ("usage --policy limits.yml --user a".to_owned(), 1),
        ("top --stream audit".to_owned(), 1),
        (format!("reset --policy limits.yml --user a {url}"), 2),
        (format!("usage --policy limits.yml --ip={url}"), 2),
        (format!("top {url}"), 1),
        (format!("try --listen {url}"), 1),
        (format!("try --redis {url}/x"), 1),
    ] {
        let ran = Ran::of(folder.command(&words, &[]).env("REDIS_URL", &url));
        assert!(ran.code == code && !format!("{ran:?}").contains("hunter2"), "{words}: {ran:#?}");
    }
}

#[test]
fn bash_completes_subcommands_and_flags() {
    let folder = Folder::new();
    let script = folder.write("weir.bash", folder.run("completions bash").ok());
    let complete = |words: &str, previous: &str, typed: &str| {
        let line = format!(
            r#"source "$0"; COMP_WORDS=({words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
               _weir weir {typed} {previous}; echo "${{COMPREPLY[@]}}""#
        );
        Ran::of(Command::new("bash").arg("-c").arg(line).arg(&script)).ok()
    };
    assert_eq!(complete("weir ex", "weir", "ex"), "explain export\n");
    assert_eq!(complete("weir check --op", "check", "--op"), "--openapi\n");
    for shell in ["zsh", "fish", "powershell", "elvish"] {
        assert!(folder.run(&format!("completions {shell}")).ok().contains("audit-stream"));
    }
}
