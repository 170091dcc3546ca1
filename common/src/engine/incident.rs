//! Gathers the evidence around each suspicion, for `cause` to weigh.

use std::ops::Range;

use super::context::Context;
use super::node::Node;
use crate::model::cause::{Cause, Evidence, Incident};
use crate::model::message::{Beat, Pressure, Report};
use crate::time::{Moment, Span};

/// How long after a node returns its overtaken beats and its next report are awaited.
const SETTLING: Span = Span::from_secs(2);

#[derive(Clone)]
struct Settling {
    incident: Incident,
    missing: Range<u64>,
    settled: Moment,
}

#[derive(Clone, Default)]
pub struct Incidents {
    /// The guard's totals of stalled time and drops at the last beat.
    observer_before: (Span, u64),
    /// A new incarnation has opened a session since the last beat.
    restarted: bool,
    /// The present silence, if it is suspect.
    open: Option<Box<Incident>>,
    settling: Vec<Settling>,
    pub last_cause: Option<Cause>,
}

impl Incidents {
    pub fn next_settled(&self) -> Moment {
        self.settling
            .first()
            .map_or(Moment::NEVER, |first| first.settled)
    }

    pub fn note_restart(&mut self) {
        self.restarted = true;
    }

    pub fn note_overtaken(&mut self, counter: u64) {
        for settling in self
            .settling
            .iter_mut()
            .filter(|s| s.missing.contains(&counter))
        {
            settling.incident.evidence.overtaken += 1;
        }
    }

    pub fn note_report(&mut self, report: &Report) {
        for Settling { incident, .. } in &mut self.settling {
            let evidence = &mut incident.evidence;
            let longest = report
                .latency
                .iter()
                .map(|&(micros, _)| micros)
                .max()
                .unwrap_or(0);
            evidence.reported_stall_ms = evidence.reported_stall_ms.max(f64::from(longest) / 1e3);
            let (known, new) = (evidence.pressure, report.pressure);
            evidence.pressure = Pressure {
                cpu: known.cpu.max(new.cpu),
                memory: known.memory.max(new.memory),
                io: known.io.max(new.io),
                steal: known.steal.max(new.steal),
            };
        }
    }
}

fn weighed(incident: Incident) -> Incident {
    Incident {
        cause: incident.evidence.cause(),
        ..incident
    }
}

impl Node {
    pub fn open_incident(&mut self, cx: &Context, down: bool) {
        self.incidents.last_cause = Some(Cause::Silent);
        self.incidents.open = Some(Box::new(Incident {
            node: Some(self.name.clone()),
            time: cx.wall_time(),
            t_ms: cx.now.as_millis_f64(),
            heard_ms: self.heard.as_millis_f64(),
            silence_ms: 0.0,
            cause: Cause::Silent,
            down,
            injected: self.faults.touch(self.heard),
            evidence: Evidence::default(),
        }));
    }

    /// The open incident with all that is known of it now.
    fn incident_so_far(&self, cx: &Context) -> Option<Incident> {
        let mut incident = Incident::clone(self.incidents.open.as_ref()?);
        let (stalled_before, dropped_before) = self.incidents.observer_before;
        incident.silence_ms = cx.now.since(self.heard).as_millis_f64();
        incident.injected |= self.faults.touch(self.heard);
        incident.evidence = Evidence {
            interval_ms: self.interval.as_millis_f64(),
            gap_ms: incident.silence_ms,
            restarted: self.incidents.restarted,
            probes: self.probing.in_silence.0,
            answers: self.probing.in_silence.1,
            observer_stall_ms: (cx.guard.stalled - stalled_before).as_millis_f64(),
            observer_drops: cx.guard.dropped - dropped_before,
            ..incident.evidence
        };
        Some(incident)
    }

    /// Called for every beat that ends a gap. Gives the cause as it first appears, if it was suspect.
    pub fn close_incident(&mut self, cx: &Context, beat: &Beat, missing: u64) -> Option<Cause> {
        let incident = self.incident_so_far(cx);
        self.incidents.observer_before = (cx.guard.stalled, cx.guard.dropped);
        self.incidents.restarted = false;
        let mut incident = incident?;
        let evidence = &mut incident.evidence;
        evidence.returned = true;
        evidence.missing = missing;
        evidence.lateness_ms = beat.lateness.as_millis_f64();
        evidence.send_gap_ms = self
            .last_beat
            .map_or(0.0, |b| beat.sent.since(b.sent).as_millis_f64());
        let cause = Some(evidence.cause());
        (self.incidents.open, self.incidents.last_cause) = (None, cause);
        self.incidents.settling.push(Settling {
            incident,
            missing: beat.counter - missing..beat.counter,
            settled: cx.now + SETTLING,
        });
        cause
    }

    /// It said goodbye without another beat, so nothing tells why it had been silent.
    pub fn abandon_incident(&mut self, cx: &mut Context) {
        if let Some(incident) = self.incident_so_far(cx) {
            (self.incidents.open, self.incidents.last_cause) = (None, Some(Cause::Unknown));
            cx.file_incident(Incident {
                cause: Cause::Unknown,
                ..incident
            });
        }
    }

    pub fn settle_incidents(&mut self, cx: &mut Context, up_to: Moment) {
        let incidents = &mut self.incidents;
        for done in incidents.settling.extract_if(.., |s| s.settled <= up_to) {
            let incident = weighed(done.incident);
            if incidents.open.is_none() {
                incidents.last_cause = Some(incident.cause);
            }
            cx.file_incident(incident);
        }
    }

    pub fn unsettled_incidents(&self, cx: &Context) -> impl Iterator<Item = Incident> {
        let settling = self.incidents.settling.iter().map(|s| s.incident.clone());
        settling.chain(self.incident_so_far(cx)).map(weighed)
    }

    /// The node is about to be forgotten.
    pub fn file_everything(&mut self, cx: &mut Context) {
        self.settle_incidents(cx, Moment::NEVER);
        if let Some(incident) = self.incident_so_far(cx) {
            cx.file_incident(weighed(incident));
        }
        self.file_scorecards(cx);
    }
}
