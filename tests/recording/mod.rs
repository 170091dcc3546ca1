//! Recording, `why` and `export`, through the real binary.

mod causes;
mod exports;
mod gaps;
mod history;
mod live;
mod outputs;
mod picture;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{run, text};

/// A scenario that has been run and recorded.
struct Recording {
    folder: TempDir,
    log: String,
}

impl Recording {
    fn of(scenario: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let [file, log] =
            ["scenario.toml", "run.qlog"].map(|name| text(&folder.path().join(name)).to_owned());
        std::fs::write(&file, scenario).unwrap();
        run(&["run", &file, "--record", &log]).succeeded();
        Self { folder, log }
    }
}

fn incidents(log: &str, more: &[&str]) -> Vec<Value> {
    let answer = run(&[&["why", log, "--json"], more].concat())
        .succeeded()
        .json();
    answer["incidents"].as_array().unwrap().clone()
}

fn export(log: &str, more: &[&str]) -> String {
    run(&[&["export", log], more].concat()).succeeded().stdout
}
