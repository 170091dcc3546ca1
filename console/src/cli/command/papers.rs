//! `qualm papers`.

use std::path::PathBuf;

use anyhow::Context;
use serde::Serialize;

use crate::analysis::eval::papers;
use crate::analysis::eval::papers::{Coverage, Experiment, PAPER_BEATS, SETUPS, Setup};
use crate::analysis::trace;
use crate::base::output;
use crate::ui::progress::with_bar;
use crate::ui::results;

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
struct Results {
    satzger: Vec<Experiment>,
    lafd: Vec<Coverage>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let lafd = coverages(&args.inputs)?;
    let parameters = papers::parameters()?;
    let steps = SETUPS.len() * parameters.len();
    let satzger = with_bar("Satzger's experiments", steps, |progress| {
        let run = |setup: &Setup| setup.run(&parameters, args.beats, args.seed, progress);
        SETUPS.iter().map(run).collect::<Result<Vec<_>, _>>()
    })?;
    if args.json {
        return output::print_json(&Results { satzger, lafd });
    }
    Ok(output::print(results::papers::text(&satzger, &lafd))?)
}

fn coverages(inputs: &[PathBuf]) -> anyhow::Result<Vec<Coverage>> {
    let mut all = Vec::new();
    for path in inputs {
        let before = all.len();
        for trace in trace::read_all(path, &trace::Options::default())? {
            all.extend(papers::coverage(path, &trace));
        }
        all.get(before).with_context(|| {
            let name = trace::name_of(path);
            format!("{name}: coverage takes at least two beats with send times")
        })?;
    }
    Ok(all)
}
