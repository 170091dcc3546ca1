//! A program in a pseudo-terminal, and the screen that it has drawn.

// Tests, the benchmark and the screenshot each use only a part.
#![allow(dead_code)]

use std::io::{Read, Write};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::fcntl::{OFlag, open};
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::Mode;
use nix::sys::termios::{FlowArg, LocalFlags, tcflow};
use nix::unistd::Pid;
use portable_pty::{Child, CommandBuilder, MasterPty, PtySize, native_pty_system};

const PATIENCE: Duration = Duration::from_secs(60);

struct Line {
    master: Box<dyn MasterPty + Send>,
    keyboard: Box<dyn Write + Send>,
    reader: JoinHandle<()>,
}

pub struct Pty {
    child: Box<dyn Child + Send + Sync>,
    /// None once it has hung up.
    line: Option<Line>,
    parser: Arc<Mutex<vt100::Parser>>,
    hanging_up: Arc<AtomicBool>,
}

fn size(cols: u16, rows: u16) -> PtySize {
    PtySize {
        rows,
        cols,
        ..Default::default()
    }
}

/// For a 256-colour UTF-8 terminal, unless the command says otherwise.
fn builder(command: &Command) -> CommandBuilder {
    let mut builder = CommandBuilder::new(command.get_program());
    builder.args(command.get_args());
    builder.cwd(command.get_current_dir().unwrap_or(".".as_ref()));
    builder.env("TERM", "xterm-256color");
    builder.env("LC_ALL", "C.UTF-8");
    builder.env_remove("NO_COLOR");
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => builder.env(name, value),
            None => builder.env_remove(name),
        }
    }
    builder
}

impl Pty {
    pub fn start(command: &Command, cols: u16, rows: u16) -> Self {
        let pair = native_pty_system().openpty(size(cols, rows)).unwrap();
        let child = pair.slave.spawn_command(builder(command)).unwrap();
        let parser = Arc::new(Mutex::new(vt100::Parser::new(rows, cols, 0)));
        let hanging_up = Arc::new(AtomicBool::new(false));
        let mut output = pair.master.try_clone_reader().unwrap();
        let (screen, stop) = (Arc::clone(&parser), Arc::clone(&hanging_up));
        let reader = thread::spawn(move || {
            let mut bytes = [0; 1 << 14];
            while let Ok(count @ 1..) = output.read(&mut bytes)
                && !stop.load(Ordering::Relaxed)
            {
                screen.lock().unwrap().process(&bytes[..count]);
            }
        });
        let line = Line {
            keyboard: pair.master.take_writer().unwrap(),
            master: pair.master,
            reader,
        };
        Self {
            child,
            line: Some(line),
            parser,
            hanging_up,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.process_id().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    /// All at once. Wait for one command's effect before sending the next, or they pass for a paste.
    pub fn send(&mut self, keys: &str) {
        let keyboard = &mut self.line.as_mut().unwrap().keyboard;
        keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// The program sees the new size. The screen here keeps its own, which must be no smaller.
    pub fn shrink(&self, cols: u16, rows: u16) {
        let master = &self.line.as_ref().unwrap().master;
        master.resize(size(cols, rows)).unwrap();
    }

    /// As when an SSH connection drops. Takes effect at the program's next output.
    pub fn hang_up(&mut self) {
        self.hanging_up.store(true, Ordering::Relaxed);
        self.line.take().unwrap().reader.join().unwrap();
    }

    /// As when an SSH connection stalls: whatever the program writes from now on waits.
    pub fn block(&self) {
        let name = self.line.as_ref().unwrap().master.tty_name().unwrap();
        let terminal = open(&name, OFlag::O_WRONLY | OFlag::O_NOCTTY, Mode::empty()).unwrap();
        tcflow(terminal, FlowArg::TCOOFF).unwrap();
    }

    pub fn screen(&self) -> vt100::Screen {
        self.parser.lock().unwrap().screen().clone()
    }

    pub fn text(&self) -> String {
        let parser = self.parser.lock().unwrap();
        let screen = parser.screen();
        screen
            .rows(0, screen.size().1)
            .map(|row| row + "\n")
            .collect()
    }

    #[track_caller]
    pub fn wait_until(&self, what: &str, mut holds: impl FnMut(&Self) -> bool) {
        let started = Instant::now();
        while !holds(self) {
            let waited = started.elapsed();
            assert!(
                waited < PATIENCE,
                "gave up waiting for {what}:\n{}",
                self.text()
            );
            thread::sleep(
                (waited / 20).clamp(Duration::from_micros(200), Duration::from_millis(20)),
            );
        }
    }

    /// Waits for one line that holds all the words.
    #[track_caller]
    pub fn wait_for(&self, words: &[&str]) {
        let fits = |line: &str| words.iter().all(|word| line.contains(word));
        self.wait_until(&format!("{words:?}"), |pty| pty.text().lines().any(fits));
    }

    /// Whether a shell could use the terminal as it is.
    pub fn is_restored(&self) -> bool {
        let master = &self.line.as_ref().unwrap().master;
        let flags = master.get_termios().unwrap().local_flags.bits();
        let cooked = LocalFlags::ECHO | LocalFlags::ICANON | LocalFlags::ISIG;
        let screen = self.screen();
        LocalFlags::from_bits_truncate(flags).contains(cooked)
            && !(screen.alternate_screen() || screen.hide_cursor() || screen.bracketed_paste())
            && screen.mouse_protocol_mode() == vt100::MouseProtocolMode::None
    }

    /// Gives its exit status.
    #[track_caller]
    pub fn wait_for_exit(&mut self) -> u32 {
        let started = Instant::now();
        loop {
            if let Some(status) = self.child.try_wait().unwrap() {
                return status.exit_code();
            }
            assert!(
                started.elapsed() < PATIENCE,
                "it is still running:\n{}",
                self.text()
            );
            thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            self.signal(Signal::SIGKILL);
            let _ = self.child.wait();
        }
    }
}
