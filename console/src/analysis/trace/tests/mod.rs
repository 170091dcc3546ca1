mod ping;
mod table;

use proptest::prelude::*;
use qualm_common::time::Span;

use super::*;

#[track_caller]
fn one(bytes: impl AsRef<[u8]>) -> Trace {
    let mut traces = parse(bytes.as_ref(), &Options::default()).unwrap();
    assert_eq!(traces.len(), 1);
    traces.remove(0)
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, words: &[&str]) {
    let error = parse(bytes.as_ref(), &Options::default()).unwrap_err();
    let error = format!("{error:#}");
    assert!(words.iter().all(|word| error.contains(word)), "{error}");
}

/// Arrivals, duplicates and losses.
fn counts(trace: &Trace) -> [u64; 3] {
    [trace.arrivals(), trace.duplicates, trace.lost]
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn any_table_is_read_or_refused(
        header in "(seq,)?(sent_(ns|s),)?received_(us|ms)",
        rows in r#"((0|1|7|65535|999999999999999999|-999999999999999999|1e9|"1,5"|)(,|,|\n)){0,40}"#,
    ) {
        crate::fuzz::trace::fuzz(format!("{header}\n{rows}").as_bytes());
    }

    #[test]
    fn any_ping_log_is_read_or_refused(
        text in r"((\[[0-9]{1,13}\] )?from 10\.0\.0\.1: (icmp_seq=[0-9]{1,6} )?(time[=<][0-9.]{1,16} ?ms|é)?\n){0,12}",
    ) {
        crate::fuzz::trace::fuzz(text.as_bytes());
    }
}
