//! `qualm why`.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::Result;
use jiff::tz::TimeZone;
use qualm_common::model::cause::{Cause, Incident, counted};
use qualm_common::model::event::WallTime;
use qualm_common::model::id::Name;
use qualm_common::text::rounded_ms;
use serde::Serialize;

use crate::base::output;
use crate::cli::outcome::Outcome;
use crate::recording::{Case, Log, Rerun, Window, cases};

/// Of nodes that fell silent together. `--json` and `--node` give the rest.
const MEMBERS_SHOWN: usize = 10;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A log file, a monitor's state folder, or - for standard input
    log: PathBuf,
    /// Only this node's suspicions
    #[arg(long, value_name = "NAME")]
    node: Option<Name>,
    /// Leave out suspicions that never reached `down`
    #[arg(long)]
    down: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    window: Window,
    #[command(flatten)]
    rerun: Rerun,
}

impl Args {
    fn admits(&self, incident: &Incident) -> bool {
        (self.node.is_none() || self.node == incident.node) && (incident.down || !self.down)
    }

    fn members<'a>(&self, case: &Case<'a>) -> impl Iterator<Item = &'a Incident> {
        case.episode
            .incidents
            .iter()
            .copied()
            .filter(|i| self.admits(i))
    }
}

pub fn run(args: Args) -> Result<Outcome> {
    args.rerun.check()?;
    let log = Log::open(&args.log, &args.window)?;
    if let Some(node) = &args.node {
        log.require_node(node)?;
    }
    let mut findings = Vec::new();
    log.incidents(&args.rerun, |finding| findings.push(finding))?;
    let mut cases = cases(&findings);
    cases.retain(|case| args.members(case).next().is_some());
    log.log_warnings();
    args.rerun.caveat().iter().for_each(output::remark);
    if args.json {
        output::print_json(&Answer::of(&cases, &args, log.warnings()))?;
    } else {
        let mut out = BufWriter::new(io::stdout().lock());
        write_text(&cases, &args, &mut out)?;
        out.flush()?;
    }
    Ok(Outcome::Fine)
}

#[derive(Serialize)]
struct Answer<'a> {
    incidents: Vec<Explained<'a>>,
    together: Vec<Together<'a>>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Explained<'a> {
    #[serde(flatten)]
    incident: &'a Incident,
    explanation: String,
    /// An index into `together`.
    #[serde(skip_serializing_if = "Option::is_none")]
    together: Option<usize>,
}

#[derive(Serialize)]
struct Together<'a> {
    nodes: Vec<&'a Name>,
    time: WallTime,
    t_ms: f64,
    silence_ms: f64,
    cause: Cause,
    observer_may_be_cut_off: bool,
    explanation: String,
}

impl<'a> Answer<'a> {
    fn of(cases: &[Case<'a>], args: &Args, warnings: Vec<String>) -> Self {
        let (mut incidents, mut together) = (Vec::new(), Vec::new());
        for case @ Case { episode, beating } in cases {
            let is_shared = episode.incidents.len() > 1;
            incidents.extend(args.members(case).map(|incident| Explained {
                incident,
                explanation: incident.explanation(),
                together: is_shared.then_some(together.len()),
            }));
            if is_shared {
                together.push(Together {
                    nodes: episode.incidents.iter().flat_map(|i| &i.node).collect(),
                    time: episode.first().time,
                    t_ms: episode.first().t_ms,
                    silence_ms: episode.silence_ms(),
                    cause: episode.cause(),
                    observer_may_be_cut_off: episode.may_be_cut_off(*beating),
                    explanation: episode.explanation(*beating),
                });
            }
        }
        Self {
            incidents,
            together,
            warnings,
        }
    }
}

fn write_text(cases: &[Case], args: &Args, out: &mut impl Write) -> io::Result<()> {
    if cases.is_empty() {
        let subject = args
            .node
            .as_ref()
            .map_or("No node was".into(), |node| format!("{node} was never"));
        return writeln!(
            out,
            "{subject} {}.",
            if args.down { "down" } else { "suspected" }
        );
    }
    let zone = TimeZone::system();
    for case @ Case { episode, beating } in cases {
        let time = episode.first().time.timestamp().to_zoned(zone.clone());
        writeln!(
            out,
            "{}  {}  {}  {}{}\n    {}",
            time.strftime("%Y-%m-%d %H:%M:%S%.3f %Z"),
            episode.subject(),
            episode.outcome(),
            episode.cause(),
            if episode.is_injected() {
                " (injected)"
            } else {
                ""
            },
            episode.explanation(*beating)
        )?;
        if episode.incidents.len() > 1 {
            write_members(args.members(case), out)?;
        }
    }
    let count = |cause| {
        cases
            .iter()
            .filter(|case| case.episode.cause() == cause)
            .count()
    };
    let counts = Cause::ALL.map(|cause| (count(cause), cause));
    let seen = counts.iter().filter(|(count, _)| *count > 0);
    let seen: Vec<_> = seen
        .map(|(count, cause)| format!("{count} {cause}"))
        .collect();
    let total = counted(cases.len() as u64, "incident");
    writeln!(out, "\n{total}: {}", seen.join(", "))
}

fn write_members<'a>(
    mut members: impl Iterator<Item = &'a Incident>,
    out: &mut impl Write,
) -> io::Result<()> {
    for member in members.by_ref().take(MEMBERS_SHOWN) {
        let (node, silence) = (
            member.node.as_deref().unwrap_or(""),
            rounded_ms(member.silence_ms),
        );
        writeln!(out, "      {node}, {silence}: {}", member.explanation())?;
    }
    match members.count() {
        0 => Ok(()),
        more => writeln!(out, "      and {more} more"),
    }
}
