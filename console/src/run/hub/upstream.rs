//! A source's figures, fetched when someone looks, and never waited for long.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use qualm_common::merge::Figures;
use qualm_common::model::view::{Depth, Status};

use super::shared::SharedMerge;
use crate::base::sync::lock;
use crate::serve::link::{Query, Remote, ask};

const FRESH_FOR: Duration = Duration::from_millis(150);
/// Figures that were costly stay fresh for this many times their cost, to spare a large monitor.
const REST: u32 = 4;
const LONGEST_FRESH: Duration = Duration::from_secs(3);

pub struct Upstream {
    pub name: String,
    pub remote: Arc<dyn Remote>,
    cache: Mutex<Cache>,
    fetched: Condvar,
}

#[derive(Default)]
struct Cache {
    figures: Option<Figures>,
    /// None before the first try.
    fresh: Option<(Instant, Depth)>,
    fetching: bool,
    /// Figures that were asked for before this are not fresh.
    expired: Option<Instant>,
    failure: Option<String>,
}

impl Cache {
    fn suits(&self, depth: Depth, asked: Instant) -> bool {
        let suits = |(until, held)| asked < until && (held == Depth::Full || held == depth);
        self.fresh.is_some_and(suits)
    }
}

impl Upstream {
    pub fn new(name: &str, remote: Arc<dyn Remote>) -> Self {
        Self {
            name: name.to_owned(),
            remote,
            cache: Mutex::default(),
            fetched: Condvar::new(),
        }
    }

    /// Gives the latest, however old they are.
    pub fn figures(&self) -> Option<Figures> {
        lock(&self.cache).figures.clone()
    }

    pub fn expire(&self) {
        let mut cache = lock(&self.cache);
        (cache.fresh, cache.expired) = (None, Some(Instant::now()));
    }

    pub fn warning(&self) -> Option<String> {
        let failure = lock(&self.cache).failure.clone()?;
        Some(format!("the figures of {} are old: {failure}", self.name))
    }

    /// True while there is a fetch to wait for.
    fn fetch_unless_fresh(
        self: &Arc<Self>,
        shared: &Arc<SharedMerge>,
        depth: Depth,
        asked: Instant,
    ) -> bool {
        let mut cache = lock(&self.cache);
        if cache.suits(depth, asked) {
            return false;
        }
        if !cache.fetching {
            let (upstream, shared) = (Arc::clone(self), Arc::clone(shared));
            let fetcher = std::thread::Builder::new().name("figures".to_owned());
            cache.fetching = fetcher
                .spawn(move || upstream.refresh(&shared, depth))
                .is_ok();
        }
        cache.fetching
    }

    fn refresh(&self, shared: &SharedMerge, depth: Depth) {
        let began = Instant::now();
        let figures = self.fetch(shared, depth);
        let fresh_for = (began.elapsed() * REST).clamp(FRESH_FOR, LONGEST_FRESH);
        let mut cache = lock(&self.cache);
        cache.failure = figures.as_ref().err().map(|error| format!("{error:#}"));
        cache.figures = figures.ok().or(cache.figures.take());
        let is_current = cache.expired.is_none_or(|expired| expired <= began);
        cache.fresh = is_current.then(|| (Instant::now() + fresh_for, depth));
        cache.fetching = false;
        self.fetched.notify_all();
    }

    fn fetch(&self, shared: &SharedMerge, depth: Depth) -> Result<Figures> {
        let (brief, asked_ms) = (depth == Depth::Brief, shared.now().as_millis_f64());
        let mut status: Status = ask(&*self.remote, &Query::Status { brief })?;
        status.nodes.sort_by(|a, b| a.name.cmp(&b.name));
        let pinged = Instant::now();
        self.remote.ask(&Query::Ping)?;
        let one_way_ms = pinged.elapsed().as_secs_f64() * 1e3 / 2.0;
        let one_way_ms = (self.figures()).map_or(one_way_ms, |old| old.one_way_ms.min(one_way_ms));
        Ok(Figures {
            source: self.name.clone(),
            shift_ms: asked_ms + one_way_ms - status.t_ms,
            status: Arc::new(status),
            one_way_ms,
        })
    }
}

/// Fetches from all of them at once, and gives up waiting after `timeout`.
pub fn freshen(
    shared: &Arc<SharedMerge>,
    upstreams: &[Arc<Upstream>],
    depth: Depth,
    timeout: Duration,
) {
    let asked = Instant::now();
    for upstream in upstreams {
        upstream.fetch_unless_fresh(shared, depth, asked);
    }
    for upstream in upstreams {
        // A fetch that was already under way may have been for less depth, and need another.
        while let Some(left) = timeout.checked_sub(asked.elapsed())
            && upstream.fetch_unless_fresh(shared, depth, asked)
        {
            let cache = lock(&upstream.cache);
            let waited = upstream
                .fetched
                .wait_timeout_while(cache, left, |c| c.fetching);
            drop(waited.unwrap_or_else(PoisonError::into_inner));
        }
    }
}
