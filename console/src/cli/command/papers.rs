//! `qualm papers`.

use std::path::PathBuf;

use anyhow::Context;
use qualm_common::text::rounded_ms;
use serde::Serialize;

use crate::analysis::eval::papers::{self, Coverage, Experiment, PAPER_BEATS, Reading, SETUPS};
use crate::analysis::eval::progress;
use crate::analysis::trace;
use crate::base::output;
use crate::cli::outcome::Outcome;
use crate::ui::table::table;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Traces, ping logs or recordings on which to measure LA-FD's coverage
    #[arg(value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// Beats in each of Satzger's experiments
    #[arg(long, value_name = "N", default_value_t = PAPER_BEATS, value_parser = clap::value_parser!(u64).range(5_000..=20_000_000))]
    beats: u64,
    /// Seeds the delays and losses
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Findings {
    satzger: Vec<Experiment>,
    lafd: Vec<Covered>,
}

#[derive(Serialize)]
struct Covered {
    #[serde(skip)]
    title: String,
    file: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    #[serde(flatten)]
    coverage: Coverage,
}

pub fn run(args: Args) -> anyhow::Result<Outcome> {
    let lafd = coverages(&args.inputs)?;
    let dials = papers::dials()?;
    let bar = progress::bar("Satzger's experiments", SETUPS.len() * dials.len());
    let experiments = SETUPS.iter();
    let satzger = experiments
        .map(|setup| setup.run(&dials, args.beats, args.seed, &bar))
        .collect::<Result<Vec<_>, _>>()?;
    bar.finish_and_clear();
    if args.json {
        output::print_json(&Findings { satzger, lafd })?;
    } else {
        let mut parts: Vec<_> = satzger.iter().map(experiment_text).collect();
        parts.push(coverage_text(&lafd));
        output::print(parts.join("\n\n"))?;
    }
    Ok(Outcome::Fine)
}

fn coverages(inputs: &[PathBuf]) -> anyhow::Result<Vec<Covered>> {
    let mut all = Vec::new();
    for path in inputs {
        let before = all.len();
        for trace in trace::read_all(path, &trace::Options::default())? {
            all.extend(papers::coverage(&trace).map(|coverage| Covered {
                title: trace.title(path),
                file: path.display().to_string(),
                node: trace.node,
                coverage,
            }));
        }
        all.get(before).with_context(|| {
            let name = trace::name_of(path);
            format!("{name}: coverage takes at least two beats with send times")
        })?;
    }
    Ok(all)
}

fn experiment_text(experiment: &Experiment) -> String {
    let mut header = vec!["detector".to_owned()];
    if let Some(curve) = experiment.detectors.first() {
        let counts = curve.for_mistakes.iter();
        header.extend(counts.map(|r| format!("time for {} mistakes", r.goal)));
        let times = curve.at_detection.iter();
        header.extend(times.map(|r| format!("mistakes at {}", rounded_ms(r.goal))));
    }
    let cell = |reading: &Reading, text: String| if reading.met { text } else { "-".to_owned() };
    let time = |r: &Reading| cell(r, format!("{:.2}s", r.detection_ms / 1e3));
    let count = |r: &Reading| cell(r, r.mistakes.to_string());
    let rows = experiment.detectors.iter().map(|curve| {
        std::iter::once(curve.detector.clone())
            .chain(curve.for_mistakes.iter().map(time))
            .chain(curve.at_detection.iter().map(count))
            .collect()
    });
    let header: Vec<_> = header.iter().map(String::as_str).collect();
    format!(
        "Satzger et al., section 4: {} beats 10s apart, delays N(0, 0.5s), {}% lost\n\n{}",
        experiment.beats,
        experiment.loss * 100.0,
        table(&header, &rows.collect::<Vec<_>>())
    )
}

fn coverage_text(found: &[Covered]) -> String {
    let row = |name: String, shares: [f64; 2]| {
        let percents = shares.map(|share| format!("{:.1}%", share * 100.0));
        std::iter::once(name).chain(percents).collect()
    };
    let mut rows = vec![
        row("the paper, to Beijing".to_owned(), [0.731, 0.989]),
        row("the paper, to Pittsburgh".to_owned(), [0.563, 0.984]),
    ];
    rows.extend(found.iter().map(|found| {
        let shares = [found.coverage.by_prediction, found.coverage.coverage];
        row(found.title.clone(), shares)
    }));
    let hint = match found {
        [] => "\n\nName traces or ping logs to measure it on them: qualm papers FILE...",
        _ => "",
    };
    format!(
        "Ren et al., section 2.3: the share of delays that LA-FD foresees\n\n{}{hint}",
        table(&["delays", "by prediction", "with margin"], &rows)
    )
}
