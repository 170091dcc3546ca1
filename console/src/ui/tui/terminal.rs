//! Takes the terminal over, and gives it back however the console ends.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Seek, SeekFrom, Stdout};
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use crossterm::event::{
    DisableBracketedPaste, DisableMouseCapture, EnableBracketedPaste, EnableMouseCapture,
};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, style};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill, raise};
use nix::unistd::{Pid, dup2_stderr, dup2_stdout};
use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::buffer::Buffer;

/// Holds a whole frame, so that it reaches the terminal in one write.
const FRAME_BYTES: usize = 1 << 16;
/// Of what was logged while the console was open, this much of the end is shown afterwards.
const LOG_BYTES_SHOWN: u64 = 1 << 16;
/// After a signal to quit, a terminal that takes no output is waited for this long.
const BLOCKED_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Screen {
    /// Its own drop prints, and so panics, once the terminal has hung up.
    terminal: ManuallyDrop<Terminal<CrosstermBackend<BufWriter<Stdout>>>>,
    mouse: bool,
    /// This is dropped after the screen is restored.
    _log: Option<HeldLog>,
}

impl Screen {
    pub fn open(mouse: bool) -> io::Result<Self> {
        // The theme honours NO_COLOR. Left to crossterm, it would also cancel bold and reverse.
        style::force_color_output(true);
        let backend = CrosstermBackend::new(BufWriter::with_capacity(FRAME_BYTES, io::stdout()));
        let mut screen = Self {
            terminal: ManuallyDrop::new(Terminal::new(backend)?),
            mouse,
            _log: HeldLog::start(),
        };
        screen.take_over()?;
        Ok(screen)
    }

    /// Also repairs a screen that something else has written on or reset.
    pub fn take_over(&mut self) -> io::Result<()> {
        // crossterm skips raw mode if it believes that to be on already.
        terminal::disable_raw_mode()?;
        terminal::enable_raw_mode()?;
        let out = self.terminal.backend_mut();
        execute!(out, EnterAlternateScreen, EnableBracketedPaste)?;
        if self.mouse {
            execute!(out, EnableMouseCapture)?;
        }
        execute!(out, Clear(ClearType::All))?;
        // Forgets the last frame, so that the next is drawn whole.
        self.terminal.swap_buffers();
        Ok(())
    }

    fn give_back(&mut self) {
        // Both calls fail only when the terminal is gone.
        let _ = execute!(
            self.terminal.backend_mut(),
            DisableMouseCapture,
            DisableBracketedPaste,
            LeaveAlternateScreen,
            cursor::Show
        );
        let _ = terminal::disable_raw_mode();
    }

    /// Returns after `fg`.
    pub fn suspend(&mut self) -> io::Result<()> {
        self.give_back();
        raise(Signal::SIGSTOP)?;
        self.take_over()
    }

    pub fn draw(&mut self, paint: impl FnOnce(&mut Buffer)) -> io::Result<()> {
        let drawn = self.terminal.draw(|frame| paint(frame.buffer_mut()));
        drawn.map(drop)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        self.give_back();
    }
}

/// Sees that output which nobody takes, as over a stalled SSH connection, cannot hold up an exit.
///
/// It never returns, since the process may write its last words at any time until it ends.
pub fn abandon_if_blocked() -> ! {
    loop {
        std::thread::sleep(BLOCKED_TIMEOUT);
        let Ok(nowhere) = File::options().write(true).open("/dev/null") else {
            continue;
        };
        let left_stdout = is_blocked(io::stdout()) && dup2_stdout(&nowhere).is_ok();
        let left_stderr = is_blocked(io::stderr()) && dup2_stderr(&nowhere).is_ok();
        if left_stdout || left_stderr {
            // The signal interrupts the main thread's write, which then starts again on the new file.
            let _ = kill(Pid::this(), Signal::SIGWINCH);
        }
    }
}

fn is_blocked(output: impl AsFd) -> bool {
    poll(
        &mut [PollFd::new(output.as_fd(), PollFlags::POLLOUT)],
        PollTimeout::ZERO,
    ) == Ok(0)
}

/// Keeps standard error in a file, so that a log line cannot tear the screen
/// and a panic's message is still there to read once the screen is restored.
struct HeldLog {
    file: File,
    terminal: OwnedFd,
}

impl HeldLog {
    fn start() -> Option<Self> {
        let stderr = Some(io::stderr()).filter(IsTerminal::is_terminal)?;
        let terminal = stderr.as_fd().try_clone_to_owned().ok()?;
        let file = tempfile::tempfile().ok()?;
        dup2_stderr(&file).ok()?;
        Some(Self { file, terminal })
    }

    fn release(&mut self) -> io::Result<u64> {
        dup2_stderr(&self.terminal)?;
        let start = self.file.stream_position()?.saturating_sub(LOG_BYTES_SHOWN);
        self.file.seek(SeekFrom::Start(start))?;
        io::copy(&mut self.file, &mut io::stderr())
    }
}

impl Drop for HeldLog {
    fn drop(&mut self) {
        // With the terminal gone there is nobody left to read it.
        let _ = self.release();
    }
}
