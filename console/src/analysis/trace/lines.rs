//! Numbered lines of text, whatever the compression, encoding and line ends.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use anyhow::{Context, bail};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

const MAX_LINE_BYTES: usize = 65_536;
/// How much is read ahead, to recognise the format and the decimal mark.
const HEAD_LINES: usize = 2_000;
const HEAD_BYTES: usize = 1 << 20;
/// Blank lines count toward neither of those, and this many end the head instead.
const HEAD_BLANK_LINES: usize = 1_000_000;

#[derive(Clone, Debug, Default)]
pub struct Line {
    pub number: u32,
    /// The text is in UTF-8, or in whatever legacy code page the file has.
    pub bytes: Vec<u8>,
    /// False for a last line with no line end, which may have been cut off.
    pub is_ended: bool,
}

pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    head: std::vec::IntoIter<Line>,
    count: u32,
    after_return: bool,
    cut_short: bool,
}

pub const FORMATS: &str = "the output of ping (Linux, macOS, BusyBox or Windows) or fping, \
     a qualm recording, or a CSV trace with a header such as seq,sent_us,received_us";

/// The refusal of an input in no known format.
pub fn not_read(line: u32) -> String {
    format!("line {line}: this is in none of the formats that qualm reads: {FORMATS}")
}

/// Returns the first bytes, and a reader that gives the whole input again.
pub fn peek<R: Read>(mut input: R, bytes: u64) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut start = Vec::new();
    input.by_ref().take(bytes).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(input)))
}

fn unzipped<'a>(input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let (start, input) = peek(input, 2)?;
    Ok(match start[..] {
        [0x1f, 0x8b] => Box::new(MultiGzDecoder::new(input)),
        _ => Box::new(input),
    })
}

fn decoded<'a>(input: impl Read + 'a) -> anyhow::Result<Box<dyn Read + 'a>> {
    let (start, input) = peek(input, 4)?;
    // UTF-16 without a byte-order mark gives itself away by the zeros in its ASCII.
    let mark: &[u8] = match start[..] {
        [b'P', b'K', 3, 4] => bail!("it is a zip archive or a workbook: save the table as CSV"),
        [0x28, 0xb5, 0x2f, 0xfd] | [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', _] => {
            bail!("only gzip is read compressed: unpack it first")
        }
        [1..=255, 0, _, 0] => &[0xff, 0xfe],
        [0, 1..=255, 0, _] => &[0xfe, 0xff],
        _ => &[],
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.utf8_passthru(true).strip_bom(true);
    Ok(Box::new(decoder.build(mark.chain(input))))
}

/// Binary data is refused early, since one of its many lines would pass for ping's by chance.
fn is_binary(head: &[Line], bytes: usize) -> bool {
    let is_odd = |byte: &&u8| byte.is_ascii_control() && !matches!(byte, b'\t' | 0x1b);
    let odd = head.iter().flat_map(|line| &line.bytes).filter(is_odd);
    odd.count() > 8 + bytes / 20
}

impl<'a> Lines<'a> {
    pub fn open(input: impl Read + 'a) -> anyhow::Result<Self> {
        let mut lines = Self {
            input: BufReader::with_capacity(1 << 16, decoded(unzipped(input)?)?),
            head: Vec::new().into_iter(),
            count: 0,
            after_return: false,
            cut_short: false,
        };
        let (mut head, mut bytes, mut line) = (Vec::new(), 0, Line::default());
        let mut blanks = 0;
        while head.len() < HEAD_LINES
            && bytes < HEAD_BYTES
            && blanks < HEAD_BLANK_LINES
            && lines.read_on(&mut line)?
        {
            if line.bytes.trim_ascii().is_empty() {
                blanks += 1;
            } else {
                bytes += line.bytes.len();
                head.push(std::mem::take(&mut line));
            }
        }
        if is_binary(&head, bytes) {
            bail!("it holds binary data, and is not a recording, a trace or the output of ping");
        }
        lines.head = head.into_iter();
        Ok(lines)
    }

    /// The first lines that are not blank, which `next` has yet to give.
    pub fn head(&self) -> &[Line] {
        self.head.as_slice()
    }

    pub fn was_cut_short(&self) -> bool {
        self.cut_short
    }

    /// Reads the next line into `line`. Returns false at the end.
    pub fn next(&mut self, line: &mut Line) -> anyhow::Result<bool> {
        match self.head.next() {
            Some(ahead) => *line = ahead,
            None => return self.read_on(line),
        }
        Ok(true)
    }

    /// Adds the next line to `line`, for a quoted cell that holds a line break.
    pub fn continue_line(&mut self, line: &mut Line) -> anyhow::Result<bool> {
        let mut more = Line::default();
        let found = self.next(&mut more)?;
        line.bytes.append(&mut more.bytes);
        line.is_ended = more.is_ended;
        if line.bytes.len() > MAX_LINE_BYTES {
            bail!("line {}: a quote is never closed", line.number);
        }
        Ok(found)
    }

    fn read_on(&mut self, line: &mut Line) -> anyhow::Result<bool> {
        self.count = self.count.checked_add(1).context("too many lines")?;
        line.number = self.count;
        line.bytes.clear();
        line.is_ended = false;
        while !line.is_ended && !self.cut_short {
            let chunk = match self.input.fill_buf() {
                Ok([]) => break,
                Ok(chunk) => chunk,
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    self.cut_short = true;
                    return Ok(false);
                }
                Err(error) => return Err(error).context(format!("line {}", line.number)),
            };
            if std::mem::take(&mut self.after_return) && chunk[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = chunk.iter().position(|&b| b == b'\n' || b == b'\r');
            let length = end.unwrap_or(chunk.len());
            line.bytes.extend_from_slice(&chunk[..length]);
            line.is_ended = end.is_some();
            self.after_return = chunk.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(line.is_ended));
            if line.bytes.len() > MAX_LINE_BYTES {
                bail!(
                    "line {} is over the limit of {MAX_LINE_BYTES} bytes: is this a text file?",
                    line.number
                );
            }
        }
        Ok(line.is_ended || !line.bytes.is_empty())
    }
}
