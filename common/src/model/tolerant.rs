//! Reads JSON from a later release, which may hold variants and detectors that this one lacks.
//!
//! The model's enums are strict, because users type them too. A field that another process wrote
//! picks one of these readers with `deserialize_with`, and so says what an unknown value costs.
//! Malformed data is still an error. `docs/development/log-format.md` gives the rule.

use std::fmt;
use std::marker::PhantomData;

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::detector::Spec;
use crate::model::id::NodeKind;

/// A string or an object, which reads as None if it holds a value that this release does not know.
#[derive(Serialize)]
pub struct IfKnown<T>(pub Option<T>);

/// A list without the items that hold a value that this release does not know.
#[derive(Deserialize)]
pub struct OnlyKnown<T>(
    #[serde(deserialize_with = "list", bound = "T: Deserialize<'de>")] pub Vec<T>,
);

/// A detector, which reads as None if this release lacks it or one of its settings.
#[derive(Serialize)]
pub struct SpecIfKnown(pub Option<Spec>);

impl<'de> Deserialize<'de> for SpecIfKnown {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match String::deserialize(deserializer)?.parse::<Spec>() {
            Ok(spec) => Ok(Self(Some(spec))),
            Err(error) if error.is_unknown_name => Ok(Self(None)),
            Err(error) => Err(D::Error::custom(error)),
        }
    }
}

/// Reads an unknown detector as absent.
pub fn optional_spec<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Spec>, D::Error> {
    Ok(Option::deserialize(from)?.and_then(|SpecIfKnown(spec)| spec))
}

/// Leaves unknown detectors out.
pub fn specs<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Spec>, D::Error> {
    let specs = Vec::deserialize(from)?.into_iter();
    Ok(specs.filter_map(|SpecIfKnown(spec)| spec).collect())
}

/// The value that stands for all those that this release does not know.
pub trait Fallback {
    const UNKNOWN: Self;
}

impl Fallback for NodeKind {
    const UNKNOWN: Self = Self::Host;
}

/// Reads an unknown value as absent.
pub fn optional<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    Ok(Option::deserialize(from)?.and_then(|IfKnown(value)| value))
}

/// Leaves unknown items out.
pub fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Vec<T>, D::Error> {
    let items = Vec::deserialize(from)?.into_iter();
    Ok(items.filter_map(|IfKnown(item)| item).collect())
}

/// Reads an unknown value as [`Fallback::UNKNOWN`].
pub fn or_unknown<'de, D: Deserializer<'de>, T: Deserialize<'de> + Fallback>(
    from: D,
) -> Result<T, D::Error> {
    Ok(IfKnown::deserialize(from)?.0.unwrap_or(T::UNKNOWN))
}

/// Does as [`or_unknown`] for a field whose null has a meaning of its own.
pub fn null_or_unknown<'de, D: Deserializer<'de>, T: Deserialize<'de> + Fallback>(
    from: D,
) -> Result<Option<T>, D::Error> {
    Ok(Option::deserialize(from)?.map(|IfKnown(value)| value.unwrap_or(T::UNKNOWN)))
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for IfKnown<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Serde's errors have no kinds, so only the message tells why a value failed.
        match deserializer.deserialize_any(Attempt(PhantomData))? {
            Ok(value) => Ok(Self(Some(value))),
            Err(why) if why.starts_with("unknown variant") => Ok(Self(None)),
            Err(why) => Err(D::Error::custom(why)),
        }
    }
}

/// Consumes a whole value even if it fails as a `T`, so that reading can go on after it.
struct Attempt<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Attempt<T> {
    type Value = Result<T, String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or an object")
    }

    /// Copies nothing, since every node of a status comes this way for its state.
    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        attempt(StrDeserializer::new(text))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        /// Serde buffers the whole of an untagged enum before it reads the variant.
        #[derive(Deserialize)]
        #[serde(untagged, bound = "T: Deserialize<'de>")]
        enum Buffered<T> {
            Whole(#[serde(deserialize_with = "attempt")] Result<T, String>),
        }
        Buffered::deserialize(MapAccessDeserializer::new(map)).map(|Buffered::Whole(read)| read)
    }
}

fn attempt<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Result<T, String>, D::Error> {
    Ok(T::deserialize(from).map_err(|error| error.to_string()))
}
