//! Points in time and lengths of time, both in microseconds.

use std::fmt;
use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Microseconds on one process's monotonic clock, so that an NTP step cannot fake a crash.
///
/// Arithmetic saturates.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Moment(u64);

impl Moment {
    /// Where the clock started.
    pub const ZERO: Self = Self(0);
    /// Later than any deadline.
    pub const NEVER: Self = Self(u64::MAX);

    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub const fn as_micros(self) -> u64 {
        self.0
    }

    pub fn as_millis_f64(self) -> f64 {
        self.0 as f64 / 1e3
    }

    /// Zero if `earlier` is in fact later.
    pub const fn since(self, earlier: Self) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }
}

/// Microseconds. Unlike a [`Moment`], it means the same on every host.
///
/// Text formats write it as `250us`, `100ms`, `1.5s` or `1h30m`. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(u64);

const UNITS: [(&str, u64); 6] = [
    ("d", 86_400_000_000),
    ("h", 3_600_000_000),
    ("m", 60_000_000),
    ("s", 1_000_000),
    ("ms", 1_000),
    ("us", 1),
];

/// This is for serde's `skip_serializing_if`, which passes a reference.
pub fn is_zero(span: &Span) -> bool {
    span.is_zero()
}

impl Span {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self(u64::MAX);
    /// The longest that text may give: a century.
    const LONGEST_WRITTEN: f64 = 36_500.0 * 86_400e6;

    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub const fn from_millis(millis: u64) -> Self {
        Self(millis.saturating_mul(1_000))
    }

    pub const fn from_secs(secs: u64) -> Self {
        Self(secs.saturating_mul(1_000_000))
    }

    /// Rounds to the microsecond. Negative values and NaN give zero.
    pub fn from_millis_f64(millis: f64) -> Self {
        Self((millis * 1e3 + 0.5) as u64)
    }

    pub const fn as_micros(self) -> u64 {
        self.0
    }

    pub fn as_millis_f64(self) -> f64 {
        self.0 as f64 / 1e3
    }

    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub const fn is_zero(self) -> bool {
        self.0 == 0
    }

    /// Rounds to the microsecond. A negative factor or NaN gives zero.
    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor + 0.5) as u64)
    }
}

macro_rules! add_and_subtract_spans {
    ($name:ident) => {
        impl Add<Span> for $name {
            type Output = $name;
            fn add(self, span: Span) -> $name {
                $name(self.0.saturating_add(span.0))
            }
        }

        impl AddAssign<Span> for $name {
            fn add_assign(&mut self, span: Span) {
                *self = *self + span;
            }
        }

        impl Sub<Span> for $name {
            type Output = $name;
            fn sub(self, span: Span) -> $name {
                $name(self.0.saturating_sub(span.0))
            }
        }
    };
}
add_and_subtract_spans!(Moment);
add_and_subtract_spans!(Span);

impl Mul<u64> for Span {
    type Output = Span;
    fn mul(self, factor: u64) -> Span {
        Span(self.0.saturating_mul(factor))
    }
}

/// Dividing by zero gives zero.
impl Div<u64> for Span {
    type Output = Span;
    fn div(self, parts: u64) -> Span {
        Span(self.0.checked_div(parts).unwrap_or(0))
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(u64::try_from(duration.as_micros()).unwrap_or(u64::MAX))
    }
}

impl From<Span> for Duration {
    fn from(span: Span) -> Self {
        Duration::from_micros(span.0)
    }
}

/// Exact, so that it parses back to the same value.
impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fits = |&&(_, size): &&(&str, u64)| {
            self.0 >= size && (size <= 1_000_000 || self.0.is_multiple_of(size))
        };
        let &(unit, size) = UNITS.iter().find(fits).unwrap_or(&("ms", 1_000));
        let (whole, rest) = (self.0 / size, self.0 % size);
        if rest == 0 {
            return f.pad(&format!("{whole}{unit}"));
        }
        let decimals = format!("{rest:0width$}", width = size.ilog10() as usize);
        f.pad(&format!("{whole}.{}{unit}", decimals.trim_end_matches('0')))
    }
}

/// Why text is not a [`Span`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SpanError {
    #[error("{0} is a bare number, and a duration needs a unit: write {0}ms or {0}s")]
    BareNumber(String),
    #[error(
        "{0:?} is not a duration: write a number and one of ns, us, ms, s, m, h, d, as in 1.5s"
    )]
    Malformed(String),
    #[error("{0:?} is over the limit of 36500d")]
    TooLong(String),
}

fn micros_in(unit: &str) -> Option<f64> {
    let short = match unit {
        "ns" => return Some(1e-3),
        "µs" | "μs" => "us",
        "sec" | "secs" | "second" | "seconds" => "s",
        "min" | "mins" | "minute" | "minutes" => "m",
        "hr" | "hour" | "hours" => "h",
        "day" | "days" => "d",
        other => other,
    };
    let found = UNITS.iter().find(|(name, _)| *name == short);
    found.map(|&(_, size)| size as f64)
}

impl FromStr for Span {
    type Err = SpanError;

    fn from_str(text: &str) -> Result<Self, SpanError> {
        let text = text.trim();
        let malformed = || SpanError::Malformed(text.chars().take(40).collect());
        let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
        if text.is_empty() || text.len() > 64 {
            return Err(malformed());
        }
        if text.chars().all(is_numeric) && text.parse::<f64>().is_ok() {
            return Err(SpanError::BareNumber(text.to_owned()));
        }
        let lower = text.to_lowercase();
        let (mut rest, mut micros) = (lower.as_str(), 0.0);
        while !rest.is_empty() {
            let (number, after) =
                rest.split_at(rest.find(|c| !is_numeric(c)).ok_or_else(malformed)?);
            let (unit, after) = after.split_at(after.find(is_numeric).unwrap_or(after.len()));
            let number: f64 = number.parse().map_err(|_| malformed())?;
            micros += number * micros_in(unit.trim()).ok_or_else(malformed)?;
            rest = after;
        }
        if micros > Self::LONGEST_WRITTEN {
            return Err(SpanError::TooLong(text.to_owned()));
        }
        Ok(Self((micros + 0.5) as u64))
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_u64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            deserializer.deserialize_any(SpanText)
        } else {
            u64::deserialize(deserializer).map(Self)
        }
    }
}

/// Takes numbers too, only to say that they lack a unit.
struct SpanText;

impl de::Visitor<'_> for SpanText {
    type Value = Span;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a duration such as \"100ms\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Span, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Span, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Span, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Span, E> {
        self.visit_str(&number.to_string())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn reads_every_unit() {
        for (text, micros) in [
            ("900ns", 1),
            ("250us", 250),
            ("100 MS", 100_000),
            ("1.5s", 1_500_000),
            ("1h 30min", 5_400_000_000),
            ("30d", 2_592_000_000_000),
        ] {
            assert_eq!(text.parse(), Ok(Span(micros)), "{text}");
        }
    }

    #[test]
    fn says_what_is_wrong() {
        let error = |text: &str| text.parse::<Span>().unwrap_err().to_string();
        assert!(error("100").contains("needs a unit"));
        assert!(error("99999d").contains("limit"));
        for text in ["", "-1s", "1x", "s", "1s5", "1..2s", "NaN"] {
            assert!(error(text).contains("not a duration"), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn written_spans_read_back(digits in 0..10_000_000u64, zeros in 0..8u32) {
            let span = Span(digits * 10u64.pow(zeros));
            prop_assert_eq!(span.to_string().parse(), Ok(span));
        }
    }
}
