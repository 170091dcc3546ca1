//! Makes text fit to leave the agent. All evidence passes through here.

use crate::model::condition::MAX_DETAIL_BYTES;
use crate::secrets::redact;
use crate::text::printable;

const BETWEEN_LINES: &str = " ... ";
/// The first line keeps this much beside a long last line, which leaves room for an exit status.
const FIRST_LINE_BYTES: usize = 80;

/// Gives one printable line of at most [`MAX_DETAIL_BYTES`], with no credentials.
///
/// Of several lines it keeps the first and the last. Some programs give the cause of a failure
/// first, and others after a traceback.
pub fn evidence(text: &str) -> String {
    let text = redact(text);
    let mut lines = text
        .split(['\n', '\r'])
        .map(str::trim)
        .filter(|line| !line.is_empty());
    let first = printable(lines.next().unwrap_or(""));
    let Some(last) = lines.next_back().map(printable) else {
        return cut(&first, MAX_DETAIL_BYTES).to_owned();
    };
    let room = MAX_DETAIL_BYTES - BETWEEN_LINES.len();
    let first = cut(
        &first,
        room.saturating_sub(last.len()).max(FIRST_LINE_BYTES),
    );
    let last = cut(&last, room - first.len());
    format!("{first}{BETWEEN_LINES}{last}")
}

fn cut(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_across_the_limit_is_removed_before_the_cut() {
        for length in 200..MAX_DETAIL_BYTES {
            let text = format!("{} postgres://u:ZZZZZZZZ@db", "x".repeat(length));
            assert!(!evidence(&text).contains('Z'), "{}", evidence(&text));
        }
    }

    #[test]
    fn the_last_line_has_room_beside_any_first_line() {
        assert_eq!(evidence("a\n  b\r\nc\n\n"), "a ... c");
        let long = "é".repeat(999);
        assert!(evidence(&format!("{long}\nValueError: bad")).ends_with("é ... ValueError: bad"));
        let both_long = evidence(&format!("first {long}\nlast {long}"));
        assert!(both_long.starts_with("first é") && both_long.contains(" ... last é"));
        assert!(both_long.len() <= MAX_DETAIL_BYTES);
    }
}
