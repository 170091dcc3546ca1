//! False downs on virtual time, which are the same on every machine.

use qualm_common::model::preset::Preset;
use qualm_common::time::Span;
use rayon::prelude::*;

use super::trial::Trial;
use crate::measure::{header, quantile, row};
use crate::{Options, support};

const DAY: Span = Span::from_secs(86_400);
const TRACES: [&str; 7] = [
    "satellite",
    "5g-urban",
    "lan",
    "planetlab-1",
    "planetlab-5",
    "planetlab-7",
    "wan-weekday",
];
const LOSSES: [(&str, &str); 3] = [
    ("1%", "loss = 0.01"),
    ("5%", "loss = 0.05"),
    ("5%, in bursts of 4", "loss = 0.05\nburst = 4"),
];

fn print_rows<T: Sync>(cases: &[T], cells: impl Fn(&T) -> Vec<String> + Sync + Send) {
    let rows: Vec<_> = cases.par_iter().map(cells).collect();
    rows.iter().for_each(|cells| row(cells));
}

pub fn probes(options: &Options) {
    let seconds = if options.quick { 120 } else { 3_600 };
    println!("\n### Confirming probes: 20 nodes for {seconds} s, without → with\n");
    header(&[
        "verdict",
        "loss",
        "false downs",
        "median crash to down, ms",
        "more datagrams",
    ]);
    let default = Preset::Default.settings().detectors[0].to_string();
    let verdicts = ["timeout:after=250ms", &default];
    let cases = verdicts.map(|verdict| LOSSES.map(|loss| (verdict, loss)));
    print_rows(cases.as_flattened(), |&(verdict, (loss, path))| {
        let [bare, probed] =
            [false, true].map(|confirm| Trial::lossy(verdict, confirm, path, seconds, 100));
        let [before, after] = [&bare, &probed].map(|trial| quantile(&trial.detections_ms(), 0.5));
        vec![
            format!("`{verdict}`"),
            loss.to_owned(),
            format!("{} → {}", bare.false_downs(), probed.false_downs()),
            format!("{before:.0} → {after:.0}"),
            format!(
                "{:.1}%",
                100.0 * (probed.datagrams() / bare.datagrams() - 1.0)
            ),
        ]
    });
}

pub fn presets(options: &Options) {
    let Some(folder) = support::shared("traces") else {
        return;
    };
    println!("\n### Presets on real traces (Gillen's goal: 0.033 a node-day)\n");
    header(&[
        "preset",
        "trace",
        "hours",
        "mean timeout, ms",
        "false downs",
        "a node-day",
        "pages",
        "a node-day",
    ]);
    let traces = &TRACES[..if options.quick { 2 } else { TRACES.len() }];
    let with_each = |preset| traces.iter().map(move |&name| (preset, name));
    let cases: Vec<_> = Preset::ALL.into_iter().flat_map(with_each).collect();
    print_rows(&cases, |&(preset, name)| {
        let (trial, duration) = Trial::traced(preset, &folder.join(format!("{name}.csv.gz")));
        let days = duration.as_secs_f64() / DAY.as_secs_f64();
        let daily = |count: usize| format!("{:.1}", count as f64 / days);
        vec![
            format!("`{preset}`"),
            name.to_owned(),
            format!("{:.2}", days * 24.0),
            format!("{:.0}", trial.mean_timeout_ms()),
            trial.false_downs().to_string(),
            daily(trial.false_downs()),
            trial.pages().to_string(),
            daily(trial.pages()),
        ]
    });
}

pub fn month(options: &Options) {
    let Some(file) = support::shared("traces/planetlab-7.csv.gz") else {
        return;
    };
    let duration = if options.quick { DAY / 4 } else { DAY * 30 };
    println!("\n### `default` on a host that stalls like planetlab-7\n");
    header(&["simulated", "false downs", "pages", "marked as flapping"]);
    let host = format!("name = 'stalling'\nhost_trace = '{}'", file.display());
    let trial = Trial::preset(Preset::Default, duration, &host);
    row(&[
        duration.to_string(),
        trial.false_downs().to_string(),
        trial.pages().to_string(),
        if trial.flaps() { "yes" } else { "never" }.to_owned(),
    ]);
}
