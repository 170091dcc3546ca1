//! The output of each kind of ping.

use super::*;

const LINUX: &str = "\
PING db-1 (192.0.2.7) 56(84) bytes of data.
From 192.0.2.1 icmp_seq=1 Destination Host Unreachable
64 bytes from db-1 (192.0.2.7): icmp_seq=2 ttl=64 time=0.250 ms
64 bytes from 192.0.2.8: icmp_seq=2 ttl=64 time=1400 ms (DUP!)
ping: sendmsg: Network is unreachable
64 bytes from db-1 (192.0.2.7): icmp_seq=4 ttl=64 time=12.5 ms

--- db-1 ping statistics ---
6 packets transmitted, 2 received, +1 duplicates, +1 errors, 66.6667% packet loss, time 5007ms
rtt min/avg/max/mdev = 0.250/470.916/1400.000/657.001 ms
";

fn round_trips(trace: &Trace) -> Vec<i64> {
    trace.rows.iter().map(|r| r.received - r.sent).collect()
}

#[test]
fn without_a_clock_probes_are_an_interval_apart() {
    let trace = one(LINUX);
    assert_eq!(counts(&trace), [2, 1, 4]);
    assert_eq!(trace.rows[1].received, 4_012_500);
    assert!(trace.notes[0].contains("1s apart"));
    let options = Options {
        interval: Some(Span::from_millis(200)),
        ..Options::default()
    };
    let faster = parse(LINUX.as_bytes(), &options).unwrap();
    assert_eq!(faster[0].rows[1].received, 812_500);
}

#[test]
fn colours_decimal_commas_and_another_language_change_nothing() {
    for text in [
        LINUX
            .replace("time=", "\x1b[32mZeit=")
            .replace("12.5", "12,5"),
        LINUX
            .replace(" ms\n", " 毫秒\r\n")
            .replace("Destination Host Unreachable", "目标主机不可达"),
        LINUX.replace(' ', "\u{a0}"),
    ] {
        let trace = one(&text);
        assert_eq!(
            (counts(&trace), trace.rows),
            ([2, 1, 4], one(LINUX).rows),
            "{text}"
        );
    }
}

#[test]
fn time_stamps_give_the_interval() {
    let trace = one("\
[1700000000.010000] 64 bytes from 2001:db8::7: icmp_seq=65535 ttl=9 time=10.0 ms
[1700000000.400000] no answer yet for icmp_seq=0
[1700000000.420000] 64 bytes from 2001:db8::7: icmp_seq=1 ttl=9 time=20.0 ms
[1700000000.620000] 64 bytes from 2001:db8::7: icmp_seq=2 ttl=9 time=2");
    assert_eq!(
        (counts(&trace), trace.interval()),
        ([2, 0, 1], Span::from_millis(200))
    );
    assert!(trace.notes.is_empty());
}

#[test]
fn a_reply_after_its_timeout_still_counts() {
    let trace = one("\
PING db-1 (192.0.2.7): 56 data bytes
Request timeout for icmp_seq 0
64 bytes from 192.0.2.7: icmp_seq=0 ttl=64 time=1200.112 ms
92 bytes from gw (192.0.2.1): Destination Host Unreachable
Vr HL TOS  Len   ID Flg  off TTL Pro  cks      Src      Dst
ping: wrote 192.0.2.7 64 chars, ret=-1
Request timeout for icmp_seq 1
64 bytes from 192.0.2.7: icmp_seq=2 ttl=64 time=3.004 ms
");
    assert_eq!(counts(&trace), [2, 0, 1]);
    assert_eq!(round_trips(&trace), [1_200_112, 3_004]);
}

/// The opening, a reply of 14 ms, a timeout, an error, a reply under 1 ms, and the closing.
const WINDOWS: [[&str; 6]; 4] = [
    [
        "Pinging 192.0.2.7 with 32 bytes of data:",
        "Reply from 192.0.2.7: bytes=32 time=14ms TTL=64",
        "Request timed out.",
        "Reply from 192.0.2.1: Destination host unreachable.",
        "Reply from 192.0.2.7: bytes=32 time<1ms TTL=64",
        "Ping statistics for 192.0.2.7:",
    ],
    [
        "Envoi d’une requête 'Ping'  192.0.2.7 avec 32 octets de données\u{a0}:",
        "Réponse de 192.0.2.7\u{a0}: octets=32 temps=14 ms TTL=64",
        "Délai d’attente de la demande dépassé.",
        "Défaillance générale.",
        "Réponse de 192.0.2.7\u{a0}: octets=32 temps<1ms TTL=64",
        "Statistiques Ping pour 192.0.2.7:",
    ],
    [
        "Обмен пакетами с 192.0.2.7 по с 32 байтами данных:",
        "Ответ от 192.0.2.7: число байт=32 время=14мс TTL=64",
        "Превышен интервал ожидания для запроса.",
        "Ответ от 192.0.2.1: Заданный узел недоступен.",
        "Ответ от 192.0.2.7: число байт=32 время<1мс TTL=64",
        "Статистика Ping для 192.0.2.7:",
    ],
    [
        "192.0.2.7 に ping を送信しています 32 バイトのデータ:",
        "192.0.2.7 からの応答: バイト数 =32 時間 =14ms TTL=64",
        "要求がタイムアウトしました。",
        "192.0.2.1 からの応答: 宛先ホストに到達できません。",
        "192.0.2.7 からの応答: バイト数 =32 時間 <1ms TTL=64",
        "192.0.2.7 の ping 統計:",
    ],
];

#[test]
fn windows_reads_in_any_language_and_code_page() {
    for lines in WINDOWS {
        let text = format!(
            "C:\\>ping -n 4 192.0.2.7\r\n\r\n{}\r\n    Min = 0ms, Max = 14ms\r\nC:\\>\r\n",
            lines.join("\r\n")
        );
        let one_byte = |c: char| u8::try_from(c).unwrap_or(0xe0);
        let legacy = text.chars().map(one_byte).collect();
        for bytes in [utf16(&text, u16::to_le_bytes), legacy, text.into_bytes()] {
            let trace = one(bytes);
            assert_eq!(counts(&trace), [2, 0, 2], "{lines:?}");
            assert_eq!(round_trips(&trace), [14_000, 500]);
            assert_eq!(trace.rows[1].sent - trace.rows[0].sent, 3_000_000);
        }
    }
}

#[test]
fn two_runs_in_one_file_are_refused() {
    assert_refused(LINUX.repeat(2), &["line 11", "second run"]);
}
