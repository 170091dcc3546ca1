//! What is kept of a command's output, however much it writes: the start, and the last line.

/// This much is kept of the start of the output, and as much of the start of its last line.
const KEPT_BYTES: usize = 16 * 1_024;

fn ends_line(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r' | 0)
}

fn is_text(byte: &u8) -> bool {
    !byte.is_ascii_whitespace() && *byte != 0
}

/// The first bytes of a stream, from the first that is not blank.
#[derive(Default)]
struct Start {
    bytes: Vec<u8>,
    is_cut: bool,
}

impl Start {
    fn add(&mut self, mut more: &[u8]) {
        if self.bytes.is_empty() {
            more = &more[more.iter().position(is_text).unwrap_or(more.len())..];
        }
        let room = KEPT_BYTES - self.bytes.len();
        self.is_cut |= more.len() > room;
        self.bytes.extend(&more[..more.len().min(room)]);
    }

    /// A URL that was cut short is dropped, since its password would no longer be known as one.
    fn first_line(&self, may_be_unfinished: bool) -> String {
        let end = self.bytes.iter().position(ends_line);
        let line = String::from_utf8_lossy(&self.bytes[..end.unwrap_or(self.bytes.len())]);
        let is_unfinished = end.is_none() && (self.is_cut || may_be_unfinished);
        let is_one_word = |rest: &str| !rest.contains(char::is_whitespace);
        match line.rsplit_once("://") {
            Some((before, rest)) if is_unfinished && is_one_word(rest) => format!("{before}://"),
            _ => line.trim_end().to_owned(),
        }
    }
}

#[derive(Default)]
pub struct Output {
    start: Start,
    /// The last line that is not blank.
    last_line: Start,
    has_last_line_ended: bool,
    has_several_lines: bool,
}

impl Output {
    pub fn add(&mut self, bytes: &[u8]) {
        self.start.add(bytes);
        let text_end = bytes.iter().rposition(is_text).map_or(0, |last| last + 1);
        let (text, blanks) = bytes.split_at(text_end);
        if !text.is_empty() {
            let line_start = text.iter().rposition(ends_line).map_or(0, |end| end + 1);
            if line_start > 0 || self.has_last_line_ended {
                self.has_several_lines |=
                    !self.last_line.bytes.is_empty() || text[..line_start].iter().any(is_text);
                self.last_line = Start::default();
                self.has_last_line_ended = false;
            }
            self.last_line.add(&text[line_start..]);
        }
        if !self.has_last_line_ended {
            self.last_line.add(blanks);
            self.has_last_line_ended = blanks.iter().any(ends_line);
        }
    }

    pub fn start(&self) -> String {
        String::from_utf8_lossy(&self.start.bytes).into_owned()
    }

    /// The first line and the last. A command that was killed may have been in the middle of one.
    pub fn excerpt(&self, was_killed: bool) -> String {
        let last = self.last_line.first_line(was_killed);
        if self.has_several_lines {
            format!("{}\n{last}", self.start.first_line(false))
        } else {
            last
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn excerpt(text: &str, read_bytes: usize, was_killed: bool) -> String {
        let mut output = Output::default();
        for read in text.as_bytes().chunks(read_bytes) {
            output.add(read);
        }
        output.excerpt(was_killed)
    }

    #[test]
    fn the_first_and_last_lines_are_kept_however_the_reads_fall() {
        let long = format!("first\n{}the last é\n\n", "filler\n".repeat(KEPT_BYTES));
        for (text, wanted) in [
            ("", ""),
            ("\n \n", ""),
            ("\n  only one \n\n", "only one"),
            ("a b\r\n  c\r\n  d e", "a b\nd e"),
            ("10%\r50%\rfailed\n\0\0", "10%\nfailed"),
            (&long, "first\nthe last é"),
        ] {
            for read_bytes in [1, 2, 3, 7, 4_096, usize::MAX] {
                assert_eq!(excerpt(text, read_bytes, false), wanted, "{read_bytes}");
            }
        }
    }

    #[test]
    fn half_a_url_is_dropped() {
        assert_eq!(excerpt("at pg://u:hun", 5, true), "at pg://");
        assert_eq!(excerpt("at pg://db\n", 5, true), "at pg://db");
        assert_eq!(excerpt("at pg://db", 5, false), "at pg://db");
        let long = format!("at pg://u:{}@db", "z".repeat(KEPT_BYTES));
        assert_eq!(excerpt(&long, 999, false), "at pg://");
    }
}
