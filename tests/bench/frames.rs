//! Times the console's drawing, with no terminal.

use std::io;
use std::time::{Duration, Instant};

use qualm::internals::base::Mode;
use qualm::internals::tui::{Input, Key, draw};
use ratatui::backend::CrosstermBackend;
use ratatui::layout::Rect;
use ratatui::{Terminal, TerminalOptions, Viewport};

use crate::sample;

/// What one step of the console takes, each time that it was repeated.
#[derive(Default)]
pub struct Timings {
    /// Filtering and sorting a new status.
    pub intake: Vec<Duration>,
    /// Drawing every cell, and encoding it for the terminal.
    pub frames: Vec<Duration>,
}

/// Times the console on a made-up fleet, in the view that `keys` lead to.
pub fn time_frames(
    nodes: usize,
    keys: &str,
    size: (u16, u16),
    repeats: usize,
) -> io::Result<Timings> {
    let mut app = sample::app(Mode::Watch, nodes);
    for key in keys.chars() {
        app.take_burst(&[Input::Key(Key::Char(key))]);
    }
    sample::serve_details(&mut app);
    let viewport = Viewport::Fixed(Rect::new(0, 0, size.0, size.1));
    let backend = CrosstermBackend::new(io::BufWriter::new(io::sink()));
    let mut terminal = Terminal::with_options(backend, TerminalOptions { viewport })?;
    let mut timings = Timings::default();
    for _ in 0..repeats {
        let summary = sample::summary((*app.status).clone());
        let started = Instant::now();
        app.take_summary(Ok(summary));
        timings.intake.push(started.elapsed());
        // Forgets the last frame, so that none of this one is skipped as unchanged.
        terminal.swap_buffers();
        let started = Instant::now();
        terminal.draw(|frame| app.screen_map = draw(&app, frame.buffer_mut()))?;
        timings.frames.push(started.elapsed());
    }
    Ok(timings)
}
