//! The kernel's pressure and steal figures. Where `/proc` lacks one, it is simply absent.

use std::fs::File;

use qualm_common::model::message::Pressure;
use qualm_common::time::Span;

use super::cgroup::read;

struct Counter<T> {
    file: Option<File>,
    parse: fn(&str) -> Option<T>,
    last: Option<T>,
}

impl<T: Copy> Counter<T> {
    fn open(path: &str, parse: fn(&str) -> Option<T>) -> Self {
        let mut counter = Self {
            file: File::open(path).ok(),
            parse,
            last: None,
        };
        counter.last = counter.read();
        counter
    }

    fn read(&self) -> Option<T> {
        read(self.file.as_ref(), |text| {
            (self.parse)(text.lines().next()?)
        })
    }

    /// The last reading, and a new one.
    fn advance(&mut self) -> Option<(T, T)> {
        let now = self.read();
        std::mem::replace(&mut self.last, now).zip(now)
    }
}

/// Microseconds for which some task was stalled, from `some avg10=0.00 … total=1234`.
fn stalled_micros(line: &str) -> Option<u64> {
    line.rsplit_once("total=")?.1.trim().parse().ok()
}

/// Stolen ticks and all ticks, from `cpu user nice system idle iowait irq softirq steal …`.
fn stolen_ticks(line: &str) -> Option<(u64, u64)> {
    let mut ticks = line.strip_prefix("cpu ")?.split_whitespace();
    let mut next = || ticks.next()?.parse::<u64>().ok();
    let others = (0..7).map(|_| next()).sum::<Option<u64>>()?;
    next().map(|stolen| (stolen, stolen + others))
}

fn thousandths(part: u64, whole: u64) -> Option<u16> {
    let share = part.saturating_mul(1_000).checked_div(whole)?;
    Some(share.min(1_000) as u16)
}

pub struct PressureGauge {
    stalls: [Counter<u64>; 3],
    steal: Counter<(u64, u64)>,
}

impl PressureGauge {
    pub fn open() -> Self {
        let stalls = |of| Counter::open(&format!("/proc/pressure/{of}"), stalled_micros);
        Self {
            stalls: ["cpu", "memory", "io"].map(stalls),
            steal: Counter::open("/proc/stat", stolen_ticks),
        }
    }

    /// Gives the figures over the `period` since it was last read.
    pub fn read(&mut self, period: Span) -> Pressure {
        let [cpu, memory, io] = self.stalls.each_mut().map(|counter| {
            let (before, now) = counter.advance()?;
            thousandths(now.saturating_sub(before), period.as_micros())
        });
        let steal = self.steal.advance().and_then(|(before, now)| {
            thousandths(
                now.0.saturating_sub(before.0),
                now.1.saturating_sub(before.1),
            )
        });
        Pressure {
            cpu,
            memory,
            io,
            steal,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_kernels_lines() {
        let line = "some avg10=44.98 avg60=13.81 avg300=7.73 total=91051753";
        assert_eq!(stalled_micros(line), Some(91_051_753));
        assert_eq!(stolen_ticks("cpu  1 2 3 4 5 6 7 8 90 90"), Some((8, 36)));
        assert_eq!(stolen_ticks("cpu  1 2 3 4"), None);
    }

    #[test]
    fn a_share_is_of_the_period_and_absent_without_its_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "some total=1000\n").unwrap();
        let paths = [file.path().to_str().unwrap(), "/no/such", "/no/such"];
        let mut gauge = PressureGauge {
            stalls: paths.map(|path| Counter::open(path, stalled_micros)),
            steal: Counter::open("/no/such", stolen_ticks),
        };
        std::fs::write(&file, "some total=251000\n").unwrap();
        let pressure = gauge.read(Span::from_secs(1));
        assert_eq!((pressure.cpu, pressure.io), (Some(250), None));
    }
}
