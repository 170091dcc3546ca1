//! Suspicions that events have told of and no incident has yet.
//!
//! The engine files an incident only once the node is back, so of a node that never returned,
//! or after a crash of the monitor, the events are all there is.

use std::collections::BTreeMap;

use qualm_common::model::cause::{Cause, Evidence, Incident};
use qualm_common::model::diagnosis::{Diagnosis, Finding};
use qualm_common::model::event::{Event, EventKind, State};
use qualm_common::model::id::Name;
use qualm_common::time::{Moment, Span};

use super::record::Checkpoint;

/// Times that went through milliseconds as floats agree to within this.
const SAME_MS: f64 = 0.01;

#[derive(Default)]
pub struct OpenIncidents {
    /// Each node's incidents, oldest first, with the number of nodes beating just before each.
    pending: BTreeMap<Name, Vec<(Incident, usize)>>,
    beating: usize,
}

/// Rounds the difference to a microsecond, which removes the error of subtracting floats.
fn between(from_ms: f64, to_ms: f64) -> f64 {
    Span::from_millis_f64(to_ms - from_ms).as_millis_f64()
}

fn incident_from(event: &Event, silence_ms: f64) -> Incident {
    Incident {
        monitor: None,
        unheard: Vec::new(),
        node: event.node().cloned(),
        time: event.time,
        t_ms: event.t_ms,
        heard_ms: between(silence_ms, event.t_ms),
        silence_ms,
        cause: Cause::Silent,
        down: event.kind() == EventKind::Down,
        injected: event.injected(),
        evidence: Evidence::default(),
        host: event.host().cloned(),
        finding: match event.diagnosis() {
            Some(_) => event.finding(),
            None => Finding::default(),
        },
    }
}

/// The services of a host that is down are part of its incident.
fn is_own_trouble(event: &Event) -> bool {
    matches!(event.kind(), EventKind::Suspect | EventKind::Down)
        && event.diagnosis() != Some(Diagnosis::HostDown)
}

impl OpenIncidents {
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Takes over the checkpoint's states, since the events that led to them are not there.
    pub fn open(&mut self, at: Moment, checkpoint: &Checkpoint) {
        let (nodes, services) = (checkpoint.roster.as_ref())
            .map_or((&[][..], &[][..]), |it| (&it.nodes[..], &it.services[..]));
        self.beating = nodes.iter().filter(|node| node.state.counts()).count();
        let now = (at, checkpoint.clock);
        for node in nodes {
            let event = Event::of_standing(now, &node.name, None, node.state, &node.finding);
            self.take_over(&event, node.silence);
        }
        for service in services {
            let host = &service.reported.host;
            if let Ok(name) = format!("{host}/{}", service.name).parse() {
                let event =
                    Event::of_standing(now, &name, Some(host), service.state, &service.finding);
                self.take_over(&event, service.lasted);
            }
        }
    }

    fn take_over(&mut self, event: &Event, silence: Span) {
        let Some(node) = event.node() else { return };
        let last = self.pending.get_mut(node).and_then(|all| all.last_mut());
        let open = last.filter(|(incident, _)| incident.cause == Cause::Silent);
        match (is_own_trouble(event), open) {
            (true, None) => {
                let incident = (incident_from(event, silence.as_millis_f64()), usize::MAX);
                self.pending.entry(node.clone()).or_default().push(incident);
            }
            (true, Some((open, _))) => open.down |= event.kind() == EventKind::Down,
            (false, Some((open, _))) => open.cause = Cause::Unknown,
            (false, None) => {}
        }
    }

    pub fn note(&mut self, event: &Event) {
        let Some(node) = event.node() else { return };
        let beating = self.beating;
        if let Some(state) = event.kind().state().filter(|_| event.host().is_none()) {
            let counted = event.from().is_some_and(State::counts);
            self.beating = (beating + usize::from(state.counts())).saturating_sub(counted.into());
        }
        let last = self.pending.get_mut(node).and_then(|all| all.last_mut());
        let open = last.filter(|(incident, _)| incident.cause == Cause::Silent);
        let follows_host = event.host().is_some()
            && (event.kind() == EventKind::Unknown
                || event.diagnosis() == Some(Diagnosis::HostDown));
        match (event.kind(), open, event.silence_ms()) {
            (_, Some((open, _)), _) if follows_host => {
                open.cause = Cause::Unknown;
                open.silence_ms = between(open.heard_ms, event.t_ms);
            }
            _ if follows_host => {}
            (EventKind::Diagnosis, Some((open, _)), _) => {
                open.finding = event.finding();
                open.injected = event.injected();
            }
            (EventKind::Down, Some((open, _)), Some(silence)) => {
                *open = incident_from(event, silence)
            }
            (EventKind::Suspect | EventKind::Down, None, Some(silence)) => {
                let incident = (incident_from(event, silence), beating);
                self.pending.entry(node.clone()).or_default().push(incident);
            }
            (
                EventKind::Up | EventKind::Conflict | EventKind::Left | EventKind::Forgotten,
                Some((open, _)),
                _,
            ) => {
                open.cause = event.cause().unwrap_or(Cause::Unknown);
                open.silence_ms = between(open.heard_ms, event.t_ms);
            }
            (EventKind::Restarted, Some((open, _)), _) => open.evidence.restarted = true,
            _ => {}
        }
    }

    /// Returns the incident, after any earlier ones of its node whose own records were lost.
    pub fn file(&mut self, filed: &Incident) -> impl Iterator<Item = (Incident, usize)> + use<> {
        let mut done = Vec::new();
        if let Some(node) = &filed.node
            && let Some(pending) = self.pending.get_mut(node)
        {
            let is_due =
                |(other, _): &mut (Incident, usize)| other.heard_ms < filed.heard_ms + SAME_MS;
            done.extend(pending.extract_if(.., is_due));
            if pending.is_empty() {
                self.pending.remove(node);
            }
        }
        let is_same = |(other, _): &mut (Incident, usize)| {
            other.cause == Cause::Silent || other.ended_ms() > filed.heard_ms + SAME_MS
        };
        let beating = done
            .pop_if(is_same)
            .map_or(self.beating, |(_, count)| count);
        done.into_iter().chain([(filed.clone(), beating)])
    }

    /// `unsettled` is what an engine made of the run's end. It has the evidence that events lack.
    pub fn close(
        mut self,
        end: Moment,
        unsettled: Vec<Incident>,
    ) -> impl Iterator<Item = (Incident, usize)> {
        let all = self.pending.values_mut().flatten();
        for (open, _) in all.filter(|(incident, _)| incident.cause == Cause::Silent) {
            open.silence_ms = between(open.heard_ms, end.as_millis_f64());
            open.evidence.gap_ms = open.silence_ms;
        }
        for judged in unsettled {
            let node = judged.node.as_ref();
            let pending = node.and_then(|node| self.pending.get_mut(node));
            let mut pending = pending.into_iter().flatten();
            if let Some((known, _)) =
                pending.find(|(known, _)| (known.heard_ms - judged.heard_ms).abs() < SAME_MS)
            {
                known.injected =
                    judged.injected || (known.injected && known.cause != Cause::Silent);
                if !judged.finding.is_empty() {
                    known.finding = judged.finding;
                }
                // An engine that started at a checkpoint cannot tell a restart from its own start.
                let restarted = known.evidence.restarted || known.cause == Cause::Restart;
                known.evidence = Evidence {
                    restarted,
                    ..judged.evidence
                };
                if judged.cause != Cause::Restart || restarted {
                    known.cause = judged.cause;
                }
            }
        }
        self.pending.into_values().flatten()
    }
}
