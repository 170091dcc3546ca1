//! Asks a hub's sources what happened while the hub was not running.

use std::collections::BTreeSet;
use std::sync::Weak;
use std::thread::sleep;
use std::time::{Duration, Instant};

use qualm_common::merge::{Account, OutageSubject, Past};
use qualm_common::text::some_of;
use qualm_common::time::Span;
use tracing::{debug, info, warn};

use super::upstreams::Upstreams;
use crate::base::clock::wall_clock;
use crate::recording::Absence;
use crate::serve::link::{AccountRequest, Query};

/// One monitor alone may blame a node for a broken path, so the others are given this long to answer.
const WAIT_FOR_ALL: Duration = Duration::from_secs(10);
/// A source that turns up within this time of the first answers still adds its account.
const WAIT_FOR_LATECOMERS: Duration = Duration::from_secs(3_600);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// An account costs its source a pass over the recording, so one that fails is asked ever less often.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// The account of an earlier run's absence reaches this far beyond it, to see its outages end.
const AFTERMATH: Span = Span::from_secs(60);
const WARNING_TOPIC: &str = "catching up";

/// `absences` has the latest first. It returns when it has done, or when the hub has gone.
pub fn catch_up(upstreams: &Weak<Upstreams>, absences: &[Absence]) {
    let mut told = vec![BTreeSet::new(); absences.len()];
    let mut answered = BTreeSet::new();
    let mut first_asked = None;
    let mut pause = FIRST_PAUSE;
    while let Some(upstreams) = upstreams.upgrade() {
        let responsive = upstreams.responsive();
        let mut rest = FIRST_PAUSE;
        if responsive
            .iter()
            .any(|source| !answered.contains(&source.name))
        {
            let waited = first_asked.get_or_insert_with(Instant::now).elapsed();
            let needed = if waited < WAIT_FOR_ALL {
                upstreams.count()
            } else {
                answered.len() + 1
            };
            if responsive.len() >= needed || waited >= WAIT_FOR_ALL {
                match fill_all(&upstreams, absences, needed, &mut told) {
                    Some(names) => answered.extend(names),
                    None => pause = (pause * 2).min(LONGEST_PAUSE),
                }
                rest = pause;
            }
        }
        let is_late = first_asked.is_some_and(|first| first.elapsed() > WAIT_FOR_LATECOMERS);
        if is_late && !answered.is_empty() {
            upstreams.shared.health.clear(WARNING_TOPIC);
            return;
        }
        drop(upstreams);
        sleep(rest);
    }
}

/// Gives the names of the sources that answered, or None if they were fewer than `needed`.
fn fill_all(
    upstreams: &Upstreams,
    absences: &[Absence],
    needed: usize,
    told: &mut [BTreeSet<OutageSubject>],
) -> Option<Vec<String>> {
    let mut names = Vec::new();
    for (index, (absence, told)) in absences.iter().zip(told).enumerate() {
        let is_latest = index == 0;
        let accounts = ask(upstreams, absence, is_latest);
        if accounts.len() < needed {
            return None;
        }
        names = accounts.iter().map(|(name, _)| name.clone()).collect();
        let shared = &upstreams.shared;
        let (settings, present) =
            shared.with(|merge, now| (merge.settings(), merge.standings(now)));
        let mut past = Past::merge(
            absence.time.clone(),
            &accounts,
            present.nodes,
            &settings.groups,
        );
        match absence.fill(&past, &settings) {
            Ok(()) if past.stretches.is_empty() => {}
            Ok(()) => info!(
                "filled the history from {} to {} from {}",
                absence.time.start,
                absence.time.end,
                some_of(&names, 5)
            ),
            Err(error) => warn!("{error:#}"),
        }
        if !is_latest {
            past.outages.drop_open();
        }
        past.outages.keep_untold(told);
        shared.with(|merge, _| merge.catch_up(past));
    }
    Some(names)
}

/// Gives the account of each source that answers, with its name.
fn ask(upstreams: &Upstreams, absence: &Absence, is_latest: bool) -> Vec<(String, Account)> {
    let now = wall_clock();
    let query = Query::Account(AccountRequest {
        since: absence.time.start,
        until: if is_latest {
            now
        } else {
            absence.time.end.after(AFTERMATH).min(now)
        },
        now,
    });
    let sources = upstreams.responsive();
    let health = &upstreams.shared.health;
    health.clear(WARNING_TOPIC);
    let mut accounts = Vec::new();
    for (source, answer) in sources.iter().zip(upstreams.ask_all(&sources, &query)) {
        match answer {
            Ok(account) => accounts.push((source.name.clone(), account)),
            Err(error) => {
                let name = &source.name;
                let warning = format!("{name} has not told what this hub was away for: {error:#}");
                debug!("{warning}");
                health.warn(WARNING_TOPIC, warning);
            }
        }
    }
    accounts
}
