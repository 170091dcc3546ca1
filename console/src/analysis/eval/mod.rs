//! Scores detectors on traces, with the code that runs live.

pub mod group;
pub mod papers;
pub mod parameter;
pub mod report;
pub mod score;
pub mod search;
pub mod sweep;

use qualm_common::detector::Spec;

pub fn all_detectors() -> Vec<Spec> {
    Spec::names().filter_map(|name| name.parse().ok()).collect()
}
