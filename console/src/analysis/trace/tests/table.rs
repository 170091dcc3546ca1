//! Trace CSV as people save it.

use std::io::Write;

use flate2::write::GzEncoder;

use super::*;

const CLEAN: &str = "seq,sent_us,received_us\n0,0,1500\n1,100000,101250\n3,300000,302750\n";

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// Beats 100 ms apart that take 2 ms, numbered by `seq`.
fn table(beats: impl Iterator<Item = u64>, seq: fn(u64) -> u64) -> String {
    let row = |n| format!("{},{},{}\n", seq(n), n * 100, n * 100 + 2);
    "seq,sent_ms,received_ms\n".to_owned() + &beats.map(row).collect::<String>()
}

#[test]
fn a_clean_file_gives_its_rows_and_counts() {
    let trace = one(CLEAN);
    let (seq, sent, received) = (3, 300_000, 302_750);
    assert_eq!(
        trace.rows[2],
        Row {
            seq,
            sent,
            received
        }
    );
    assert_eq!(counts(&trace), [3, 0, 1]);
    assert_eq!(trace.interval(), Span::from_millis(100));
    assert_eq!(trace.samples().map(|s| s.slots).collect::<Vec<_>>(), [1, 2]);
}

#[test]
fn ordinary_variants_read_like_the_clean_file() {
    let marked = format!("\u{feff}{CLEAN}");
    let texts = [
        &CLEAN.replace(',', ";"),
        &CLEAN.replace(',', "\t"),
        &CLEAN.replace(',', " , "),
        &CLEAN.replace(',', "   "),
        &CLEAN.replace('\n', "\r\n"),
        &CLEAN.replace('\n', "\r"),
        &CLEAN.replace('\n', ",\n\n,,,\n"),
        &CLEAN.replace('\n', ",\"a, \"\"b\"\"\nc\"\n"),
        &CLEAN.replace('\n', ",5\" disk\n"),
        &CLEAN.to_uppercase(),
        CLEAN.trim_end(),
        &marked,
        &format!("Beats sent, with received_us in March\n# by db-1\n{CLEAN}# end\n"),
        "\"Received (ms)\",Sent ms,SEQ\nms,ms,-\n\"302.75\",300,3\n1.5,0,0\n101.25,1e2,1.0\n",
        "seq;sent_ms;received_ms\n0;0,000;1,500\n1;100,000;101,250\n3;300,000;302,750\n",
        "seq,sent_s,received_s\n0,0,\"0,0015\"\n1,\"0,1\",\"0,10125\"\n3,\"0,3\",\"0,30275\"\n",
        "seq;sent_ns;received_ns\n0;0;1.500.000\n1;100.000.000;101.250.000\n3;3E+08;302 750 000\n",
    ];
    let encoded = [
        gzip(CLEAN),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
    ];
    for bytes in texts.map(Vec::from).into_iter().chain(encoded) {
        let (trace, shown) = (one(&bytes), String::from_utf8_lossy(&bytes));
        assert_eq!(trace.rows, one(CLEAN).rows, "{shown}");
        assert!(trace.notes.is_empty(), "{shown}");
    }
}

#[test]
fn a_last_line_cut_anywhere_is_skipped() {
    let last = "4,400000,401500";
    for length in 1..last.len() {
        let trace = one(format!("{CLEAN}{}", &last[..length]));
        assert_eq!(trace.rows, one(CLEAN).rows, "{length}");
        assert_eq!(trace.notes, ["line 5 is cut off, and was skipped"]);
    }
}

#[test]
fn a_gzip_stream_cut_short_is_read_as_far_as_it_goes() {
    let zipped = gzip(&table(0..5_000, |n| n));
    let trace = one(&zipped[..zipped.len() / 2]);
    assert!((1_000..4_000).contains(&trace.arrivals()) && trace.lost == 0);
    assert!(trace.notes[0].contains("cut short"));
}

#[test]
fn ufpr_files_keep_their_nanoseconds_and_their_senders_apart() {
    let text = "CLIENT_IP;CLIENT_PORT;CLIENT_SENT_AT_NS;SERVER_RECEIVED_AT_NS;SEQUENCE_NUMBER;HOPS\n\
                10.0.0.1;40000;1700000000000001499;1700000000010002500;0;9\n\
                10.0.0.2;40000;1700000000000000000;1700000000020000000;0;9\n";
    let traces = parse(text.as_bytes(), &Options::default()).unwrap();
    let Row { sent, received, .. } = traces[0].rows[0];
    assert_eq!((sent % 1_000, received - sent), (1, 10_002));
    assert_eq!(traces[1].node.as_deref(), Some("10.0.0.2"));
}

#[test]
fn duplicates_and_overtaken_beats_are_counted_and_not_kept() {
    let trace = one(format!(
        "{CLEAN}2,200000,303000\n2,200000,304000\n1,100000,101250\n"
    ));
    assert_eq!((counts(&trace), trace.overtaken), ([4, 2, 0], 1));
    assert_eq!(trace.rows, one(CLEAN).rows);
}

#[test]
fn numbers_run_on_past_a_wrap_in_any_order_and_across_an_outage() {
    let beats = || {
        (65_530..65_535)
            .chain(65_537..65_540)
            .chain(120_000..120_005)
            .chain(131_070..131_075)
    };
    let wrapped = one(table(beats().rev(), |n| n % 65_536));
    assert_eq!(wrapped.rows, one(table(beats(), |n| n)).rows);
}

#[test]
fn arrival_times_alone_take_the_median_gap_and_keep_the_schedule() {
    // One beat is lost, and later two are held up and come with the third.
    let trace = one("received_ms\n0\n100\n200\n400\n500\n798\n799\n800\n900\n1000\n");
    assert_eq!(trace.interval(), Span::from_millis(100));
    let slots: Vec<_> = trace.rows.iter().map(|row| row.seq).collect();
    assert_eq!(slots, [0, 1, 2, 4, 5, 6, 7, 8, 9, 10]);
    assert!(!trace.has_send_times && trace.notes[0].contains("median"));
    assert_eq!(one("received_s\n0,5\n1,5\n").interval(), Span::from_secs(1));
}

#[test]
fn a_blank_arrival_time_is_a_lost_beat() {
    let trace = one(format!("{CLEAN}4,400000,\n5,500000,501000\n"));
    assert_eq!(counts(&trace), [4, 0, 2]);
}

#[test]
fn what_is_ambiguous_is_refused_with_its_line() {
    let with = |row: &str| format!("{CLEAN}{row}\n9,900000,901000\n");
    assert_refused(with("4,soon,401000"), &["line 5", "sent_us", "\"soon\""]);
    assert_refused(with("#N/A,400000,401000"), &["line 5", "not a number"]);
    assert_refused(with("4.5,400000,401000"), &["line 5", "whole number"]);
    assert_refused(with("4,400000"), &["line 5", "2 of the header's 3"]);
    assert_refused(with("4,400,5,401,5"), &["line 5", "quote numbers"]);
    assert_refused(with("4,\"400,000\",401000"), &["line 5", "thousands"]);
    assert_refused(with("0,400000,401000"), &["line 5", "restarted"]);
    assert_refused("\nseq,sent,received\n", &["line 2", "no unit"]);
    assert_refused("seq,sent_us\n", &["line 1", "received_us"]);
    assert_refused("received_us,received_ms\n", &["line 1", "mean the same"]);
    assert_refused("0,0,1500\n", &["line 1", "header"]);
    assert_refused(" \n", &["empty"]);
    assert_refused((0..=u8::MAX).collect::<Vec<_>>(), &["binary"]);
    assert_refused(b"PK\x03\x04", &["save the table as CSV"]);
}

#[test]
fn an_endless_line_or_quote_is_refused_at_the_limit() {
    let error = parse(io::repeat(b'7'), &Options::default()).unwrap_err();
    assert!(error.to_string().contains("limit of 65536 bytes"));
    let unclosed = format!("{CLEAN}\"{}", "1,2,3\n".repeat(20_000));
    assert_refused(unclosed, &["line 5", "never closed"]);
}
