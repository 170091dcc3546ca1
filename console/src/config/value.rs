//! Values that check themselves as they are read, so that an error points at the value.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use qualm_common::model::id::{Labels, Name, NameError};
use qualm_common::model::message::{MAX_INTERVAL, MIN_INTERVAL};
use qualm_common::time::Span;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

const MAX_URLS: usize = 16;

pub fn within<T: PartialOrd + fmt::Display>(value: T, min: T, max: T) -> Result<T, String> {
    if value < min || value > max {
        return Err(format!(
            "{value} is outside the limits: it must be between {min} and {max}"
        ));
    }
    Ok(value)
}

/// Reads a URL, or a list of them.
pub fn urls<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Vec<T>, D::Error> {
    let Several(urls) = Several::deserialize(from)?;
    if urls.len() > MAX_URLS {
        let message = format!("{} URLs are over the limit of {MAX_URLS}", urls.len());
        return Err(de::Error::custom(message));
    }
    Ok(urls)
}

/// A number or a text, as written.
#[derive(Clone, Debug)]
pub struct Scalar(pub String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ScalarVisitor).map(Self)
    }
}

struct ScalarVisitor;

impl Visitor<'_> for ScalarVisitor {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number or a text in quotes")
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_f64<E>(self, number: f64) -> Result<String, E> {
        Ok(number.to_string())
    }
}

/// A share between 0 and 1, written `0.3` or `"30%"`.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(try_from = "Scalar")]
pub struct Share(pub f64);

impl TryFrom<Scalar> for Share {
    type Error = String;

    fn try_from(Scalar(text): Scalar) -> Result<Self, String> {
        let share = match text.trim().strip_suffix('%') {
            Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
            None => text.trim().parse(),
        };
        match share {
            Ok(share) if (0.0..=1.0).contains(&share) => Ok(Self(share)),
            _ => Err(format!(
                "{text:.40} is not a share between 0 and 1, such as 0.3 or \"30%\""
            )),
        }
    }
}

/// The time between things that repeat.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "Span")]
pub struct Period(pub Span);

impl TryFrom<Span> for Period {
    type Error = String;

    fn try_from(span: Span) -> Result<Self, String> {
        within(span, MIN_INTERVAL, MAX_INTERVAL).map(Self)
    }
}

pub fn labels(written: &BTreeMap<Name, Scalar>) -> Result<Labels, NameError> {
    let pairs = written.iter();
    let pairs = pairs.map(|(key, value)| Ok((key.clone(), value.0.parse()?)));
    pairs.collect::<Result<BTreeMap<_, _>, _>>()?.try_into()
}

/// A whole number within limits.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "i64")]
pub struct Count<const MIN: u32, const MAX: u32>(pub u32);

impl<const MIN: u32, const MAX: u32> TryFrom<i64> for Count<MIN, MAX> {
    type Error = String;

    fn try_from(number: i64) -> Result<Self, String> {
        within(number, MIN.into(), MAX.into()).map(|count| Self(count as u32))
    }
}

/// A value that may be written plainly, as a list or as a table.
///
/// Serde's untagged enums would do, but they lose the place and the cause of an error.
#[derive(Clone, Debug)]
pub enum Shaped<P, L, T> {
    Plain(P),
    List(L),
    Table(T),
}

impl<'de, P, L, T> Deserialize<'de> for Shaped<P, L, T>
where
    P: Deserialize<'de>,
    L: Deserialize<'de>,
    T: Deserialize<'de>,
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ShapeVisitor(PhantomData))
    }
}

struct ShapeVisitor<S>(PhantomData<S>);

impl<'de, P, L, T> Visitor<'de> for ShapeVisitor<Shaped<P, L, T>>
where
    P: Deserialize<'de>,
    L: Deserialize<'de>,
    T: Deserialize<'de>,
{
    type Value = Shaped<P, L, T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number, a text, a list or a table")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        P::deserialize(text.into_deserializer()).map(Shaped::Plain)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Self::Value, E> {
        P::deserialize(number.into_deserializer()).map(Shaped::Plain)
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Self::Value, E> {
        P::deserialize(number.into_deserializer()).map(Shaped::Plain)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        L::deserialize(SeqAccessDeserializer::new(list)).map(Shaped::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Self::Value, A::Error> {
        T::deserialize(MapAccessDeserializer::new(table)).map(Shaped::Table)
    }
}

/// One value, or a list of them.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "Shaped<T, Vec<T>, T>")]
pub struct Several<T>(pub Vec<T>);

impl<T> From<Shaped<T, Vec<T>, T>> for Several<T> {
    fn from(shaped: Shaped<T, Vec<T>, T>) -> Self {
        match shaped {
            Shaped::Plain(one) | Shaped::Table(one) => Self(vec![one]),
            Shaped::List(all) => Self(all),
        }
    }
}

impl<T> Default for Several<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// A table's entries in the order written.
#[derive(Clone, Debug)]
pub struct Entries<V>(pub Vec<(String, V)>);

impl<'de, V: Deserialize<'de>> Deserialize<'de> for Entries<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de, V: Deserialize<'de>> Visitor<'de> for Entries<V> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut table: A) -> Result<Self, A::Error> {
        while let Some(entry) = table.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}
