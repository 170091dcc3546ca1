//! How to read a trace.

use qualm_common::time::Span;

use crate::recording::Window;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The time between beats. Without it, the interval is measured.
    pub interval: Option<Span>,
    pub node: Option<String>,
    pub window: Window,
    /// Whether a recording's gaps that were no fault of the detector's are closed up.
    pub skip_outages: bool,
}
