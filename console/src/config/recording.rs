//! The config's `[recording]` table.

use std::str::FromStr;

use serde::Deserialize;

use super::value::Scalar;

const MIN_BUDGET_BYTES: f64 = 16_384.0;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RecordingConfig {
    /// The most disk that the rolling recording may take. More keeps a longer history.
    pub budget: Budget,
}

impl Default for RecordingConfig {
    fn default() -> Self {
        Self {
            budget: Budget(1 << 30),
        }
    }
}

/// A number of bytes, written as `500MB` or `2GiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Scalar")]
pub struct Budget(pub u64);

impl FromStr for Budget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed = || format!("{text:?} is not a size such as \"500MB\" or \"2GiB\"");
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let number: f64 = number.trim().parse().map_err(|_| malformed())?;
        let unit = unit.trim().to_lowercase();
        let prefix = unit.strip_suffix('b').unwrap_or(&unit);
        let (prefix, base) = prefix
            .strip_suffix('i')
            .map_or((prefix, 1_000_f64), |binary| (binary, 1_024.0));
        let power = ["", "k", "m", "g", "t"].iter().position(|&p| p == prefix);
        let bytes = number * base.powi(power.ok_or_else(malformed)? as i32);
        if bytes < MIN_BUDGET_BYTES {
            return Err(format!("a budget of {text} is under the least, 16KiB"));
        }
        Ok(Self(bytes as u64))
    }
}

impl TryFrom<Scalar> for Budget {
    type Error = String;

    fn try_from(Scalar(text): Scalar) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_sizes_as_people_write_them() {
        for (text, bytes) in [
            ("500MB", 500_000_000),
            ("1.5 GiB", 3 << 29),
            ("64Ki", 65_536),
            ("2g", 2_000_000_000),
            ("100000", 100_000),
        ] {
            assert_eq!(text.parse(), Ok(Budget(bytes)), "{text}");
        }
        for (text, cause) in [("1kB", "least"), ("-1GB", "least"), ("lots", "not a size")] {
            assert!(text.parse::<Budget>().unwrap_err().contains(cause));
        }
    }
}
