//! Reading and writing specs.

use proptest::prelude::*;

use super::*;

#[test]
fn prints_as_written_and_compares_by_meaning() {
    let written = spec(" Chen: MARGIN = 0.4s, ");
    assert_eq!(written.to_string(), "Chen: MARGIN = 0.4s,");
    assert_eq!((written.name(), &written), ("chen", &spec("chen")));
    assert_ne!(written, spec("chen:margin=4x"));
    let json = serde_json::to_string(&written).unwrap();
    assert_eq!(serde_json::from_str::<Spec>(&json).unwrap(), written);
}

#[test]
fn resolving_spells_out_every_default() {
    assert_eq!(
        spec("nfd:max=2s").resolved(),
        "nfd:threshold=2.25x,growth=2,from=threshold,min=0ms,max=2s"
    );
    assert!(spec("nfd:from=gap").resolved().contains(",from=gap,"));
    for bare in every_kind() {
        assert_eq!(spec(&bare.resolved()), bare);
    }
}

#[test]
fn turning_one_setting_keeps_the_others() {
    let turned = spec("chen:window=5,Margin=1s").with("margin", 1_500.0);
    assert_eq!(turned.unwrap().to_string(), "chen:margin=1.5ms,window=5");
}

#[test]
fn says_what_is_wrong() {
    for (text, words) in [
        ("phy", "did you mean phi"),
        ("chen:margn=1s", "did you mean margin"),
        ("chen:margin=400", "needs a unit"),
        ("chen:400ms", "as in chen:margin=400ms"),
        ("chen:margin=-1x", "from 0x"),
        ("phi:threshold=0", "above 0"),
        ("phi:threshold=nan", "above 0"),
        ("phi:window=1000000", "from 1 to 100000"),
        ("phi:window=1,window=2", "twice"),
        ("satzger:threshold=8", "at most 1"),
        ("nfd:growth=0.5", "from 1"),
        ("nfd:from=1", "threshold or gap"),
        ("timeout:min=2s,max=1s", "min is above max"),
        ("phi:\x1b[2J", "control character"),
        (&"phi,".repeat(200), "limit of 512 bytes"),
    ] {
        let error = text.parse::<Spec>().unwrap_err().to_string();
        assert!(error.contains(words), "{text}: {error}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(2_000))]

    #[test]
    fn any_spec_that_parses_can_run(
        name in prop::sample::select(Spec::names().collect::<Vec<_>>()),
        pair in "(threshold|alpha|phi|growth|window|min|max|after|margin|price|pause|min_sd)=\
                 (0|1|1e-18|1e18|0ms|1us|36500d|0x|1e9x|none)",
        interval in prop::sample::select(vec![0, 1, 100_000, u64::MAX]),
    ) {
        if let Ok(parsed) = format!("{name}:{pair}").parse::<Spec>() {
            prop_assert_eq!(&spec(&parsed.resolved()), &parsed);
            let mut detector = Detector::new(&parsed, Span::from_micros(interval));
            for gap in [Span::ZERO, Span::MAX, INTERVAL, Span::MAX] {
                detector.learn(&Sample::new(gap));
                detector.round_trip(gap);
                prop_assert!(detector.level(gap).is_finite() && detector.suspicion(gap).is_finite());
            }
        }
    }
}
