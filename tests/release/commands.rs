//! The released commands, flags, config keys and `--json` fields are still there.

use std::fs;

use serde_json::Value;

use super::lists::{Lines, assert_listed, fields, new_release, subject};
use super::{read, releases_with};
use crate::support::{Finished, project, run, shielded, text};

fn printed(args: &[&str]) -> String {
    Finished::of(&mut subject(args)).succeeded().stdout
}

/// The entries under every heading of a help text that `is_wanted`, each joined into one line.
fn help_entries(help: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let (mut entries, mut heading) = (Vec::<String>::new(), "");
    for line in help.lines().filter(|line| !line.trim().is_empty()) {
        let words = line.trim();
        match line.len() - line.trim_start().len() {
            0 => heading = words,
            _ if !is_wanted(heading) => {}
            1..=6 => entries.push(words.to_owned()),
            _ => *entries.last_mut().unwrap() += &format!(" {words}"),
        }
    }
    entries
}

/// The command, and each flag and argument in its help with the short form, variable and choices.
fn usage(command: &str, help: &str) -> Lines {
    let mut lines = Lines::from([command.to_owned()]);
    let mut arguments = 0;
    for entry in help_entries(help, |heading| heading != "Commands:") {
        let syntax = entry.split("  ").next().unwrap();
        let words = syntax.split([' ', ',']);
        let mut words = words.take_while(|w| w.is_empty() || w.starts_with(['-', '<', '[']));
        let name = match words.find(|word| word.starts_with("--")) {
            Some(long) => format!("{command} {long}"),
            None => {
                arguments += 1;
                format!("{command} argument {arguments}")
            }
        };
        let note = |lead: &str| Some(entry.split_once(lead)?.1.split_once([']', '='])?.0);
        let short = syntax.split_once(", --").map(|(short, _)| short);
        let value = words.next().filter(|word| word.starts_with('<'));
        let choices = note("[possible values: ").into_iter();
        let facts = (short.map(|short| format!("is also {short}")).into_iter())
            .chain(value.map(|_| "takes a value".to_owned()))
            .chain(note("[env: ").map(|variable| format!("reads {variable}")))
            .chain(choices.flat_map(|all| all.split(", ").map(|one| format!("may be {one}"))));
        lines.extend(facts.map(|fact| format!("{name} {fact}")));
        lines.insert(name);
    }
    lines
}

#[test]
fn every_command_and_flag_of_qualm_is_still_there() {
    let help = printed(&["-h"]);
    let mut found = usage("qualm", &help);
    for entry in help_entries(&help, |heading| heading == "Commands:") {
        let name = entry.split(' ').next().unwrap();
        let help = match name {
            "help" => String::new(),
            _ => printed(&[name, "-h"]),
        };
        found.extend(usage(&format!("qualm {name}"), &help));
    }
    assert_listed("qualm", found);
}

/// Cargo does not build `qualm-agent` for these tests. Its flags come from the completions that
/// `qualm` makes of its parser, and their variables from `qualm agent`, which shares them.
#[test]
fn every_flag_of_the_agent_is_still_there() {
    let mut agent = match new_release() {
        Some(bin) => shielded(&bin.join("qualm-agent"), &["-h"]),
        None => subject(&["agent", "-h"]),
    };
    let mut found = usage("qualm-agent", &Finished::of(&mut agent).succeeded().stdout);
    // The names of the flags must come from the program's own parser.
    found.retain(|line| !line.contains(" --") || line.split(' ').count() > 2);
    for line in printed(&["completions", "fish", "--agent"]).lines() {
        let word_after = |lead| line.split_once(lead)?.1.split(' ').next();
        let Some(long) = word_after(" -l ") else {
            continue;
        };
        let name = format!("qualm-agent --{long}");
        found.extend(word_after(" -s ").map(|short| format!("{name} is also -{short}")));
        found.insert(name);
    }
    assert_listed("qualm-agent", found);
}

/// Words are read from left to right, so an unknown one is refused before `--help` is reached.
#[test]
fn the_words_that_the_help_does_not_list_are_still_taken() {
    for words in [
        "agent --die-with-parent",
        "agent --preset fast",
        "agent --preset default",
        "agent --preset wan",
        "watch --theme colourblind",
        "export --format log",
    ] {
        let help = |words: &str| run(&words.split(' ').chain(["--help"]).collect::<Vec<_>>());
        help(words).succeeded();
        help(&format!("{words}x")).refused(&[]);
    }
}

#[test]
fn every_config_key_is_still_taken() {
    let file = project("tests/release/interface/every-key.toml");
    printed(&["check", text(&file)]);

    // That proves something only while each table refuses the keys that it does not know.
    let (config, folder) = (read(&file), tempfile::tempdir().unwrap());
    let changed = folder.path().join("changed.toml");
    let tables = config.lines().filter(|line| line.starts_with('['));
    for line in tables
        .chain(["version = 1"])
        .map(|line| format!("{line}\n"))
        .collect::<Lines>()
    {
        let with_stranger = config.replacen(&line, &format!("{line}stranger = 1\n"), 1);
        fs::write(&changed, with_stranger).unwrap();
        run(&["check", text(&changed)]).refused(&["stranger"]);
    }
}

/// A command exits with 1 when a goal or an expectation is not met, and still prints its JSON.
fn json_of(command: &str, input: &str, flags: &str) -> Value {
    let mut command = subject(&[command, input, "--json"]);
    Finished::of(command.args(flags.split_whitespace())).json()
}

fn recording() -> String {
    text(&project("tests/release/stored/1f3ef12/recording.qlog")).to_owned()
}

#[test]
fn every_json_field_of_run_is_still_there() {
    let runs = ["every-field.toml", "every-field-of-a-cluster.toml"].map(|file| {
        let scenario = project("tests/release/interface").join(file);
        json_of("run", text(&scenario), "")
    });
    let mut lines = fields(runs);
    // Other servers' statuses and events have the same fields as the first monitor's.
    lines.retain(|line| !line.contains("[].status.") && !line.contains("[].events[]."));
    assert_listed("run", lines);
}

#[test]
fn every_json_field_of_why_and_uptime_is_still_there() {
    let mut logs = Vec::new();
    for log in ["recording.qlog", "hub-state/history"] {
        logs.extend(releases_with(log).iter().map(|release| release.join(log)));
    }
    for command in ["why", "uptime"] {
        let printed = logs.iter().map(|log| json_of(command, text(log), ""));
        assert_listed(command, fields(printed));
    }
}

#[test]
fn every_json_field_of_eval_and_tune_is_still_there() {
    let log = recording();
    let eval = json_of("eval", &log, "--detector phi --match 1s --sweep");
    assert_listed("eval", fields([eval]));
    let goals = [
        "--detect-within 5s --mistake-every 1s",
        "--detect-within 1ms --mistake-every 30d",
        "--detect-within 5s --for akka",
    ];
    let advice = goals.map(|goal| json_of("tune", &log, &format!("--node db-1 {goal}")));
    assert_listed("tune", fields(advice));
}

#[test]
fn every_json_field_of_papers_is_still_there() {
    let findings = json_of("papers", &recording(), "--beats 5000");
    assert_listed("papers", fields([findings]));
}
