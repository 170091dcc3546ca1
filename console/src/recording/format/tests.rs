use proptest::prelude::*;
use qualm_common::model::event::WallTime;
use qualm_common::model::id::PeerId;
use qualm_common::model::input::Input;
use qualm_common::model::message::{Beat, Carrier, Probe, Report};
use qualm_common::time::{Moment, Span};
use serde_json::Value;

use super::column::{take_plane, unpack};
use super::*;
use crate::cli::harness::session::read_block;
use crate::recording::record::{Record, Stamped};

/// Never rewrite this: logs like it are on people's disks.
const GOLDEN: &[u8] = include_bytes!("v1.qlog");
/// Its records, each after its moment.
const LISTING: &str = include_str!("v1.txt");
const NUMBER_PLANES: usize = 22;

fn listing() -> impl Iterator<Item = (Moment, &'static str)> {
    let lines = LISTING.lines().map(|line| line.split_once(' ').unwrap());
    lines.map(|(at, json)| (Moment::from_micros(at.parse().unwrap()), json))
}

fn listed() -> Vec<Stamped> {
    let read = |(at, json): (_, &str)| (at, note::read(json.as_bytes()).expect(json));
    listing().map(read).collect()
}

fn encoded(records: &[Stamped]) -> Vec<u8> {
    let mut encoder = Encoder::default();
    for (at, record) in records {
        encoder.push(*at, record.clone());
    }
    encoder.finish(Vec::new()).unwrap()
}

fn golden_block() -> (Frame, &'static [u8]) {
    let block = GOLDEN.strip_prefix(FILE_HEADER).unwrap();
    (Frame::parse(block).unwrap(), &block[Frame::SIZE..])
}

fn number_planes(payload: &[u8]) -> Vec<Vec<u8>> {
    let unpacked = unpack(payload).unwrap();
    let mut rest = &unpacked[..];
    let planes = std::iter::from_fn(|| take_plane(&mut rest));
    planes.take(NUMBER_PLANES).map(<[u8]>::to_vec).collect()
}

/// Fields may be added, but none renamed or dropped.
fn keeps(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => old
            .iter()
            .all(|(key, old)| new.get(key).is_some_and(|new| keeps(new, old))),
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| keeps(new, old))
        }
        _ => new == old,
    }
}

#[test]
fn the_golden_file_reads_as_its_listing() {
    let (frame, payload) = golden_block();
    assert_eq!((frame.run, frame.number), (7, 0));
    assert_eq!(frame.time_at(frame.last), WallTime(1_767_225_601_000));
    assert!(frame.opens_with_checkpoint && frame.has_story && frame.vouches_for(payload));
    assert_eq!(decode(&frame, payload, false).unwrap().records, listed());
}

#[test]
fn the_listing_is_written_as_the_golden_file_has_it() {
    let (frame, payload) = golden_block();
    assert_eq!(frame.around(payload), GOLDEN[FILE_HEADER.len()..]);
    // Compared unpacked, since another zstd may pack the same bytes otherwise.
    assert_eq!(number_planes(&encoded(&listed())), number_planes(payload));
    for ((_, json), (_, record)) in listing().zip(listed()) {
        let mut line = Vec::new();
        note::write(record, &mut line);
        let [new, old] = [&line[..], json.as_bytes()].map(|j| serde_json::from_slice(j).unwrap());
        assert!(keeps(&new, &old), "{old} is now written as {new}");
    }
}

#[test]
fn a_detector_whose_defaults_have_changed_is_read_with_the_old_ones() {
    let verdict = |then: &str| {
        let line = format!(
            r#"{{"reload":{{"settings":{{"detectors":["phi"]}},"resolved":{{"phi":"{then}"}}}}}}"#
        );
        match note::read(line.as_bytes()) {
            Some(Record::Input(Input::Reload(settings))) => settings.detectors[0].to_string(),
            other => panic!("{other:?}"),
        }
    };
    let today = "phi".parse::<qualm_common::detector::Spec>().unwrap();
    assert_eq!(verdict(&today.resolved()), "phi");
    assert_eq!(verdict("phi:threshold=3.25"), "phi:threshold=3.25");
}

fn any_input() -> impl Strategy<Value = Input> {
    let number = || prop_oneof![0..3_u64, any::<u64>()];
    let peer = || (0..4_u32).prop_map(PeerId);
    let carrier = prop::sample::select(vec![Carrier::Scheduled, Carrier::Message, Carrier::Filler]);
    let beat = (peer(), [(); 5].map(|()| number()), carrier).prop_map(|(peer, n, carrier)| {
        let beat = Beat {
            counter: n[0],
            slot: n[1],
            sent: Moment::from_micros(n[2]),
            interval: Span::from_micros(n[3]),
            lateness: Span::from_micros(n[4]),
            carrier,
        };
        Input::Beat { peer, beat }
    });
    let answer = (peer(), number(), any::<bool>()).prop_map(|(peer, sent, confirming)| {
        let sent = Moment::from_micros(sent);
        let probe = Probe { sent, confirming };
        Input::Answer { peer, probe }
    });
    let report =
        (peer(), prop::collection::vec(any::<(u32, u32)>(), 0..4)).prop_map(|(peer, latency)| {
            let report = Box::new(Report {
                latency,
                ..Report::default()
            });
            Input::Report { peer, report }
        });
    prop_oneof![4 => beat, 1 => answer, 1 => report, 1 => Just(Input::Drained)]
}

proptest! {
    #![proptest_config(crate::seeded(128))]

    #[test]
    fn any_inputs_read_back(inputs in prop::collection::vec((0..1_000_000_u64, any_input()), 0..60)) {
        let stamp = |(at, input)| (Moment::from_micros(at), Record::Input(input));
        let records: Vec<_> = inputs.into_iter().map(stamp).collect();
        let frame = Frame { last: Moment::from_micros(1_000_000), ..Frame::default() };
        prop_assert_eq!(decode(&frame, &encoded(&records), false).unwrap().records, records);
    }

    #[test]
    fn a_block_that_lies_behind_sound_checksums_is_survived(place in 0..200_usize, byte: u8) {
        let mut unpacked = unpack(golden_block().1).unwrap();
        unpacked[place] = byte;
        prop_assert!(read_block(&unpacked).is_ok());
    }
}
