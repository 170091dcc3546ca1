//! One self-contained HTML page: no script, and nothing fetched.

mod columns;
mod figures;
mod gather;
mod lanes;
mod tables;

use std::io::Write;

use anyhow::Result;
use qualm_common::text::{counted, rounded_ms};

use self::gather::{NodeData, ReportData};
use super::selection::Selection;
use crate::recording::Log;
use crate::ui::html::{escaped, note, section};

const STYLE: &str = include_str!("style.css");
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub fn write(log: &Log, selection: &Selection, out: &mut impl Write) -> Result<()> {
    let data = ReportData::gather(log, selection)?;
    let axis = data.columns.axis(log);
    let timeline = data.lanes.draw(data.most_troubled(), &axis);
    let sections = [
        ("Timeline", timeline),
        ("Incidents and causes", tables::incidents(&data)),
        (
            "Suspicion curves and thresholds",
            figures::featured_nodes(&data),
        ),
        ("Latency CDFs", figures::fleet_cdfs(&data)),
        ("Scheduling violations", figures::violations(&data)),
        ("Groups", tables::groups(&data)),
        ("Scorecard", tables::scorecards(&data)),
        ("Nodes", tables::nodes(&data)),
    ];
    let title = format!("qualm report: {}", escaped(&log.name));
    writeln!(
        out,
        "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{}",
        summary(&data)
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

fn summary(data: &ReportData) -> String {
    let (start, end) = data.log.extent();
    let total = |of: fn(&NodeData) -> u64| data.nodes.values().map(of).sum::<u64>();
    note(&format!(
        "{} to {} UTC ({}). {}, {}, {} of which {} reached down.",
        data.date_and_time(start),
        data.date_and_time(end),
        rounded_ms(end.since(start).as_millis_f64()),
        counted(data.nodes.len() as u64, "node"),
        counted(total(|node| node.beats), "beat"),
        counted(total(|node| node.suspicions), "suspicion"),
        total(|node| node.downs),
    ))
}
