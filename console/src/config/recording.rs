//! The config's `[recording]` table.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The most disk that the rolling recording may take. More keeps a longer history.
    pub budget: Budget,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            budget: Budget(1 << 30),
        }
    }
}

/// In bytes. Written as `500MB` or `2GiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget(pub u64);

impl Budget {
    const LEAST: f64 = 16_384.0;
}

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
        if bytes < Self::LEAST {
            return Err(format!("a budget of {text} is under the least, 16KiB"));
        }
        Ok(Self(bytes as u64))
    }
}

impl<'de> Deserialize<'de> for Budget {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Size)
    }
}

struct Size;

impl de::Visitor<'_> for Size {
    type Value = Budget;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a size such as \"500MB\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Budget, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<Budget, E> {
        self.visit_str(&bytes.to_string())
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
