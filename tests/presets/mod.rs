//! What each preset promises, and what confirming probes buy.
//!
//! These are short runs. `cargo bench -- hazard` has the long ones.

mod contest;
mod trial;

use qualm_common::model::preset::Preset;
use qualm_common::time::Span;

use self::trial::Trial;
use crate::support;

#[test]
fn hazard_beats_the_published_detectors() {
    let Some(rounds) = contest::play(|trace| trace == "satellite") else {
        return;
    };
    for round in &rounds {
        let best = &round.best;
        assert!(
            round.is_within_bound(),
            "{:?} lost to {}",
            round.hazard,
            best.detector
        );
    }
    assert!(contest::score(&rounds) < 0.8);
}

#[test]
fn injected_jitter_raises_the_adaptive_timeouts_and_only_nfd_stays_up() {
    let timeouts = |length: &str, fault: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let nodes = "[[nodes]]\nname = 'a'\ndelay = '1ms'\njitter = '200us'";
        let head = format!("duration = '{length}'\nprobe_interval = '100ms'");
        std::fs::write(&file, format!("{head}\n{nodes}\n{fault}")).unwrap();
        let report = support::run(&["run", support::text(file.path()), "--json"]).json();
        report["status"]["nodes"][0]["detectors"].clone()
    };
    let jitter =
        "[[faults]]\nat = '30s'\nfor = '20s'\nnode = 'a'\nkind = 'jitter'\nvalue = '300ms'";
    let runs =
        [("29s", ""), ("49s", jitter), ("90s", jitter)].map(|(at, fault)| timeouts(at, fault));
    for (index, spec) in Preset::Default.settings().detectors.iter().enumerate() {
        let timeout = |run: &serde_json::Value| run[index]["timeout_ms"].as_f64().unwrap();
        let [before, during, after] = runs.each_ref().map(timeout);
        // Chen's margin is fixed: jitter moves its deadline about, but not up.
        let is_fixed = matches!(spec.name(), "timeout" | "chen");
        assert!(
            is_fixed || during > 1.15 * before,
            "{spec}: {before} {during}"
        );
        assert_eq!(
            after > 1.05 * before,
            spec.name() == "nfd",
            "{spec}: {before} {after}"
        );
    }
}

#[test]
fn probes_cut_false_downs_tenfold_for_few_datagrams() {
    let [bare, probed] = [false, true]
        .map(|confirm| Trial::lossy("timeout:after=250ms", confirm, "loss = 0.05", 120, 20));
    assert!(bare.false_downs() >= 30.max(10 * probed.false_downs()));
    assert!(probed.datagrams() <= 1.25 * bare.datagrams());
    assert!(probed.detections_ms()[10] <= bare.detections_ms()[10] + 20.0);
}

#[test]
fn each_preset_reports_a_crash_within_its_promise() {
    for (preset, median_ms, worst_ms) in [
        (Preset::Fast, 50.0, 55.0),
        (Preset::Default, 450.0, 460.0),
        (Preset::Wan, 2_000.0, 2_010.0),
    ] {
        let victims = "name = 'victim-{1..15}'\ndelay = '1ms'\njitter = '200us'
            [[faults]]\nat = '20s'\nnode = 'victim-*'\nkind = 'crash'\nstagger = '7ms'\nfor = '9s'";
        let times = Trial::preset(preset, Span::from_secs(27), victims).detections_ms();
        assert!(
            times[7] < median_ms && times[14] < worst_ms,
            "{preset}: {times:?}"
        );
    }
}

#[test]
fn default_reports_a_crash_within_a_second_whatever_it_has_learnt() {
    let victims = "name = 'victim-{1..5}'
        [[faults]]\nat = '5s'\nnode = 'victim-*'\nkind = 'loss'\nvalue = 0.6\nfor = '20s'
        [[faults]]\nat = '26s'\nnode = 'victim-*'\nkind = 'crash'\nfor = '9s'";
    let trial = Trial::preset(Preset::Default, Span::from_secs(30), victims);
    let times = trial.detections_ms();
    assert!(times[4] > 450.0 && times[4] < 1_000.0, "{times:?}");
}

#[test]
fn no_default_detector_accuses_a_busy_but_healthy_host() {
    let trial = Trial::run(
        "duration = '5m'\n[[nodes]]\nname = 'busy-{1..3}'\ndelay = '300us'\njitter = '100us'
         latency = '2ms'\nstalls = { every = '5s', for = '10ms', up_to = '60ms' }",
    );
    assert_eq!(trial.mistakes().len(), 10);
    assert!(
        trial.mistakes().iter().all(|&(_, count)| count == 0.0),
        "{:?}",
        trial.mistakes()
    );
}

#[test]
fn stalls_of_a_second_or_so_page_nobody() {
    let host = "name = 'stalling'\nstalls = { every = '5m', for = '700ms', up_to = '1.4s' }";
    let [default, wan] = [Preset::Default, Preset::Wan]
        .map(|preset| Trial::preset(preset, Span::from_secs(3_600), host));
    assert!(default.false_downs() > 0);
    assert_eq!((default.pages(), wan.false_downs()), (0, 0));
}

#[test]
fn default_has_no_false_down_on_a_real_lan() {
    if let Some(lan) = support::shared("traces/lan.csv.gz") {
        assert_eq!(Trial::traced(Preset::Default, &lan).0.false_downs(), 0);
    }
}
