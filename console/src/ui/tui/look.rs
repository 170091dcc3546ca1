//! How the screen is drawn.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Theme {
    /// Mid-tones that read on any background
    #[default]
    Auto,
    /// For a dark background
    Dark,
    /// For a light background
    Light,
    /// Blue, yellow and orange instead of green and red
    #[value(alias = "colourblind")]
    Colorblind,
    /// No colour
    Mono,
}

impl Theme {
    pub fn next(self) -> Self {
        let all = Self::value_variants();
        all[(self as usize + 1) % all.len()]
    }
}

/// How the screen is drawn. Keys change it while running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Look {
    pub theme: Theme,
    pub sixteen_colours: bool,
    pub ascii: bool,
    pub utc: bool,
}
