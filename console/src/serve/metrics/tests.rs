use std::time::Duration;

use qualm_common::model::event::State;
use qualm_common::model::view::{DetectorStatus, NodeStatus, Status};

use super::series;
use crate::config::MetricsConfig;

fn page(config: &str, nodes: Vec<NodeStatus>) -> String {
    let status = Status {
        nodes,
        ..Status::default()
    };
    let config: MetricsConfig = toml::from_str(config).unwrap();
    series::render(&status, Duration::ZERO, &config)
}

fn node(name: &str, state: State) -> NodeStatus {
    let phi = DetectorStatus {
        spec: "phi".into(),
        level: 4.0,
        suspicion: 0.5,
        suspected: false,
        timeout_ms: 131.5,
        mistakes: 3,
    };
    NodeStatus {
        state,
        trouble: state.is_trouble(),
        timeout_ms: 412.0,
        detectors: vec![phi.clone(), phi],
        labels: serde_json::from_str(r#"{"rack": "r7", "owner": "x"}"#).unwrap(),
        ..NodeStatus::unseen(name.parse().unwrap())
    }
}

fn series_about(page: &str, node: &str) -> usize {
    page.matches(&format!("node=\"{node}\"")).count()
}

#[test]
fn a_healthy_node_has_seven_series_in_base_units() {
    let page = page("", vec![node("a", State::Up)]);
    assert_eq!(series_about(&page, "a"), 7);
    assert!(page.contains("qualm_node_timeout_seconds{node=\"a\"} 0.412\n"));
    assert!(page.contains("qualm_nodes{state=\"up\"} 1\n"));
}

#[test]
fn detectors_are_opt_in_and_never_repeated() {
    let page = page("detectors = true", vec![node("a", State::Up)]);
    assert_eq!(series_about(&page, "a"), 10);
    assert!(page.contains("qualm_detector_mistakes_total{node=\"a\",detector=\"phi\"} 3\n"));
}

#[test]
fn a_large_fleet_can_export_only_its_trouble() {
    let nodes = vec![node("a", State::Up), node("b", State::Down)];
    let page = page("nodes = false\nnode_labels = ['rack']", nodes);
    assert_eq!(series_about(&page, "a"), 0);
    assert!(page.contains("qualm_node_trouble{node=\"b\",state=\"down\",rack=\"r7\"} 1\n"));
}

#[test]
fn a_name_cannot_break_out_of_its_label() {
    let page = page("", vec![node(r#"a\"} 9"#, State::Up)]);
    assert!(page.contains(r#"qualm_node_up{node="a\\\"} 9"} 1"#));
}

#[test]
fn labels_that_prometheus_would_refuse_are_refused_first() {
    for (label, why) in [("a-b", "cannot be a label"), ("node", "itself")] {
        let error =
            toml::from_str::<MetricsConfig>(&format!("node_labels = ['{label}']")).unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
    }
}
