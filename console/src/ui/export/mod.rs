//! A recording in forms that other tools and people read. Each streams, so memory does not grow with the log.

mod bundle;
mod events;
mod hlog;
mod report;
mod trace;

use std::io::Write;

use anyhow::Result;
use qualm_common::model::cause::counted;
use qualm_common::model::id::Name;

pub use self::bundle::bundle;
use self::events::EventWriter;
use crate::recording::{Log, Rerun};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Events, a JSON object a line, as `qualm monitor` prints them
    Jsonl,
    /// Events as a table
    Csv,
    /// One node's beats, for `qualm eval`
    Trace,
    /// Scheduling latency as an HdrHistogram interval log
    Hlog,
    /// A report in one self-contained page
    Html,
    /// The recording itself as one file, less any damage
    #[value(alias = "log")]
    Qlog,
}

#[derive(Default)]
pub struct Selection {
    pub node: Option<Name>,
    pub rerun: Rerun,
}

impl Selection {
    fn admits(&self, node: Option<&Name>) -> bool {
        self.node.is_none() || self.node.as_ref() == node
    }
}

/// Says what it wrote, such as "12 events".
pub fn write(log: &Log, format: Format, selection: &Selection, out: impl Write) -> Result<String> {
    let mut out = std::io::BufWriter::with_capacity(1 << 16, out);
    let written = match format {
        Format::Jsonl | Format::Csv => {
            let mut writer = EventWriter::new(format, &mut out)?;
            log.events(&selection.rerun, |event, _| {
                if selection.admits(event.node.as_ref()) {
                    writer.write(event)?;
                }
                Ok(())
            })?;
            counted(writer.finish()?, "event")
        }
        Format::Trace => counted(trace::write(log, selection, &mut out)?, "beat"),
        Format::Hlog => counted(hlog::write(log, selection, &mut out)?, "histogram"),
        Format::Html => {
            report::write(log, selection, &mut out)?;
            "the report".to_owned()
        }
        Format::Qlog => {
            log.copy_to(&mut out)?;
            "the recording".to_owned()
        }
    };
    out.flush()?;
    Ok(written)
}
