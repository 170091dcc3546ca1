//! Impact factors and thresholds as exact decimals, so that 0.1 + 0.2 meets 0.3.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, Sub};
use std::str::FromStr;

use crate::text::serde_as_text;

const DECIMALS: usize = 18;
const ONE: u128 = 10u128.pow(DECIMALS as u32);
/// Leaves room to add up a hundred million of them.
const LARGEST: u128 = 1_000_000_000_000;
const MILLION: u128 = 1_000_000;

/// An impact factor, or a sum of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Weight(u128);

impl Weight {
    pub const ZERO: Self = Self(0);

    /// Reads an impact factor, which must be positive.
    pub fn factor(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.starts_with('-') || text.parse::<Self>()? == Self::ZERO {
            return Err(format!("an impact factor must be positive, not {text:.40}"));
        }
        text.parse()
    }

    /// The decimal that `value` prints as.
    pub(crate) fn from_f64(value: f64) -> Self {
        value.to_string().parse().unwrap_or_default()
    }

    /// The nearest float. Dividing would round twice, and could turn 0.3 into 0.30000000000000004.
    pub fn as_f64(self) -> f64 {
        self.to_string().parse().unwrap_or_default()
    }
}

impl FromStr for Weight {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
        if !is_digits(whole) || !is_digits(fraction) || whole.len() + fraction.len() == 0 {
            return Err(format!("\"{text:.40}\" is not a number such as 2 or 0.5"));
        }
        let fraction = fraction.trim_end_matches('0');
        if fraction.len() > DECIMALS {
            return Err(format!(
                "{text:.40} is over the limit of {DECIMALS} decimal places"
            ));
        }
        match format!("{whole}{fraction:0<DECIMALS$}").parse() {
            Ok(units) if units <= LARGEST * ONE => Ok(Self(units)),
            _ => Err(format!("{text:.40} is over the limit of {LARGEST}")),
        }
    }
}

impl fmt::Display for Weight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0 / ONE, self.0 % ONE) {
            (whole, 0) => write!(f, "{whole}"),
            (whole, rest) => {
                let fraction = format!("{rest:0DECIMALS$}");
                write!(f, "{whole}.{}", fraction.trim_end_matches('0'))
            }
        }
    }
}

impl Add for Weight {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Weight {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Sum for Weight {
    fn sum<I: Iterator<Item = Self>>(weights: I) -> Self {
        weights.fold(Self::ZERO, Add::add)
    }
}

/// The least trust level at which a subset is trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threshold {
    Level(Weight),
    /// Millionths of the sum of every member's factor.
    Share(u32),
}

impl Threshold {
    /// A share of no members at all is never met: an empty rack is not a healthy one.
    pub fn needed(self, total: Weight) -> Weight {
        match self {
            Self::Level(level) => level,
            Self::Share(0) => Weight::ZERO,
            Self::Share(share) => {
                let (share, whole, rest) = (share.into(), total.0 / MILLION, total.0 % MILLION);
                let part = whole.saturating_mul(share) + (rest * share).div_ceil(MILLION);
                Weight(part.max(1))
            }
        }
    }

    pub(crate) fn shown(self, total: Weight) -> f64 {
        match self {
            Self::Share(_) if total == Weight::ZERO => 0.0,
            _ => self.needed(total).as_f64(),
        }
    }
}

/// A millionth, written as a percentage.
const SHARE_UNIT: u128 = ONE * 100 / MILLION;

impl FromStr for Threshold {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.starts_with('-') {
            return Err(format!("a threshold cannot be negative, as {text:.40} is"));
        }
        let Some(percent) = text.strip_suffix('%') else {
            return text.parse().map(Self::Level);
        };
        let Weight(units) = percent.parse()?;
        if units > 100 * ONE {
            Err(format!("a threshold of {text:.40} cannot be met"))
        } else if !units.is_multiple_of(SHARE_UNIT) {
            Err(format!("{text:.40} is over the limit of 4 decimal places"))
        } else {
            Ok(Self::Share((units / SHARE_UNIT) as u32))
        }
    }
}

impl fmt::Display for Threshold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Level(level) => level.fmt(f),
            Self::Share(share) => write!(f, "{}%", Weight(u128::from(share) * SHARE_UNIT)),
        }
    }
}

// Both are stored as text, which no reader rounds.
serde_as_text!(Weight);
serde_as_text!(Threshold);
