//! Decimal numbers as spreadsheets write them, read without floating point: epoch nanoseconds need 19 digits.

/// This limit leaves room to subtract any two values.
const LARGEST: i128 = 1_000_000_000_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NumberError {
    #[error("is not a number")]
    Malformed,
    #[error("is too large: is the column's unit right?")]
    TooLarge,
    #[error("could hold a decimal mark or a thousands separator: save the file without separators")]
    Ambiguous,
    #[error("is not a whole number from 0 up")]
    NotACount,
}

/// A value times a power of ten, rounded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scaled {
    pub value: i64,
    pub is_exact: bool,
}

/// What a number's own form says of its file's decimal mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    Absent,
    Decimal(u8),
    /// As in 1,234: this may be the decimal mark, or separate thousands.
    Either(u8),
}

fn is_mark(byte: &u8) -> bool {
    matches!(byte, b'.' | b',')
}

fn other(mark: u8) -> u8 {
    if mark == b'.' { b',' } else { b'.' }
}

pub fn mark_in(cell: &[u8]) -> DecimalMark {
    let Some(last) = cell.iter().rposition(is_mark) else {
        return DecimalMark::Absent;
    };
    let (before, mark, after) = (&cell[..last], cell[last], &cell[last + 1..]);
    let before = before.strip_prefix(b"-").unwrap_or(before);
    let digits = |part: &[u8]| part.iter().all(u8::is_ascii_digit);
    let leads_a_group = matches!(before, [b'1'..=b'9', ..]) && before.len() <= 3 && digits(before);
    if before.contains(&mark) {
        DecimalMark::Decimal(other(mark))
    } else if leads_a_group && after.len() == 3 && digits(after) {
        DecimalMark::Either(mark)
    } else {
        DecimalMark::Decimal(mark)
    }
}

/// The cell times 10^`scale`. `decimal` is the file's decimal mark, if it is known.
pub fn parse(cell: &[u8], scale: i32, decimal: Option<u8>) -> Result<Scaled, NumberError> {
    if (1..=19).contains(&cell.len()) && cell.iter().all(u8::is_ascii_digit) {
        let whole = cell.iter().fold(0, |n, &b| n * 10 + u64::from(b - b'0'));
        return shifted(whole.into(), scale);
    }
    let decimal = match mark_in(cell) {
        DecimalMark::Absent => b'.',
        DecimalMark::Decimal(mark) => mark,
        DecimalMark::Either(_) => decimal.ok_or(NumberError::Ambiguous)?,
    };
    let text = str::from_utf8(cell).map_err(|_| NumberError::Malformed)?;
    let (text, exponent) = match text.split_once(['e', 'E']) {
        Some((text, power)) => (text, power.parse().map_err(|_| NumberError::Malformed)?),
        None => (text, 0i8),
    };
    let (sign, text) = match text.strip_prefix(['-', '−']) {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    };
    let (whole, fraction) = text.split_once(char::from(decimal)).unwrap_or((text, ""));
    let is_separator = |c| c == char::from(other(decimal)) || " '’\u{a0}\u{202f}".contains(c);
    let groups = || whole.split(is_separator);
    if groups().skip(1).any(|group| group.chars().count() != 3) {
        return Err(NumberError::Malformed);
    }
    // More would overflow beside 19 whole digits, and could not change a microsecond.
    let kept = fraction.chars().count().min(18);
    if !fraction.chars().all(|c| digit(c).is_some()) {
        return Err(NumberError::Malformed);
    }
    let digits = groups().flat_map(str::chars);
    let mantissa = accumulate(digits.chain(fraction.chars().take(kept)))?;
    shifted(sign * mantissa, scale + i32::from(exponent) - kept as i32)
}

fn digit(c: char) -> Option<u32> {
    let full_width = ('０'..='９').contains(&c);
    c.to_digit(10)
        .or_else(|| full_width.then(|| u32::from(c) - u32::from('０')))
}

fn accumulate(digits: impl Iterator<Item = char>) -> Result<i128, NumberError> {
    let mut value = None;
    for c in digits {
        let digit = digit(c).ok_or(NumberError::Malformed)?;
        let tens = value.unwrap_or(0i128).checked_mul(10);
        let next = tens.and_then(|tens| tens.checked_add(digit.into()));
        value = Some(next.ok_or(NumberError::TooLarge)?);
    }
    value.ok_or(NumberError::Malformed)
}

fn shifted(mantissa: i128, power: i32) -> Result<Scaled, NumberError> {
    let factor = 10i128.pow(power.unsigned_abs().min(38));
    let (value, rest) = if power >= 0 {
        (mantissa.saturating_mul(factor), 0)
    } else {
        (mantissa.div_euclid(factor), mantissa.rem_euclid(factor))
    };
    if !(-LARGEST..=LARGEST).contains(&value) {
        return Err(NumberError::TooLarge);
    }
    Ok(Scaled {
        value: value as i64 + i64::from(rest >= factor - rest),
        is_exact: rest == 0,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, scale: i32, decimal: Option<u8>) -> Result<i64, NumberError> {
        parse(text.as_bytes(), scale, decimal).map(|scaled| scaled.value)
    }

    #[test]
    fn epoch_nanoseconds_keep_their_microseconds() {
        assert_eq!(
            read("1626553802123456789", -3, None),
            Ok(1_626_553_802_123_457)
        );
        assert_eq!(
            read("1626553802,123456789", 6, None),
            Ok(1_626_553_802_123_457)
        );
    }

    #[test]
    fn reads_what_spreadsheets_write() {
        for text in [
            "1234567.5",
            "1.234.567,5",
            "1,234,567.50",
            "1\u{a0}234\u{a0}567,5",
            "+1.2345675E+06",
            "１２３４５６７.５",
        ] {
            assert_eq!(read(text, 3, None), Ok(1_234_567_500), "{text}");
        }
        assert_eq!(read("-0,250", 3, None), Ok(-250));
    }

    #[test]
    fn three_digits_after_a_mark_need_the_rest_of_the_file() {
        assert_eq!(read("1,234", 3, None), Err(NumberError::Ambiguous));
        assert_eq!(read("1,234", 3, Some(b',')), Ok(1_234));
        assert_eq!(read("1,234", 3, Some(b'.')), Ok(1_234_000));
    }

    #[test]
    fn refuses_the_rest() {
        for text in ["", "-", ".", "NaN", "inf", "1.2.3", "12 5", "1e", "5ms"] {
            assert_eq!(read(text, 0, None), Err(NumberError::Malformed), "{text}");
        }
        for text in ["1e100", "9999999999999999999", &"9".repeat(60)] {
            assert_eq!(read(text, 0, None), Err(NumberError::TooLarge), "{text}");
        }
    }
}
