//! What a hub shows: its own verdicts, with its sources' figures.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use qualm_common::merge::{About, Figures, add_figures, merge_reviews};
use qualm_common::model::history::Page;
use qualm_common::model::id::Name;
use qualm_common::model::input::{Command, Vote};
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{Depth, FleetDetail, NodeDetail, Review, Status};
use qualm_common::time::Span;
use serde::de::DeserializeOwned;

use super::upstream::{Upstream, freshen};
use super::{CommandStep, Hub, HubCommand};
use crate::base::health::Health;
use crate::base::journal::Journal;
use crate::base::observer::{Excerpt, Observer};
use crate::base::sync::lock;
use crate::recording::HistoryRecorder;
use crate::run::real;
use crate::serve::link::Query;

/// After this a status goes out with older figures. Its states are always current.
const WAIT_FOR_FIGURES: Duration = Duration::from_secs(1);

impl Hub {
    /// The answers of those that gave one, each with its figures.
    fn survey<T: DeserializeOwned>(&self, query: &Query) -> Vec<(T, Figures)> {
        let upstreams = self.upstreams.responsive();
        let answers = self
            .upstreams
            .ask_all(&upstreams, query)
            .into_iter()
            .zip(&upstreams);
        let answers = answers.filter_map(|(answer, up)| Some((answer.ok()?, self.figures(up)?)));
        answers.collect()
    }

    fn figures(&self, upstream: &Arc<Upstream>) -> Option<Figures> {
        let only = std::slice::from_ref(upstream);
        freshen(&self.shared, only, Depth::Brief, WAIT_FOR_FIGURES);
        upstream.figures()
    }

    /// Gives the node's row, after its host's if it is a service.
    fn status_of(&self, node: &Name) -> Status {
        let figures = self.upstreams.figures();
        let mut status = self.with_merge(|merge, now| merge.outline_of(now, node, &figures));
        add_figures(&mut status, &figures, Depth::Brief);
        status
    }

    /// Gives the sources that have the node: that one first, or else the one with the best view.
    fn holders(&self, node: &Name, first: Option<&str>) -> Vec<Arc<Upstream>> {
        let holders = self.with_merge(|merge, _| merge.holders(node));
        let mut holders = self.upstreams.get(&holders.unwrap_or_default());
        let best = self
            .status_of(node)
            .nodes
            .pop()
            .and_then(|it| it.figures_from);
        holders.sort_by_key(|it| [first, best.as_deref()].map(|name| name != Some(&it.name)));
        holders
    }

    /// Puts a source's detail on the hub's clock, under the hub's own verdict.
    fn adapt(&self, mut detail: NodeDetail, upstream: &Arc<Upstream>) -> NodeDetail {
        detail.shift(self.figures(upstream).map_or(0.0, |it| it.shift_ms));
        let name = &detail.status.name;
        let host = detail.status.host.as_ref().unwrap_or(name);
        detail.mesh = self.with_merge(|merge, _| merge.paths_of(host));
        if let Some(mut status) = self.status_of(name).nodes.pop() {
            status.detectors = detail.status.detectors;
            detail.status = status;
        }
        detail
    }

    /// `complete` adds the sources' figures to the hub's own outline.
    fn status_with(
        &self,
        depth: Depth,
        complete: impl FnOnce(&mut Status, &[Figures]),
    ) -> Arc<Status> {
        let deep = self.with_merge(|merge, _| merge.needs_detectors());
        let (upstreams, fetched) = (
            self.upstreams.responsive(),
            if deep { Depth::Full } else { depth },
        );
        freshen(&self.shared, &upstreams, fetched, WAIT_FOR_FIGURES);
        let figures = self.upstreams.figures();
        let mut status = self.with_merge(|merge, now| merge.outline(now, &figures));
        complete(&mut status, &figures);
        let warnings = upstreams.iter().filter_map(|upstream| upstream.warning());
        status.monitor.warnings.extend(warnings);
        self.shared.health.add_to(&mut status);
        // A console on one hub shows that hub's monitors, for as long as it hears the hub.
        if let ([link], [hub]) = (&status.sources[..], &figures[..])
            && link.voting
            && !hub.status.sources.is_empty()
            && self.with_merge(|merge, _| merge.mirrors())
        {
            status.sources.clone_from(&hub.status.sources);
        }
        Arc::new(status)
    }
}

impl Observer for Hub {
    fn status(&self, depth: Depth) -> Result<Arc<Status>> {
        Ok(self.status_with(depth, |status, figures| add_figures(status, figures, depth)))
    }

    fn status_for_metrics(&self, depth: Depth) -> Result<Arc<Status>> {
        // Scrapes take turns, so that none counts from figures that are newer than its own.
        let mut counters = lock(&self.counters);
        Ok(self.status_with(depth, |status, figures| {
            let outline = status.clone();
            add_figures(status, figures, depth);
            counters.carry_on(&outline, figures, status);
        }))
    }

    fn detail(&self, node: &Name, window: Span) -> Result<Option<NodeDetail>> {
        let name = node.clone();
        let query = Query::Node { name, window };
        for upstream in self.holders(node, None) {
            if let Ok(Some(detail)) = self.upstreams.ask(&upstream, &query) {
                return Ok(Some(self.adapt(detail, &upstream)));
            }
        }
        let mut outline = self.with_merge(|merge, now| merge.outline_of(now, node, &[]));
        Ok(outline.nodes.pop().map(NodeDetail::bare))
    }

    fn fleet(&self) -> Result<FleetDetail> {
        let mut all = FleetDetail::default();
        for (fleet, _) in self.survey::<FleetDetail>(&Query::Fleet) {
            all.sched.merge(&fleet.sched);
            all.gaps.merge(&fleet.gaps);
            all.round_trips.merge(&fleet.round_trips);
            all.checks.merge(&fleet.checks);
        }
        Ok(all)
    }

    fn review(&self) -> Result<Review> {
        let merged = merge_reviews(self.survey(&Query::Review));
        Ok(self.with_merge(|merge, now| merge.review(now, merged)))
    }

    fn recording(&self) -> Result<Option<PathBuf>> {
        if let Some(download) = self.download.get() {
            return download.fetch().map(Some);
        }
        let flush = self.shared.with_history(HistoryRecorder::flush);
        flush.map_or(Ok(None), |flush| flush.wait())
    }

    fn why_read_only(&self) -> Option<String> {
        self.read_only.get().cloned()
    }

    fn fetched_bytes(&self) -> Option<u64> {
        self.download.get()?.fetched_bytes()
    }

    fn forward(&self, excerpt: &Excerpt) -> Option<Result<Vec<u8>>> {
        let query = Query::Excerpt(excerpt.clone());
        let mut answer = Err(anyhow!("no monitor of {} is within reach", excerpt.node));
        for upstream in self.holders(&excerpt.node, excerpt.monitor.as_deref()) {
            answer = answer.or_else(|_| upstream.remote.ask(&query));
        }
        Some(answer)
    }

    fn record_page(&self, page: Page) {
        self.shared.with_history(|history| history.page(page));
    }

    fn command(&self, command: Command, origin: &str) -> Result<String> {
        if let Command::InjectReal(request) = &command {
            return real::inject(self, request, true, origin);
        }
        let query = Query::Command {
            command: command.clone(),
            origin: origin.to_owned(),
        };
        let (mut run, mut step) =
            self.with_merge(|merge, now| HubCommand::start(merge, now, command, origin));
        loop {
            let answers = match step {
                CommandStep::Ask(sources) => self.upstreams.command_all(&sources, &query),
                CommandStep::Finished(outcome) => {
                    // The next real fault is judged by the faults that the figures show.
                    self.upstreams
                        .responsive()
                        .iter()
                        .for_each(|it| it.expire());
                    return outcome.into();
                }
            };
            step = self.with_merge(|merge, now| run.resume(merge, now, answers));
        }
    }

    fn journal(&self) -> &Journal {
        &self.shared.journal
    }

    fn health(&self) -> &Health {
        &self.shared.health
    }

    fn votes(&self) -> Result<(u64, Vec<Vote>)> {
        Ok(self.with_merge(|merge, now| (self.shared.journal.end(), merge.votes(now))))
    }

    fn about(&self) -> Result<About> {
        Ok(self.with_merge(|merge, _| merge.about()))
    }

    fn read_config_again(&self) -> Result<()> {
        self.reloader
            .get()
            .context("there is no config to reload")?(self)
    }

    fn settings(&self) -> Result<Arc<Settings>> {
        Ok(Arc::new(self.with_merge(|merge, _| merge.settings())))
    }
}
