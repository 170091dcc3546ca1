//! Whose settings are tuned: which ones it has, and how its config spells them.

use qualm_common::detector::Spec;
use qualm_common::text::rounded_ms;
use qualm_common::time::Span;

use crate::analysis::eval::parameter::Parameter;

/// Simplest first, since that one wins a tie. `nfd` never settles and `lafd` hangs on probes, so neither is offered.
const OWN: [&str; 9] = [
    "timeout",
    "chen",
    "hazard",
    "phi",
    "cassandra",
    "bertier",
    "satzger:threshold=0.99",
    "satzger:threshold=0.999",
    "satzger",
];

/// Cassandra refuses to start with a threshold outside these.
const CONVICT_THRESHOLDS: [f64; 2] = [5.0, 16.0];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum System {
    #[default]
    Qualm,
    Akka,
    Pekko,
    Cassandra,
}

fn whole_millis(micros: f64) -> u64 {
    (micros / 1e3).round() as u64
}

impl System {
    /// How often it asks its detector. Akka's `unreachable-nodes-reaper-interval` is 1 s by default.
    pub fn asks_every_ms(self) -> f64 {
        match self {
            Self::Akka | Self::Pekko => 1_000.0,
            Self::Qualm | Self::Cassandra => 0.0,
        }
    }

    pub fn parameters(self, interval: Span) -> anyhow::Result<Vec<Parameter>> {
        match self {
            Self::Qualm => OWN
                .iter()
                .map(|t| Ok(Parameter::main(&t.parse()?)))
                .collect(),
            Self::Akka | Self::Pekko => akka_parameters(interval),
            Self::Cassandra => {
                let spec = "cassandra:max_gap=2x".parse()?;
                Ok(vec![Parameter::new(
                    &spec,
                    "threshold",
                    CONVICT_THRESHOLDS,
                    0.1,
                )])
            }
        }
    }

    /// The lines to paste into this system's config.
    pub fn config(self, spec: &Spec, interval: Span) -> String {
        let value = |key| spec.value(key, interval).unwrap_or_default();
        let root = match self {
            Self::Qualm => {
                let interval = rounded_ms(interval.as_millis_f64());
                return format!(
                    "interval = \"{interval}\"  # start the agents with --interval {interval}\n\
                     detectors = [\"{spec}\"]"
                );
            }
            Self::Cassandra => {
                return format!(
                    "# cassandra.yaml\nphi_convict_threshold: {}",
                    value("threshold")
                );
            }
            Self::Akka => "akka",
            Self::Pekko => "pekko",
        };
        format!(
            "{root}.cluster.failure-detector {{\n  \
             heartbeat-interval = {} ms\n  \
             threshold = {:.1}\n  \
             min-std-deviation = {} ms\n  \
             acceptable-heartbeat-pause = {} ms\n  \
             max-sample-size = {}\n}}",
            whole_millis(interval.as_micros() as f64).max(1),
            value("threshold"),
            whole_millis(value("min_sd")),
            whole_millis(value("pause")),
            value("window")
        )
    }

    /// What the data cannot show about this system.
    pub fn caveat(self, interval: Span) -> Option<String> {
        let is_gossip_rate = (900.0..1_100.0).contains(&interval.as_millis_f64());
        match self {
            Self::Qualm => None,
            Self::Cassandra if !is_gossip_rate => Some(format!(
                "Cassandra gossips once a second and this input beats every {}, so these times \
                 will not carry over: measure with ping at its default rate.",
                rounded_ms(interval.as_millis_f64())
            )),
            Self::Akka | Self::Pekko => Some(
                "The times include the wait for unreachable-nodes-reaper-interval, which is 1s by \
                 default: 500ms on average. Only the path was measured: allow for the JVM's pauses on top."
                    .to_owned(),
            ),
            Self::Cassandra => Some("Only the path was measured: allow for the JVM's pauses on top.".to_owned()),
        }
    }
}

/// The pause is the parameter. Akka's own φ overflows near 300, so its threshold must stay low.
fn akka_parameters(interval: Span) -> anyhow::Result<Vec<Parameter>> {
    let micros = interval.as_micros() as f64;
    let mut deviations = [10.0, 30.0, 100.0].map(|part| whole_millis(micros / part).max(1));
    deviations.sort_unstable_by(|a, b| b.cmp(a));
    let mut parameters = Vec::new();
    for threshold in [8, 12, 16, 3] {
        for same in deviations.chunk_by(u64::eq) {
            let spec = format!("akka:threshold={threshold},min_sd={}ms", same[0]).parse()?;
            parameters.push(Parameter::new(&spec, "pause", [0.0, 1e12], 1e3));
        }
    }
    Ok(parameters)
}
