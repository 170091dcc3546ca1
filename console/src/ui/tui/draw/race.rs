//! How soon the verdict and each detector noticed the latest failure on screen, and how often they erred.

use std::ops::Range;

use qualm_common::model::diagnosis::Diagnosis;
use qualm_common::model::view::{Curve, DownMark, FaultMark};

use super::visible::VisibleCurves;

pub fn overlap(a: &Range<f64>, b: &Range<f64>) -> bool {
    a.start < b.end && b.start < a.end
}

fn time_of(down: &DownMark) -> Range<f64> {
    down.began_ms..down.ended_ms
}

/// Gives the times in which a detector suspected. One that goes on has no end.
fn suspicions(visible: &VisibleCurves, curve: &Curve) -> Vec<Range<f64>> {
    let curves = visible.curves();
    let value = |values: &[f32], point: usize| f64::from(values.get(point).copied().unwrap_or(0.0));
    let points: Vec<_> = visible.between(visible.start_ms, visible.end_ms).collect();
    let suspects = |point: &usize| value(&curve.suspicion, *point) >= 1.0;
    let runs = points.chunk_by(|a, b| suspects(a) == suspects(b));
    let span = |run: &[usize]| {
        let (first, last) = (run[0], run[run.len() - 1]);
        // It began when the silence passed its timeout, which is some way into the step.
        let overdue = value(&curves.gaps_ms, first) - value(&curve.timeout_ms, first);
        let began = visible.time_of(first) - overdue.max(0.0).min(curves.step_ms);
        let goes_on = points.last() == Some(&last);
        began..if goes_on {
            f64::INFINITY
        } else {
            visible.time_of(last)
        }
    };
    runs.filter(|run| suspects(&run[0])).map(span).collect()
}

/// What there was to notice.
#[derive(Clone, Copy)]
enum RaceCause<'a> {
    Injected(&'a FaultMark),
    /// With no fault injected, a host's `down` is taken for the truth.
    Silence(&'a DownMark),
}

#[derive(Clone, Copy)]
pub enum Detection {
    /// There was nothing that it could have noticed.
    NotInRace,
    NotYet,
    Missed,
    After {
        ms: f64,
    },
}

/// How the verdict or one detector did.
pub struct LaneResult {
    /// The times in which the verdict was `down`, or the detector suspected.
    pub alarms: Vec<Range<f64>>,
    pub detection: Detection,
    pub false_alarms: usize,
}

pub struct Race {
    /// Says from when the times to notice are counted.
    pub title: String,
    pub verdict: LaneResult,
    pub detectors: Vec<LaneResult>,
}

impl Race {
    pub fn of(visible: &VisibleCurves, downs: &[DownMark]) -> Self {
        let (curves, now_ms) = (visible.curves(), visible.end_ms);
        let during = |mark: &FaultMark| {
            let ended_ms = mark.ended_ms.unwrap_or(f64::INFINITY);
            mark.began_ms..ended_ms + curves.step_ms
        };
        let (silencing, harmless): (Vec<_>, Vec<_>) =
            visible.marks().partition(|mark| mark.kind.silences());
        let is_during = |marks: &[&FaultMark], down: &DownMark| {
            let mut times = marks.iter().map(|mark| during(mark));
            times.any(|time| overlap(&time, &time_of(down)))
        };
        // Delay, jitter and loss can cause a false `down`, but cannot make a process exit.
        let is_true = |down: &&DownMark| {
            down.is_of_a_service
                || down.finding.diagnosis == Some(Diagnosis::Exited)
                || !is_during(&harmless, down)
        };
        let mut true_downs = downs.iter().filter(is_true);
        let mut truths: Vec<_> = silencing.iter().map(|mark| during(mark)).collect();
        let silence_of = |down: &DownMark| down.heard_ms..down.ended_ms;
        truths.extend(true_downs.clone().map(silence_of));

        let by_start = |a: &&&FaultMark, b: &&&FaultMark| a.began_ms.total_cmp(&b.began_ms);
        let fault = silencing.iter().max_by(by_start).copied();
        let later_down = true_downs.next_back().filter(|down| {
            fault.is_none_or(|mark| down.began_ms > mark.began_ms && !is_during(&[mark], down))
        });
        let failure = match later_down {
            Some(down) => (!down.is_of_a_service).then_some(RaceCause::Silence(down)),
            None => fault.map(RaceCause::Injected),
        };
        let has_ended = match failure {
            Some(RaceCause::Injected(mark)) => mark.ended_ms.is_some_and(|at| at <= now_ms),
            Some(RaceCause::Silence(down)) => down.ended_ms <= now_ms,
            None => false,
        };
        let notice = |after_ms: Option<f64>| match after_ms {
            Some(ms) => Detection::After { ms },
            None if has_ended => Detection::Missed,
            None => Detection::NotYet,
        };
        let result = |alarms: Vec<Range<f64>>, detection| {
            let is_false = |alarm: &&Range<f64>| {
                alarm.end.is_finite() && !truths.iter().any(|truth| overlap(alarm, truth))
            };
            LaneResult {
                false_alarms: alarms.iter().filter(is_false).count(),
                alarms,
                detection,
            }
        };

        let verdict = match failure {
            Some(RaceCause::Injected(mark)) => {
                let down = downs.iter().find(|down| is_during(&[mark], down));
                notice(down.map(|down| (down.began_ms - mark.began_ms).max(0.0)))
            }
            Some(RaceCause::Silence(down)) if down.heard_ms < down.began_ms => {
                notice(Some(down.began_ms - down.heard_ms))
            }
            _ => Detection::NotInRace,
        };
        let detector = |(index, curve): (usize, &Curve)| {
            let alarms = suspicions(visible, curve);
            let noticed = match failure {
                Some(RaceCause::Injected(mark)) => match mark.noticed_ms.get(index) {
                    Some(after) => notice(after.filter(|ms| mark.began_ms + ms <= now_ms)),
                    None => Detection::NotInRace,
                },
                Some(RaceCause::Silence(down)) => {
                    let mut alarms = alarms.iter();
                    let first = alarms.rfind(|alarm| overlap(alarm, &silence_of(down)));
                    notice(first.and_then(|alarm| {
                        let point = visible.between(alarm.start, alarm.start + 1.0).start;
                        curve.timeout_ms.get(point).copied().map(f64::from)
                    }))
                }
                None => Detection::NotInRace,
            };
            result(alarms, noticed)
        };
        Self {
            title: match failure {
                Some(RaceCause::Injected(mark)) => {
                    let kind = mark.kind.name().to_uppercase();
                    format!("AFTER {}", kind.replace("PARTITION", "CUT"))
                }
                Some(RaceCause::Silence(_)) => "OF SILENCE".to_owned(),
                None => "NOTICED".to_owned(),
            },
            verdict: result(downs.iter().map(time_of).collect(), verdict),
            detectors: curves.detectors.iter().enumerate().map(detector).collect(),
        }
    }

    /// The shortest time that any of them took to notice.
    pub fn first_ms(&self) -> f64 {
        let all = self.detectors.iter().chain([&self.verdict]);
        all.fold(f64::INFINITY, |first, result| match result.detection {
            Detection::After { ms } => first.min(ms),
            _ => first,
        })
    }
}
