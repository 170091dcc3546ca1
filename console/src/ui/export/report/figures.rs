//! The report's charts.

use qualm_common::model::cause::counted;
use qualm_common::model::histogram::Histogram;
use qualm_common::model::id::Name;
use qualm_common::model::view::FleetDetail;
use qualm_common::text::rounded_ms;

use super::chart::{Axis, Chart, NARROW, WIDE};
use super::gather::{Facts, Featured, NodeFacts, Peaks};
use super::html::{cut_note, details, legend, note, table};

/// Suspicion is drawn up to this multiple of the threshold.
const SUSPICION_TOP: f64 = 2.0;
const UNFOLDED: usize = 3;
/// The tail is drawn to 99.999%.
const NINES: f64 = 5.0;
/// Where zero goes on a logarithmic axis.
const FINEST_MS: f64 = 0.001;
/// The stylesheet's colours for series.
const SERIES: [&str; 10] = ["s0", "s1", "s2", "s3", "s4", "s5", "s6", "s7", "s8", "s9"];

pub fn featured_nodes(facts: &Facts) -> String {
    if facts.featured.is_empty() {
        return note("No node was heard.");
    }
    let mut html = note(
        "Each point is the highest of its column. The bold line is the verdict, and shading marks injected faults.",
    );
    for (rank, (name, featured)) in facts.featured.iter().enumerate() {
        let node = &facts.nodes[name];
        let specs = featured.detectors.iter().map(|(spec, ..)| &**spec);
        let key = SERIES
            .into_iter()
            .cycle()
            .zip(specs)
            .chain([("gap", "longest gap")]);
        let charts = legend(key) + &curves(facts, featured) + &cdfs(&node.histograms);
        let record = format!(
            "{}, {} down",
            counted(node.suspicions, "suspicion"),
            node.downs
        );
        html += &details(name, &record, rank < UNFOLDED, &charts);
    }
    html + &cut_note(
        facts.featured.len(),
        facts.nodes.len(),
        "nodes, the most troubled",
    )
}

fn curves(facts: &Facts, featured: &Featured) -> String {
    let (columns, time) = (facts.columns, Axis::time(facts));
    let points = |peaks: &Peaks| {
        let point = |(column, &value): (usize, &f32)| (columns.middle_ms(column), f64::from(value));
        peaks
            .0
            .iter()
            .enumerate()
            .map(point)
            .collect::<Vec<_>>()
            .into_iter()
    };
    // Zero stands for a node that is not awaited.
    let lengths = |peaks| points(peaks).map(|(x, ms)| (x, if ms > 0.0 { ms } else { f64::NAN }));
    let ticks = [(0.0, "0"), (1.0, "threshold"), (SUSPICION_TOP, "≥ 2×")]
        .map(|(at, label)| (at, label.into()));
    let levels = Axis::linear(0.0, SUSPICION_TOP, ticks.into());
    let timeouts = featured
        .detectors
        .iter()
        .flat_map(|(_, _, timeout)| points(timeout));
    let longest_gap = points(&featured.gaps_ms)
        .map(|(_, ms)| ms)
        .fold(0.0, f64::max);
    let lengths_axis = Axis::log_millis(timeouts.map(|(_, ms)| ms).chain([longest_gap]));
    let mut suspicion = Chart::new((WIDE, 190.0), time.clone(), levels);
    let mut thresholds = Chart::new((WIDE, 190.0), time, lengths_axis);
    for chart in [&mut suspicion, &mut thresholds] {
        for mark in &featured.marks {
            let ended = mark.ended_ms.unwrap_or(columns.end_ms);
            if ended > columns.start_ms {
                chart.band(&mark.kind.to_string(), mark.began_ms, ended);
            }
        }
    }
    thresholds.line("gap", "longest gap", lengths(&featured.gaps_ms));
    for (index, (spec, level, timeout)) in featured.detectors.iter().enumerate().rev() {
        let class = SERIES[index % SERIES.len()].to_owned() + if index == 0 { " bold" } else { "" };
        suspicion.line(&class, spec, points(level));
        thresholds.line(&class, spec, lengths(timeout));
    }
    let threshold = [(columns.start_ms, 1.0), (columns.end_ms, 1.0)];
    suspicion.line("limit", "threshold", threshold.into_iter());
    suspicion.figure("Suspicion: each detector's level ÷ its threshold")
        + &thresholds.figure("Thresholds: each detector's timeout, against the real gaps")
}

pub fn fleet_cdfs(facts: &Facts) -> String {
    note("All nodes together. The vertical scale stretches the tail.") + &cdfs(&facts.fleet())
}

fn cdfs(histograms: &FleetDetail) -> String {
    format!(
        "<div class=\"row\">{}{}{}</div>\n",
        cdf("Scheduling latency", &histograms.sched),
        cdf("Beat gaps", &histograms.gaps),
        cdf("Round trips", &histograms.round_trips)
    )
}

fn cdf(what: &str, histogram: &Histogram) -> String {
    if histogram.count() == 0 {
        return note(&format!("{what}: no samples."));
    }
    let labels = ["0", "90%", "99%", "99.9%", "99.99%", "99.999%"];
    let ticks = (0..).map(f64::from).zip(labels.map(String::from)).collect();
    let millis = Axis::log_millis(histogram.cdf().map(|(ms, _)| ms.max(FINEST_MS)));
    let mut chart = Chart::new((NARROW, 190.0), millis, Axis::linear(0.0, NINES, ticks));
    // The longest of n samples says nothing of what is rarer than one in n.
    let rarest = 1.0 / histogram.count() as f64;
    let steps = histogram.cdf().scan(0.0, |below, (ms, share)| {
        let nines = -(1.0 - share).max(rarest).log10();
        Some([(ms, std::mem::replace(below, nines)), (ms, nines)])
    });
    chart.line("s0 bold", what, steps.flatten());
    let [p50, p99, max] = percentiles(histogram);
    chart.figure(&format!("{what}: p50 {p50}, p99 {p99}, max {max}"))
}

pub fn percentiles(histogram: &Histogram) -> [String; 3] {
    [
        histogram.quantile_ms(0.5),
        histogram.quantile_ms(0.99),
        histogram.max_ms(),
    ]
    .map(rounded_ms)
}

/// Figure 2 of Gillen et al.: how often a node's timer fires at least this late.
pub fn violations(facts: &Facts) -> String {
    let reporting = |(_, node): &(&Name, &NodeFacts)| {
        node.histograms.sched.count() > 0 && !node.reported.is_zero()
    };
    let mut ranked: Vec<_> = facts.nodes.iter().filter(reporting).collect();
    if ranked.is_empty() {
        return note("No agent reported its scheduling latency.");
    }
    ranked.sort_by(|(_, a), (_, b)| {
        a.histograms
            .sched
            .max_ms()
            .total_cmp(&b.histograms.sched.max_ms())
    });
    let places = [
        ("best", 0),
        ("median", ranked.len() / 2),
        ("worst", ranked.len() - 1),
    ];
    let chosen =
        places.map(|(rank, place)| (format!("{rank}: {}", ranked[place].0), ranked[place].1));
    let rates = chosen.each_ref().map(|(_, node)| late_per_hour(node));
    let all = || rates.iter().flatten();
    let per_hour = Axis::log(all().map(|&(_, rate)| rate), |rate| rate.to_string());
    let mut chart = Chart::new(
        (WIDE, 280.0),
        Axis::log_millis(all().map(|&(ms, _)| ms.max(FINEST_MS))),
        per_hour,
    );
    let classes = ["s3", "s0", "s1"];
    for (((label, _), rates), class) in chosen.iter().zip(&rates).zip(classes) {
        chart.line(&format!("{class} bold"), label, rates.iter().copied());
    }
    let rows = chosen.iter().map(|(label, node)| {
        let counts = [label.clone(), node.histograms.sched.count().to_string()];
        counts
            .into_iter()
            .chain(percentiles(&node.histograms.sched))
            .collect()
    });
    note(
        "After Gillen et al. Nodes are ranked by their longest delay. A threshold to the right of where a line ends would not have been crossed by that node's scheduling alone.",
    ) + &legend(
        classes
            .into_iter()
            .zip(chosen.iter().map(|(label, _)| label.as_str())),
    ) + &chart.figure("Wake-ups an hour that were at least this late")
        + &table(&["Node", "Wake-ups#", "p50#", "p99#", "Longest#"], rows)
}

/// As a staircase.
fn late_per_hour(node: &NodeFacts) -> Vec<(f64, f64)> {
    let sched = &node.histograms.sched;
    let all = sched.count() as f64 / node.reported.as_secs_f64() * 3_600.0;
    let steps = sched.cdf().scan(None, |before, (ms, share)| {
        let (from, below) = before.replace((ms, share)).unwrap_or((ms, 0.0));
        Some([from, ms].map(|ms| (ms, all * (1.0 - below))))
    });
    steps.flatten().collect()
}
