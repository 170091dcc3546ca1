//! Named settings that work without tuning.

use std::fmt;
use std::str::FromStr;

use crate::detector::Spec;
use crate::model::settings::Settings;
use crate::text::{nearest, serde_as_text};
use crate::time::Span;

/// A beat interval, and the detectors and timers that suit it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Preset {
    /// Gillen et al.'s settings, for a dedicated network and hosts that never stall.
    Fast,
    /// For a data centre.
    #[default]
    Default,
    /// For paths that drop out for seconds.
    Wan,
}

/// Every published detector, set so that a busy host's few late beats alarm none of them.
///
/// The windows are short, so that a timeout that jitter raised is seen to come down again.
/// `lafd` counts from its probe, whose round trip is far shorter than a scheduler's time slice.
const PUBLISHED: [&str; 9] = [
    "timeout:after=10x",
    "nfd:threshold=2.25x,max=36x",
    "chen:margin=2x,window=100",
    "bertier:window=200,min=2x",
    "phi:threshold=8,window=200,min_sd=0.25x",
    "akka:threshold=8,window=200,min_sd=0.25x,pause=3x",
    "cassandra:threshold=2,window=200",
    "satzger:alpha=0.5,window=200",
    "lafd:threshold=2,min=1.5x",
];

impl Preset {
    pub const ALL: [Self; 3] = [Self::Fast, Self::Default, Self::Wan];

    pub fn name(self) -> &'static str {
        match self {
            Self::Fast => "fast",
            Self::Default => "default",
            Self::Wan => "wan",
        }
    }

    /// How often agents should beat. Timeouts are in intervals, so they follow one that differs.
    pub fn interval(self) -> Span {
        match self {
            Self::Fast => Span::from_secs(1) / 45,
            Self::Default | Self::Wan => Span::from_millis(100),
        }
    }

    pub fn settings(self) -> Settings {
        let (verdict, beside): (_, &[_]) = match self {
            Self::Fast => (
                "nfd:threshold=2.25x,growth=1",
                &["nfd:threshold=2.25x,max=36x"],
            ),
            Self::Default => ("hazard:price=1000x,min=4.5x,max=9x", &PUBLISHED),
            Self::Wan => ("hazard:price=100000x,min=20x,max=50x", &PUBLISHED),
        };
        let parse = |text: &&str| text.parse::<Spec>().expect("a preset's own spec");
        let settings = Settings {
            detectors: [verdict].iter().chain(beside).map(parse).collect(),
            ..Settings::default()
        };
        match self {
            // A hub must give up on a frozen monitor before the others' verdict is 100 ms old.
            Self::Fast => Settings {
                confirm: false,
                stall_after: Span::from_millis(20),
                keep_alive: Span::from_millis(10),
                ..settings
            },
            Self::Default => settings,
            Self::Wan => Settings {
                keep_alive: Span::from_secs(1),
                ..settings
            },
        }
    }
}

impl fmt::Display for Preset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Preset {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = |preset: &Self| preset.name().eq_ignore_ascii_case(text.trim());
        Self::ALL.into_iter().find(named).ok_or_else(|| {
            let typed: String = text.chars().take(40).collect();
            let meant = nearest(text, Self::ALL.map(Self::name)).unwrap_or_default();
            format!("{typed:?} is not one of the presets fast, default and wan: try {meant:?}")
        })
    }
}

serde_as_text!(Preset);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_runs_every_detector() {
        let detectors = Preset::Default.settings().detectors;
        for name in Spec::names() {
            assert!(detectors.iter().any(|spec| spec.name() == name), "{name}");
        }
    }

    #[test]
    fn names_read_back() {
        for preset in Preset::ALL {
            assert_eq!(preset.to_string().to_uppercase().parse(), Ok(preset));
            assert!(!preset.settings().detectors.is_empty());
        }
        let error = "fats".parse::<Preset>().unwrap_err();
        assert!(error.ends_with("try \"fast\""), "{error}");
    }
}
