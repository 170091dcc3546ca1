//! What a postmortem needs first: the outages, the pages and the availability.

use std::collections::BTreeMap;

use anyhow::Result;
use qualm_common::model::history::Page;
use qualm_common::model::id::Name;
use qualm_common::model::view::Status;
use qualm_common::text::{counted, rounded_ms, some_of};
use qualm_common::time::Moment;

use super::columns::Columns;
use super::lanes::Lanes;
use crate::analysis::past::{Availability, Ledger, Outages, PastOutage, Uptime};
use crate::recording::{Log, Telling, Turn};
use crate::ui::export::selection::Selection;
use crate::ui::html::{cut_note, details, note, table};
use crate::ui::results::uptime::rows;

const ROWS_SHOWN: usize = 200;
/// With more nodes than this, those that were never down fold away.
const FEW_NODES: usize = 20;
const TITLES: [&str; 9] = [
    "Availability#",
    "Down#",
    "Outages#",
    "Longest#",
    "Mean#",
    "Unwatched#",
    "Maintenance#",
    "Left#",
    "Failed checks#",
];

/// The pages that said the same to one receiver.
struct Pages {
    first: Moment,
    last: Moment,
    count: u64,
}

pub struct Opening {
    pub cluster: Option<Name>,
    outages: Vec<PastOutage>,
    outages_left_out: usize,
    /// The key is the receiver, and what it was told.
    pages: BTreeMap<(String, String), Pages>,
    pages_left_out: usize,
    pub uptime: Uptime,
    /// These two are the recorded story's, which is all that a history has.
    pub lanes: Lanes,
    pub status: Status,
}

/// Gives each sentence of the page once, since many alerts may share an outage.
fn words_of(page: &Page) -> String {
    let mut sentences = Vec::new();
    for alert in &page.alerts {
        let summary = alert.outage.as_ref().unwrap_or(&alert.summary);
        let sentence = if alert.is_firing {
            summary.clone()
        } else {
            format!("resolved: {summary}")
        };
        if !sentences.contains(&sentence) {
            sentences.push(sentence);
        }
    }
    some_of(sentences, 3)
}

impl Opening {
    pub fn gather(log: &Log, selection: &Selection, columns: Columns) -> Result<Self> {
        let (start, end) = log.extent();
        let (mut outages, mut ledger) = (Outages::since(start), Ledger::new(log));
        let (mut pages, mut pages_left_out) = (BTreeMap::<_, Pages>::new(), 0);
        let mut lanes = Lanes::new(columns, log.outline.writer());
        log.story(Telling::Whole, |at, turn| {
            outages.follow(at, turn);
            ledger.follow(at, turn);
            match turn {
                Turn::Standings(_) => lanes.begin(at, &outages.cluster.status(at)),
                Turn::Event(event) => lanes.note(at, event),
                Turn::Break => lanes.end(at),
                Turn::Page(page) if at >= start => {
                    let key = (page.receiver.clone(), words_of(page));
                    let is_full = pages.len() == ROWS_SHOWN;
                    match pages.get_mut(&key) {
                        Some(same) => (same.last, same.count) = (at, same.count + 1),
                        None if is_full => pages_left_out += 1,
                        None => drop(pages.insert(
                            key,
                            Pages {
                                first: at,
                                last: at,
                                count: 1,
                            },
                        )),
                    }
                }
                _ => {}
            }
        })?;
        let (mut listed, mut uptime) = (outages.finish(), ledger.finish(log));
        if let Some(node) = &selection.node {
            listed.retain(|it| it.nodes.contains(node));
            uptime.nodes.retain(|it| it.name == *node);
        }
        Ok(Self {
            cluster: outages.cluster.settings.cluster.clone(),
            outages: listed,
            outages_left_out: outages.left_out,
            pages,
            pages_left_out,
            uptime,
            lanes,
            status: outages.cluster.status(end),
        })
    }

    pub fn outage_count(&self) -> u64 {
        self.outages.iter().map(|it| it.count).sum::<u64>() + self.outages_left_out as u64
    }

    pub fn outages(&self, log: &Log) -> String {
        if self.outages.is_empty() {
            return note("No node was down, and no path was broken.");
        }
        let mut shown = Vec::from_iter(&self.outages);
        shown.sort_by_key(|it| std::cmp::Reverse(it.total * it.nodes.len().max(1) as u64));
        shown.truncate(ROWS_SHOWN);
        shown.sort_by_key(|it| it.began);
        let row = |outage: &&PastOutage| {
            vec![
                ("Began (UTC)", time_of(log, outage.began)),
                ("What happened", sentence(log, outage)),
            ]
        };
        let all = self.outages.len() + self.outages_left_out;
        format!(
            "<div class=\"incidents\">{}</div>",
            table(shown.iter().map(row))
        ) + &cut_note(shown.len(), all, "outages, the gravest")
    }

    pub fn pages(&self, log: &Log) -> String {
        if self.pages.is_empty() {
            return note(&format!("The {} recorded no page.", log.outline.writer()));
        }
        let mut pages = Vec::from_iter(&self.pages);
        pages.sort_by_key(|it| it.1.first);
        let row = |((receiver, words), sent): (&(String, String), &Pages)| {
            let repeats = match sent.count {
                1 => String::new(),
                count => format!(" ({count} times, the last at {})", time_of(log, sent.last)),
            };
            vec![
                ("Sent (UTC)", time_of(log, sent.first)),
                ("To", receiver.clone()),
                ("It said", format!("{words}{repeats}")),
            ]
        };
        let all = pages.len() + self.pages_left_out;
        format!(
            "<div class=\"incidents\">{}</div>",
            table(pages.into_iter().map(row))
        ) + &cut_note(self.pages.len(), all, "pages, the earliest")
    }

    pub fn availability(&self) -> String {
        let Uptime { nodes, groups, .. } = &self.uptime;
        let listed = |subject, all: &[&Availability]| match all {
            [] => String::new(),
            _ => {
                table(rows(subject, all.iter().copied().take(ROWS_SHOWN), TITLES))
                    + &cut_note(ROWS_SHOWN, all.len(), "rows")
            }
        };
        let is_shown = |it: &&Availability| it.outages > 0 || nodes.len() <= FEW_NODES;
        let (mut shown, rest): (Vec<_>, Vec<_>) = nodes.iter().partition(is_shown);
        shown.sort_by(|a, b| b.down_ms.total_cmp(&a.down_ms));
        let mut html = note("Availability is up ÷ (up + down). The other times count as neither.")
            + &listed("Group", &Vec::from_iter(groups))
            + &listed("Node", &shown);
        if !rest.is_empty() {
            let count = counted(rest.len() as u64, "node");
            html += &details("Never down", &count, false, &listed("Node", &rest));
        }
        html
    }
}

fn time_of(log: &Log, at: Moment) -> String {
    let time = log.time_at(at).timestamp();
    time.strftime("%Y-%m-%d %H:%M:%S").to_string()
}

fn sentence(log: &Log, outage: &PastOutage) -> String {
    let [total, longest] = [outage.total, outage.longest].map(|it| rounded_ms(it.as_millis_f64()));
    let length = match (outage.count, outage.has_ended) {
        (1, true) => format!("it lasted {total}"),
        (1, false) => format!("it had lasted {total} when last seen"),
        (count, _) => format!(
            "{count} outages of this node lasted {total} in all and {longest} at most, the last at {}",
            time_of(log, outage.last_began)
        ),
    };
    let cause = match (outage.is_injected, outage.cause) {
        (true, _) => ", under an injected fault".to_owned(),
        (false, Some(cause)) => format!(", and the beats show that {}", cause.phrase()),
        (false, None) => String::new(),
    };
    format!("{} — {length}{cause}.", outage.summary)
}
