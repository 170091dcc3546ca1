//! Names every documented Rust item of the release with its signature, so that a break fails to compile.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::SocketAddr;
use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use qualm_agent::{Agent, Builder};
use qualm_common::detector::{Bank, Detector, Sample, Spec, SpecError};
use qualm_common::lazy::{self, Selection, Stamp, Stamper, Watcher};
use qualm_common::time::{Moment, Span, SpanError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

macro_rules! implements {
    ($type:ty: $($bounds:tt)+) => {
        const _: fn() = {
            fn check<T: $($bounds)+>() {}
            check::<$type>
        };
    };
}

/// The traits that a type gets from its fields, and so can lose unnoticed.
trait Plain: Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static {}
impl<T: Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static> Plain for T {}

implements!(Moment: Plain + Copy + Default + Ord + Hash + Serialize + DeserializeOwned);
implements!(Moment: Add<Span, Output = Moment> + AddAssign<Span> + Sub<Span, Output = Moment>);
const _: [Moment; 2] = [Moment::ZERO, Moment::NEVER];
const _: fn(u64) -> Moment = Moment::from_micros;
const _: fn(Moment) -> u64 = Moment::as_micros;
const _: fn(Moment) -> f64 = Moment::as_millis_f64;
const _: fn(Moment, Moment) -> Span = Moment::since;

implements!(Span: Plain + Copy + Default + Ord + Hash + Serialize + DeserializeOwned);
implements!(Span: Add<Output = Span> + AddAssign + Sub<Output = Span>);
implements!(Span: Mul<u64, Output = Span> + Div<u64, Output = Span>);
implements!(Span: Display + FromStr<Err = SpanError> + From<Duration>);
implements!(Duration: From<Span>);
const _: [Span; 2] = [Span::ZERO, Span::MAX];
const _: fn(u64) -> Span = Span::from_micros;
const _: fn(u64) -> Span = Span::from_millis;
const _: fn(u64) -> Span = Span::from_secs;
const _: fn(f64) -> Span = Span::from_millis_f64;
const _: fn(Span) -> u64 = Span::as_micros;
const _: fn(Span) -> f64 = Span::as_millis_f64;
const _: fn(Span) -> f64 = Span::as_secs_f64;
const _: fn(Span) -> bool = Span::is_zero;
const _: fn(Span, f64) -> Span = Span::scaled;

implements!(SpanError: Plain + Clone + Eq + Error);
const _: fn(String) -> SpanError = SpanError::BareNumber;
const _: fn(String) -> SpanError = SpanError::Malformed;
const _: fn(String) -> SpanError = SpanError::TooLong;

implements!(Spec: Plain + Clone + PartialEq + Display + FromStr<Err = SpecError>);
implements!(Spec: Serialize + DeserializeOwned);
implements!(SpecError: Plain + Clone + Eq + Error);
const _: fn() -> Option<&'static str> = || Spec::names().next();
const _: fn(&Spec) -> &str = Spec::name;
const _: fn(&Spec) -> String = Spec::resolved;

implements!(Sample: Plain + Copy + Eq);
const _: fn(Span) -> Sample = Sample::new;
const _: fn(Sample) -> [Span; 4] = |s| [s.gap, s.silence, s.send_gap, s.lateness];
const _: fn(Sample) -> u32 = |sample| sample.slots;

implements!(Detector: Plain + Clone);
const _: fn(&Spec, Span) -> Detector = Detector::new;
const _: fn(&mut Detector, &Sample) = Detector::learn;
const _: fn(&mut Detector) = Detector::reanchor;
const _: fn(&mut Detector, Span) = Detector::round_trip;
const _: fn(&Detector) -> Span = Detector::timeout;
const _: fn(&Detector, Span) -> f64 = Detector::level;
const _: fn(&Detector, Span) -> f64 = Detector::suspicion;
const _: fn(&Detector) -> bool = Detector::is_pull;

implements!(Bank: Plain + Clone);
const _: fn(&[Spec], Span) -> Bank = Bank::new;
const _: fn(&mut Bank, &Sample) = Bank::learn;
const _: fn(&mut Bank) = Bank::reanchor;
const _: fn(&mut Bank, Span) = Bank::round_trip;
const _: fn(&Bank, usize) -> Span = Bank::timeout;
const _: fn(&Bank, usize, Span) -> f64 = Bank::level;
const _: fn(&Bank, usize, Span) -> f64 = Bank::suspicion;
const _: fn(&Bank, usize) -> bool = Bank::is_pull;

const _: fn(Span, u64, Span, Span) -> Span = lazy::gap;

implements!(Selection: Plain + Copy + Eq + Default);
const _: fn(Selection) -> (usize, u32) = |s| (s.max_size, s.per_interval);

type Split<'a> = Option<(Stamp, &'a [u8])>;
implements!(Stamp: Plain + Copy + Eq);
const _: [u8; 4] = [0; Stamp::SIZE];
const _: fn(Stamp) -> [u8; 4] = Stamp::to_bytes;
const _: fn([u8; 4]) -> Stamp = Stamp::from_bytes;
const _: fn(&[u8]) -> Split<'_> = Stamp::split;

implements!(Stamper: Plain + Clone);
const _: fn(Span) -> Stamper = Stamper::new;
const _: fn(Span, Selection) -> Stamper = Stamper::with_selection;
const _: fn(&mut Stamper, Moment, usize) -> Option<Stamp> = Stamper::message;
const _: fn(&Stamper) -> Moment = Stamper::beat_due;
const _: fn(&mut Stamper, Moment) -> Option<Stamp> = Stamper::beat;

implements!(Watcher: Plain + Clone);
const _: fn(&Spec, Span) -> Watcher = Watcher::new;
const _: fn(&mut Watcher, Moment, Stamp) -> Option<Sample> = Watcher::hear;
const _: fn(&mut Watcher, Span) = Watcher::round_trip;
const _: fn(&Watcher) -> Moment = Watcher::deadline;
const _: fn(&Watcher, Moment) -> bool = Watcher::suspects;
const _: fn(&Watcher, Moment) -> f64 = Watcher::suspicion;

implements!(Builder: Debug + Clone + Send + Sync + Unpin + 'static);
const _: fn(Builder, usize) -> Builder = Builder::fanout;
const _: fn(Builder, Duration) -> Builder = Builder::interval;
const _: fn(Builder, bool) -> Builder = Builder::insecure;
const _: fn(Builder, bool) -> Builder = Builder::allow_faults;
const _: fn(Builder, bool) -> Builder = Builder::realtime;
const _: fn(Builder, bool) -> Builder = Builder::lifeline;
const _: fn(Builder, bool) -> Builder = Builder::mesh;
const _: fn(Builder, SocketAddr) -> Builder = Builder::mesh_listen;
const _: fn(Builder, Selection) -> Builder = Builder::selection;
const _: fn(Builder) -> Result<Agent, qualm_agent::Error> = Builder::start;

/// A generic caller fails to compile if a bound is tightened, which no concrete type would show.
fn generic_methods<A, B, P, L>()
where
    A: Into<String>,
    B: Into<String>,
    P: Into<PathBuf>,
    L: Fn(&str) + Send + Sync + 'static,
{
    let _: fn(A) -> Builder = Builder::new;
    let _: fn(Builder, A) -> Builder = Builder::monitor;
    let _: fn(Builder, A, B) -> Builder = Builder::label;
    let _: fn(Builder, P) -> Builder = Builder::key_file;
    let _: fn(Builder, L) -> Builder = Builder::log;
}
const _: fn() = generic_methods::<&str, String, &Path, fn(&str)>;

implements!(Agent: Debug + Send + Sync + Unpin + 'static);
implements!(qualm_agent::Error: Plain + Error);
const _: fn(&Agent, &[u8]) -> bool = Agent::send;
type Health<'a> = Result<(), &'a str>;
const _: fn(&Agent, &str, Health<'_>) -> Result<(), qualm_agent::Error> = Agent::report_health;

// These calls are evaluated by the compiler, so they hold the functions to being `const`.
const _: () = {
    assert!(Moment::from_micros(7).as_micros() == 7);
    assert!(Moment::ZERO.since(Moment::NEVER).is_zero());
    assert!(Span::from_secs(1).as_micros() == Span::from_millis(1_000).as_micros());
    assert!(Sample::new(Span::from_micros(7)).gap.as_micros() == 7);
    assert!(std::mem::needs_drop::<Agent>());
};

#[test]
fn the_public_types_are_serialised_as_they_were() {
    let spec: Spec = "phi:threshold=4".parse().unwrap();
    let values = (Moment::from_micros(7), Span::from_millis(1_500), spec);
    let released = json!([7, "1.5s", "phi:threshold=4"]);
    assert_eq!(json!(values), released);
    assert_eq!(serde_json::from_value(released).ok(), Some(values));
}
