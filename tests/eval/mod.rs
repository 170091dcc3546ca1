//! `qualm eval`, `tune` and `papers`.

mod probe_logs;
mod published;
mod recordings;
mod scores;
mod tune;

use std::io::Write;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::support::{self, Finished, text};

fn file(content: &str) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(content.as_bytes()).unwrap();
    file
}

/// Beats with delays of up to a fifth of the interval, of which 1% are lost, never two in a row.
fn lossy_trace(beats: u64, interval_ms: u64) -> NamedTempFile {
    let mut random = ChaCha8Rng::seed_from_u64(7);
    let rows = (0..beats).filter(|seq| seq % 100 != 50).map(|seq| {
        let sent = seq * interval_ms * 1_000;
        let received = sent + random.random_range(0..interval_ms * 200);
        format!("{seq},{sent},{received}\n")
    });
    file(&format!(
        "seq,sent_us,received_us\n{}",
        rows.collect::<String>()
    ))
}

/// `flags` are separated by spaces.
fn run(command: &str, input: impl AsRef<std::path::Path>, flags: &str) -> Finished {
    let mut args = vec![command, text(input.as_ref())];
    args.extend(flags.split_whitespace());
    support::run(&args)
}

/// What `eval --json` says of its only input.
fn evaluated(input: impl AsRef<std::path::Path>, flags: &str) -> Value {
    let finished = run("eval", input, &format!("--json {flags}")).succeeded();
    finished.json()["inputs"][0].take()
}

#[track_caller]
fn number(value: &Value) -> f64 {
    value.as_f64().expect("a number")
}

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value.as_array().expect("a list")
}
