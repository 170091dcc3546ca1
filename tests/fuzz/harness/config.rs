//! Configs and scenarios.

use std::path::Path;

use qualm::internals::config;

/// Reads any bytes as a config. Panics only on a bug.
pub fn fuzz(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    match config::parse(&text, "fuzz", Path::new("")) {
        Ok(config) => assert!(!config.settings.detectors.is_empty()),
        Err(error) => assert!(error.to_string().starts_with("fuzz")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::{Index, select};

    use qualm::internals::config::BUILTINS;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_damaged_scenario_is_read_or_refused(
            (_, text) in select(BUILTINS),
            damage in prop::collection::vec((any::<Index>(), select(&b"09-.\"{}[]*=%\n\xe9"[..])), 1..3),
        ) {
            let mut bytes = text.as_bytes().to_vec();
            for (place, byte) in damage {
                *place.get_mut(&mut bytes) = byte;
            }
            super::fuzz(&bytes);
        }
    }
}
