//! An address that is refused gets its place and its cause, wherever it was typed, and is not quoted.

use std::fs;

use nix::sys::signal::Signal;
use tempfile::tempdir;

use crate::support::{Finished, Server, qualm, run, text, wait_until};

/// The password is long, so that an error which cuts the address short loses the `@`.
fn filled(text: &str) -> String {
    let password = "hunter2".repeat(10);
    text.replace(
        "URL",
        &format!("http://u:{password}@127.0.0.1:1/hunter2?a=hunter2"),
    )
}

#[track_caller]
fn assert_discreet(finished: Finished, words: &[&str]) {
    let said = finished.stdout.clone() + &finished.stderr;
    assert!(!said.contains("hunter"), "{said}");
    finished.refused(words);
}

#[test]
fn a_bad_config_is_not_quoted() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("qualm.toml");
    for (config, cause) in [
        ("targets = ['URL']", "expected a [[targets]] table"),
        ("targets = 'URL'", "expected a list"),
        ("[[targets]]\naddress = 'hunter2@db/hunter2'", "a target is"),
        ("[[targets]]\naddress = 'xURL'", "its scheme"),
        ("[[targets]]\nadress = 'URL'", "`address`"),
        (
            "[alerts]\nwebhook = 'chat.example/hooks/hunter2'",
            "not an HTTP address",
        ),
        ("[alerts]\nwebhook = [{ url = 'URL' }]", "invalid type"),
        ("[alerts]\ncommand = ['page', '-k', 'hunter2' 'x']", "comma"),
        ("[alerts]\ncommand = 'page -k hunter2'", "as a list"),
        ("[alerts]\nkey = hunter2", "quoted"),
        ("[bus]\nservers = 'URL'", "not a NATS address"),
        ("[bus]\nname = 'URL'", "subject"),
        ("alerts = 'hunter2'", "invalid type"),
        ("listen = 'URL'", "IP address"),
        ("interval = 'URL'", "column 12"),
        ("preset = 'URL'", "column 10"),
        ("'URL' = 1", "unknown key"),
    ] {
        fs::write(&path, filled(config)).unwrap();
        assert_discreet(run(&["check", text(&path)]), &["qualm.toml, line ", cause]);
    }
    fs::write(&path, filled("from = 'xURL'")).unwrap();
    assert_discreet(run(&["hub", "--config", text(&path)]), &["not a URL"]);
}

#[test]
fn a_bad_flag_or_variable_is_not_quoted() {
    for (line, cause) in [
        (
            "agent --monitor=127.0.0.1:1 --service db=URL",
            "'db=***' for '--service",
        ),
        (
            "agent --monitor=127.0.0.1:1 --service db=exec:'hunter2",
            "not closed",
        ),
        (
            "agent --monitor=127.0.0.1:1 --service db=pid:URL",
            "not a pid",
        ),
        (
            "agent --monitor=127.0.0.1:1 --service db=exec:ask hunter2",
            "unexpected",
        ),
        ("agent --monitor=URL", "not a URL"),
        ("monitor localhost xURL", "target number 2"),
        ("monitor --bus URL", "not a NATS address"),
        ("monitor --target-interval URL", "--target-interval"),
        ("hub --from xURL", "not a URL"),
        ("status --url URL", "no user or password"),
        ("status --url http://u:hunter2/x@127.0.0.1", "not a URL"),
        ("completions bash URL", "unexpected"),
        ("URL", "subcommand"),
        ("why ftp://u:hunter2@127.0.0.1/", "ftp://***@"),
    ] {
        let line = filled(line);
        let words: Vec<_> = line.split(' ').collect();
        assert_discreet(run(&words), &[cause]);
    }
    let with_service = |flag| {
        Finished::of(qualm(&["agent", flag]).env("QUALM_SERVICE", filled("a=pid:1\ndb=URL")))
    };
    assert_discreet(with_service("--monitor=127.0.0.1:1"), &["db=***"]);
    let help = with_service("--help").succeeded().stdout;
    assert!(
        help.contains("QUALM_SERVICE") && !help.contains("hunter"),
        "{help}"
    );
}

#[test]
fn a_refused_reload_is_not_quoted() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("qualm.toml");
    fs::write(&path, "").unwrap();
    let monitor = Server::monitor(&["--config", text(&path)]);
    fs::write(&path, filled("targets = ['URL']")).unwrap();
    monitor.process.signal(Signal::SIGHUP);
    wait_until("the refusal", || {
        monitor.process.stderr().contains("line 1")
    });
    let told = monitor.get("/v1/status") + &monitor.process.stderr();
    assert!(
        told.contains("old config") && !told.contains("hunter"),
        "{told}"
    );
}
