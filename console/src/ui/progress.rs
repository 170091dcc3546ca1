//! A progress bar on standard error, which shows only on a terminal and only once the work proves long.

use std::io::{IsTerminal, Write};
use std::sync::mpsc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, thread};

use qualm_common::text::printable;

use crate::analysis::progress::Progress;

const SHOW_AFTER: Duration = Duration::from_millis(400);
const REDRAW_EVERY: Duration = Duration::from_millis(200);

/// Runs `work`, which is expected to take `steps`, and erases the bar when it ends.
pub fn with_bar<T>(what: &str, steps: usize, work: impl FnOnce(&Progress) -> T) -> T {
    let progress = &Progress::default();
    progress.expect(steps);
    let can_redraw = std::env::var_os("TERM").is_some_and(|term| term != "dumb");
    thread::scope(|scope| {
        let (_working, ended) = mpsc::channel();
        if can_redraw && io::stderr().is_terminal() {
            // The work goes on without a bar if no thread can be started.
            let _ =
                thread::Builder::new().spawn_scoped(scope, move || draw(what, progress, &ended));
        }
        work(progress)
    })
}

fn draw(what: &str, progress: &Progress, ended: &Receiver<()>) -> io::Result<()> {
    let (what, started, mut wait) = (printable(what), Instant::now(), SHOW_AFTER);
    while ended.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
        let done = "=".repeat((progress.share() * 30.0) as usize);
        let seconds = started.elapsed().as_secs();
        // Wrapping is off meanwhile, so that a long name cannot leave lines behind.
        let line = format!("\r\x1b[K\x1b[?7l[{done:<30}] {seconds}s {what}\x1b[?7h");
        io::stderr().write_all(line.as_bytes())?;
        wait = REDRAW_EVERY;
    }
    let was_drawn = wait == REDRAW_EVERY;
    write!(io::stderr(), "{}", if was_drawn { "\r\x1b[K" } else { "" })
}
