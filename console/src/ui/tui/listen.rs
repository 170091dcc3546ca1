//! The threads that wait for the keyboard and for signals.

use std::io;
use std::os::fd::AsFd;
use std::sync::mpsc::Sender;
use std::time::Duration;

use crossterm::event;
use crossterm::event::{Event, KeyCode, KeyEvent, KeyModifiers, MouseButton, MouseEventKind};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::termios::{FlushArg, tcflush};
use signal_hook::consts::{SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};
use signal_hook::iterator::{Handle, Signals};

use super::message::Message;
use super::state::{Input, Key};
use super::terminal;
use super::worker::Worker;

/// Keys closer together than this were not typed one by one.
const BURST_GAP: Duration = Duration::from_millis(2);
const MAX_BURST: usize = 1 << 16;
/// How soon the keyboard's thread notices that it is no longer wanted.
const POLL_MS: u8 = 100;

enum Keyboard {
    Quiet,
    Ready,
    HungUp,
}

/// crossterm spins on a terminal that has hung up, so it is asked only after this has looked.
fn keyboard(wait_ms: u8) -> Keyboard {
    let stdin = io::stdin();
    let mut watched = [PollFd::new(stdin.as_fd(), PollFlags::POLLIN)];
    let seen = poll(&mut watched, wait_ms).ok().and(watched[0].revents());
    match seen.unwrap_or(PollFlags::empty()) {
        PollFlags::POLLIN => Keyboard::Ready,
        flags if flags.is_empty() => Keyboard::Quiet,
        _ => Keyboard::HungUp,
    }
}

pub fn has_hung_up() -> bool {
    matches!(keyboard(0), Keyboard::HungUp)
}

pub fn to_keyboard(console: Sender<Message>) -> io::Result<Worker<()>> {
    Worker::spawn("keyboard", move |wanted| {
        while wanted.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
            let burst = match keyboard(POLL_MS) {
                Keyboard::HungUp => None,
                // Even with nothing to read, crossterm may hold keys that it has read already.
                _ => read_burst().ok(),
            };
            if burst.as_ref().is_some_and(Vec::is_empty) {
                continue;
            }
            let is_last = burst.is_none();
            if console
                .send(burst.map_or(Message::Quit, Message::Input))
                .is_err()
                || is_last
            {
                return;
            }
        }
    })
}

fn read_burst() -> io::Result<Vec<Input>> {
    let mut events = Vec::new();
    while events.len() < MAX_BURST && event::poll(BURST_GAP)? {
        events.push(event::read()?);
    }
    if events.len() == MAX_BURST {
        // The tail of so long a paste must not pass for typing.
        tcflush(io::stdin(), FlushArg::TCIFLUSH)?;
    }
    Ok(events.into_iter().flat_map(inputs).collect())
}

fn inputs(event: Event) -> Vec<Input> {
    match event {
        Event::Paste(text) => vec![Input::Paste(text)],
        Event::Key(event) if event.is_press() => {
            // Esc and a key close behind it read as Alt with that key.
            let escape = event
                .modifiers
                .contains(KeyModifiers::ALT)
                .then_some(Key::Escape);
            escape
                .into_iter()
                .chain(key(event))
                .map(Input::Key)
                .collect()
        }
        Event::Mouse(mouse) => {
            let (x, y) = (mouse.column, mouse.row);
            match mouse.kind {
                MouseEventKind::Down(MouseButton::Left) => vec![Input::Click { x, y }],
                MouseEventKind::ScrollDown => vec![Input::Wheel { x, y, down: true }],
                MouseEventKind::ScrollUp => vec![Input::Wheel { x, y, down: false }],
                _ => Vec::new(),
            }
        }
        _ => Vec::new(),
    }
}

fn key(event: KeyEvent) -> Option<Key> {
    Some(match event.code {
        KeyCode::Char(c) if event.modifiers.contains(KeyModifiers::CONTROL) => match c {
            'j' => Key::Enter,
            'h' => Key::Backspace,
            _ => Key::Ctrl(c),
        },
        KeyCode::Char(c) => Key::Char(c),
        KeyCode::Up => Key::Up,
        KeyCode::Down => Key::Down,
        KeyCode::Left => Key::Left,
        KeyCode::Right => Key::Right,
        KeyCode::PageUp => Key::PageUp,
        KeyCode::PageDown => Key::PageDown,
        KeyCode::Home => Key::Home,
        KeyCode::End => Key::End,
        KeyCode::Tab => Key::Tab,
        KeyCode::BackTab => Key::BackTab,
        KeyCode::Enter => Key::Enter,
        KeyCode::Esc => Key::Escape,
        KeyCode::Backspace => Key::Backspace,
        _ => return None,
    })
}

/// Once dropped, these signals are ignored, so that none cuts short the closing of a log.
pub struct SignalListener(Handle);

pub fn to_signals(console: Sender<Message>) -> io::Result<SignalListener> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGQUIT, SIGHUP, SIGTSTP, SIGCONT, SIGWINCH])?;
    let listener = SignalListener(signals.handle());
    let message = |signal| match signal {
        SIGHUP => Message::HangUp,
        SIGTSTP => Message::Suspend,
        SIGCONT | SIGWINCH => Message::Repaint,
        _ => Message::Quit,
    };
    let forward = move || {
        let mut signals = signals.forever();
        let is_quit = |signal| {
            let message = message(signal);
            let is_quit = matches!(message, Message::Quit);
            console.send(message).is_ok() && is_quit
        };
        if signals.any(is_quit) {
            terminal::abandon_if_blocked();
        }
    };
    std::thread::Builder::new()
        .name("signals".into())
        .spawn(forward)?;
    Ok(listener)
}

impl Drop for SignalListener {
    fn drop(&mut self) {
        self.0.close();
    }
}
