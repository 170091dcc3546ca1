//! A progress bar on standard error, which shows only on a terminal and only once the work proves long.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressState, ProgressStyle};
use qualm_common::text::printable;

const SHOW_AFTER: Duration = Duration::from_millis(400);

/// It clears itself when dropped.
pub fn bar(what: &str, steps: usize) -> ProgressBar {
    let (what, started) = (printable(what).into_owned(), Instant::now());
    let draw = move |state: &ProgressState, out: &mut dyn std::fmt::Write| {
        if started.elapsed() >= SHOW_AFTER {
            let done = "=".repeat((state.fraction() * 30.0) as usize);
            let seconds = started.elapsed().as_secs();
            // Writing to a string cannot fail.
            let _ = write!(out, "[{done:<30}] {seconds}s {what}");
        }
    };
    let style =
        ProgressStyle::with_template("{late}").unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(steps as u64)
        .with_style(style.with_key("late", draw))
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}
