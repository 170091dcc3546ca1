//! Each detector on inputs small enough to work out by hand.

use super::*;

fn timeout_ms(text: &str, gaps_ms: &[u64]) -> f64 {
    after(text, gaps_ms).timeout().as_millis_f64()
}

fn after_a_loss(gap_ms: u64) -> Sample {
    let mut sample = Sample::new(ms(gap_ms));
    sample.slots = 2;
    sample
}

#[test]
fn a_fixed_timeout_learns_nothing() {
    assert_eq!(timeout_ms("timeout", &[5_000]), 1_000.0);
    assert_eq!(after("timeout:after=2.5x", &[]).level(ms(500)), 2.0);
}

#[test]
fn nfd_grows_once_for_each_mistake_and_never_falls() {
    assert_eq!(timeout_ms("nfd", &[225]), 225.0);
    assert_eq!(timeout_ms("nfd", &[10_000, 100, 100]), 450.0);
    assert_eq!(timeout_ms("nfd", &[226, 450, 451]), 900.0);
    assert_eq!(timeout_ms("nfd:growth=1", &[10_000]), 225.0);
}

#[test]
fn nfd_can_grow_from_the_gap_that_it_took_for_a_failure() {
    assert_eq!(timeout_ms("nfd:from=gap", &[225]), 225.0);
    assert_eq!(timeout_ms("nfd:from=GAP", &[2_400, 4_800, 100]), 4_800.0);
    assert_eq!(timeout_ms("nfd:from=gap,growth=1", &[301, 299]), 301.0);
    assert_eq!(timeout_ms("nfd:from=gap,max=1s", &[2_400]), 1_000.0);
}

#[test]
fn chen_expects_the_mean_offset_from_the_schedule() {
    // Arrivals at 0, 130 and 200 are 0, 30 and 0 late, so the next is due at 310.
    assert_eq!(timeout_ms("chen:margin=50ms", &[130, 70]), 160.0);
    assert_eq!(timeout_ms("chen:margin=50ms,window=2", &[130, 70]), 165.0);
    assert_eq!(timeout_ms("chen:margin=50ms,window=1", &[130, 70]), 150.0);
    assert_eq!(timeout_ms("chen:margin=0ms", &[100, 100, 900]), 0.0);
}

#[test]
fn a_lost_beat_does_not_move_chens_schedule() {
    let mut chen = after("chen:margin=50ms,window=3", &[100]);
    chen.learn(&after_a_loss(200));
    for _ in 0..5 {
        assert_eq!(chen.timeout(), ms(150));
        chen.learn(&Sample::new(ms(100)));
    }
}

#[test]
fn chens_margin_grows_at_the_end_of_a_block_that_held_a_mistake() {
    let chen = "chen:margin=50ms,window=1,step=7ms,every=3";
    assert_eq!(timeout_ms(chen, &[200, 200]), 150.0);
    assert_eq!(timeout_ms(chen, &[200, 200, 100]), 157.0);
    assert_eq!(timeout_ms(chen, &[200, 200, 100, 100, 157, 100]), 157.0);
}

#[test]
fn bertier_adds_jacobsons_margin() {
    // The error is 20, so delay and var are 2. The next beat is expected in 90.
    assert_eq!(timeout_ms("bertier", &[120]), 90.0 + 2.0 + 4.0 * 2.0);
    let mut bertier = after("bertier", &[]);
    bertier.learn(&after_a_loss(200));
    assert_eq!(bertier.timeout(), ms(100 + 10 + 4 * 10));
}

#[test]
fn phi_is_the_exact_normal_tail() {
    let phi = after("phi", &[900, 1_100]);
    assert_near(phi.level(ms(1_000)), 2f64.log10(), 1e-8);
    assert_near(phi.level(ms(1_700)), 11.89, 0.01);
    assert_eq!(phi.timeout(), Span::from_micros(1_561_200));
    assert_near(timeout_ms("phi:window=2", &[5, 900, 1_100]), 1_561.2, 0.01);
    assert_near(timeout_ms("phi:min_sd=10ms,pause=1s", &[]), 1_156.12, 0.01);
}

#[test]
fn akka_gives_the_values_in_pekkos_tests() {
    let mut akka = Detector::new(&spec("akka:pause=0ms,window=2"), ms(1_000));
    (0..2).for_each(|_| akka.learn(&Sample::new(ms(1_000))));
    for (silence, level) in [(1_200, 1.6), (1_400, 4.7), (1_600, 10.8), (1_700, 15.3)] {
        assert_near(akka.level(ms(silence)), level, 0.1);
    }
}

#[test]
fn akka_starts_from_a_guess_and_learns_nothing_while_it_suspects() {
    let akka = "akka:pause=0ms,min_sd=1ms";
    assert_near(timeout_ms(akka, &[]), 100.0 + 5.226 * 25.0, 0.01);
    assert_eq!(timeout_ms(akka, &[231]), timeout_ms(akka, &[]));
    assert!(timeout_ms(akka, &[230]) > 400.0);
}

#[test]
#[expect(clippy::approx_constant, reason = "the figure as Cassandra has it")]
fn cassandra_gives_the_values_in_its_own_tests() {
    let cassandra = after("cassandra", &[111; 4]);
    assert_near(cassandra.level(ms(666 - 555)), 0.4342, 0.01);
    assert_near(cassandra.level(ms(3_000 - 555)), 9.566, 0.01);
    let capped = after("cassandra:max_gap=2x,window=2", &[50, 111, 201, 111]);
    assert_eq!(capped.timeout(), cassandra.timeout());
}

#[test]
fn satzger_counts_the_gaps_that_were_no_longer() {
    let gaps = [400, 100, 300, 200];
    assert_eq!(after("satzger", &gaps).level(ms(200)), 0.5);
    assert_eq!(after("satzger:alpha=2", &gaps).level(ms(150)), 0.75);
    assert_eq!(timeout_ms("satzger:threshold=0.51", &gaps), 300.0);
    assert_eq!(timeout_ms("satzger:alpha=2", &gaps), 200.0);
    assert_eq!(timeout_ms("satzger:window=3", &gaps), 300.0);
    let hundred: Vec<_> = (1..=100).collect();
    assert_eq!(timeout_ms("satzger:threshold=0.07", &hundred), 7.0);
}

#[test]
fn lafd_allows_the_last_round_trip_and_a_margin() {
    let mut lafd = after("lafd", &[9_000]);
    assert_eq!(lafd.timeout(), ms(200));
    [10, 18].into_iter().for_each(|t| lafd.round_trip(ms(t)));
    assert_eq!((lafd.timeout(), lafd.level(ms(30))), (ms(40), 1.5));
    assert_eq!(lafd.timeout_with_probe_in(-50e3), Span::ZERO);
    let mut wide = after("lafd:factor=4", &[]);
    [10, 18].into_iter().for_each(|t| wide.round_trip(ms(t)));
    assert_eq!(wide.timeout(), ms(52));
}

#[test]
fn every_detector_obeys_min_and_max() {
    for name in Spec::names() {
        let timeout = |clamp| timeout_ms(&format!("{name}:{clamp}"), &[90, 110]);
        assert_eq!((timeout("min=1h"), timeout("max=0.1x")), (3_600e3, 10.0));
    }
}
