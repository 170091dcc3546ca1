//! One self-contained HTML page: no script, and nothing fetched.

mod chart;
mod figures;
mod gather;
mod html;
mod lanes;
mod tables;

use std::io::Write;

use anyhow::Result;
use qualm_common::model::cause::counted;
use qualm_common::text::rounded_ms;

use self::gather::Facts;
use self::html::{escaped, note, section};
use super::Selection;
use crate::recording::Log;

const STYLE: &str = include_str!("style.css");
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub fn write(log: &Log, selection: &Selection, out: &mut impl Write) -> Result<()> {
    let facts = Facts::gather(log, selection)?;
    let sections = [
        ("Timeline", lanes::draw(&facts)),
        ("Incidents and causes", tables::incidents(&facts)),
        (
            "Suspicion curves and thresholds",
            figures::featured_nodes(&facts),
        ),
        ("Latency CDFs", figures::fleet_cdfs(&facts)),
        ("Scheduling violations", figures::violations(&facts)),
        ("Groups", tables::groups(&facts)),
        ("Scorecard", tables::scorecards(&facts)),
        ("Nodes", tables::nodes(&facts)),
    ];
    let title = format!("qualm report: {}", escaped(&log.name));
    writeln!(
        out,
        "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{}",
        summary(&facts)
    )?;
    for warning in log.warnings().iter().chain(&selection.rerun.caveat()) {
        writeln!(out, "<p class=\"warning\">{}</p>", escaped(warning))?;
    }
    let links = (1..)
        .zip(&sections)
        .map(|(n, (title, _))| format!("<a href=\"#part-{n}\">{title}</a>"));
    writeln!(out, "<nav>{}</nav>", links.collect::<String>())?;
    for (number, (title, body)) in (1..).zip(&sections) {
        writeln!(out, "{}", section(number, title, body))?;
    }
    Ok(writeln!(out, "</body>\n</html>")?)
}

fn summary(facts: &Facts) -> String {
    let (start, end) = facts.log.extent();
    let beats = facts.nodes.values().map(|node| node.beats).sum();
    note(&format!(
        "{} to {} UTC ({}). {}, {}, {} of which {} reached down.",
        facts.date_and_time(start),
        facts.date_and_time(end),
        rounded_ms(end.since(start).as_millis_f64()),
        counted(facts.nodes.len() as u64, "node"),
        counted(beats, "beat"),
        counted(
            facts.nodes.values().map(|node| node.suspicions).sum(),
            "suspicion"
        ),
        facts.nodes.values().map(|node| node.downs).sum::<u64>(),
    ))
}
