//! `qualm status`.

use anyhow::{Context, Result};
use qualm_common::model::event::{EventKind, State};
use qualm_common::model::view::{GroupStatus, NodeStatus, SourceStatus, Status};
use qualm_common::text::{printable, rounded_ms};

use crate::base::output::{print, print_json};
use crate::cli::flags::client::ClientFlags;
use crate::cli::outcome::Outcome;
use crate::serve::link::{Query, Remote};
use crate::ui::table::table;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print the server's whole status as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ClientFlags,
}

pub fn run(args: Args) -> Result<Outcome> {
    let client = args.server.client()?;
    let answer = client.ask(&Query::Status { brief: !args.json })?;
    // Every field has a default, so a stranger's JSON would otherwise read as a healthy cluster.
    let foreign = || format!("{} is not a qualm monitor or hub", client.name());
    let whole: serde_json::Value = serde_json::from_slice(&answer).with_context(foreign)?;
    whole.get("monitor").with_context(foreign)?;
    let status: Status = serde_json::from_slice(&answer).with_context(foreign)?;
    let printed = if args.json {
        print_json(&whole)
    } else {
        print(report(&status)).map_err(Into::into)
    };
    // Trouble is still trouble when `| head` has stopped reading.
    if status.has_trouble() {
        return Ok(Outcome::Trouble);
    }
    printed.map(|()| Outcome::Fine)
}

fn report(status: &Status) -> String {
    let nodes = [
        "NODE",
        "STATE",
        "FOR",
        "TIMEOUT",
        "BOUND",
        "LOSS",
        "SCHED P99",
        "NOTES",
    ];
    let groups = ["GROUP", "STATE", "LEVELS", "THRESHOLDS", "MARGIN"];
    let sources = ["SOURCE", "LINK", "NODES", "NOTES"];
    let sections = [
        section(&nodes, &status.nodes, node_row),
        section(&groups, &status.groups, group_row),
        section(&sources, &status.sources, source_row),
        Some(summary(status)),
    ];
    Vec::from_iter(sections.into_iter().flatten()).join("\n\n")
}

fn section<T>(header: &[&str], items: &[T], row: fn(&T) -> Vec<String>) -> Option<String> {
    let rows: Vec<_> = items.iter().map(row).collect();
    (!rows.is_empty()).then(|| table(header, &rows))
}

fn node_row(node: &NodeStatus) -> Vec<String> {
    let figure = |text: String| if node.beats == 0 { "-".into() } else { text };
    let mut notes: Vec<_> = (node.faults.iter())
        .map(|active| format!("injected {}", active.fault.kind))
        .collect();
    let maintenance = node.maintenance_ms.map(rounded_ms);
    notes.extend(maintenance.map(|left| format!("in maintenance for {left}")));
    notes.extend(node.flapping.then(|| "flapping".to_owned()));
    notes.extend(node.unfit.then(|| "unfit".to_owned()));
    notes.extend(node.hint.clone());
    vec![
        node.name.to_string(),
        node.state.to_string(),
        rounded_ms(node.state_ms),
        figure(rounded_ms(node.timeout_ms)),
        figure(rounded_ms(node.bound_ms)),
        figure(format!("{:.1}%", node.loss * 100.0)),
        figure(rounded_ms(node.sched_ms.p99)),
        notes.join("; "),
    ]
}

fn group_row(group: &GroupStatus) -> Vec<String> {
    let list = |figures: &[f64]| Vec::from_iter(figures.iter().map(f64::to_string)).join(" ");
    vec![
        group.name.to_string(),
        EventKind::of_trust(group.trusted).name().to_owned(),
        list(&group.levels),
        list(&group.thresholds),
        group.margin.to_string(),
    ]
}

fn source_row(source: &SourceStatus) -> Vec<String> {
    let link = match (source.connected, source.voting) {
        (false, _) => "lost",
        (true, false) => "abstaining",
        (true, true) => "voting",
    };
    vec![
        source.name.clone(),
        link.to_owned(),
        source.nodes.to_string(),
        source.error.clone().unwrap_or_default(),
    ]
}

fn summary(status: &Status) -> String {
    let count = |state: State| {
        let nodes = status.nodes.iter().filter(|node| node.state == state);
        Some(nodes.count())
            .filter(|&count| count > 0)
            .map(|count| format!("{count} {state}"))
    };
    let counts: Vec<_> = State::ALL.into_iter().filter_map(count).collect();
    let mut lines = vec![match (counts.is_empty(), status.monitor.listen) {
        (false, _) => counts.join(", "),
        (true, Some(listen)) => format!("no nodes yet: start `qualm-agent --monitor {listen}`"),
        (true, None) => "no nodes yet".to_owned(),
    }];
    let monitor = &status.monitor;
    lines.extend(monitor.blind.then(|| "the monitor is blind".to_owned()));
    let warnings = monitor.warnings.iter();
    lines.extend(warnings.map(|warning| format!("warning: {}", printable(warning))));
    lines.join("\n")
}
