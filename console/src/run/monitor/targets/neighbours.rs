//! Notices that the kernel's table of neighbours is full, which keeps probes from leaving.
//!
//! Only an IPv4 echo is refused with an error then. Other probes vanish, so the kernel's own count
//! of overflows is read too. That count is not shown inside a container.

use std::fs;

use qualm_common::time::{Moment, Span};

const FILES: [&str; 2] = ["/proc/net/stat/arp_cache", "/proc/net/stat/ndisc_cache"];
const READ_EVERY: Span = Span::from_secs(1);
/// An overflow is taken to last this long after its last sign.
const LASTS: Span = Span::from_secs(10);

pub const NO_ROOM: &str = "the monitor has no room to send probes, as when its neighbour table is \
    full: raise net.ipv4.neigh.default.gc_thresh3 and its IPv6 twin in /etc/sysctl.d";

#[derive(Default)]
pub struct Neighbours {
    next_read: Moment,
    overflows: Option<u64>,
    full_until: Moment,
    refusing_until: Moment,
}

impl Neighbours {
    pub fn look(&mut self, now: Moment) {
        if now >= self.next_read {
            self.next_read = now + READ_EVERY;
            let tables = FILES.iter().flat_map(fs::read_to_string);
            self.take_count(now, tables.map(|table| overflows(&table)).sum());
        }
    }

    fn take_count(&mut self, now: Moment, count: u64) {
        if self
            .overflows
            .replace(count)
            .is_some_and(|last| count > last)
        {
            self.full_until = now + LASTS;
        }
    }

    /// Notes that the kernel refused a probe for lack of room.
    pub fn note_refusal(&mut self, now: Moment) {
        self.refusing_until = now + LASTS;
    }

    pub fn is_full(&self, now: Moment) -> bool {
        now < self.full_until
    }

    pub fn lacks_room(&self, now: Moment) -> bool {
        self.is_full(now) || now < self.refusing_until
    }
}

/// The table has a line of headings, and then a line of hexadecimal counts for each processor.
fn overflows(table: &str) -> u64 {
    let mut lines = table.lines().map(str::split_whitespace);
    let column = lines
        .next()
        .and_then(|mut headings| headings.position(|heading| heading == "table_fulls"));
    lines
        .filter_map(|mut counts| u64::from_str_radix(counts.nth(column?)?, 16).ok())
        .sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_is_full_only_while_its_count_of_overflows_rises() {
        let table =
            "entries  allocs table_fulls\n00000400 00000fff 0000001a\n00000400 00000001 00000002\n";
        assert_eq!(overflows(table), 28);
        let mut neighbours = Neighbours::default();
        for (second, count, is_full) in [
            (0, 28, false),
            (1, 29, true),
            (9, 29, true),
            (11, 29, false),
        ] {
            let now = Moment::ZERO + Span::from_secs(second);
            neighbours.take_count(now, count);
            assert_eq!(neighbours.is_full(now), is_full, "{second}");
        }
    }
}
