//! Lines of toned text, and the ways in which figures are written.

use std::fmt::Display;

use jiff::tz::TimeZone;
use qualm_common::model::event::{EventKind, State, WallTime};
use qualm_common::text::printable;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::theme::{Tone, event_tone, state_glyph};
use crate::ui::format::series_tag;
use crate::ui::tui::state::App;

/// One line. All that reaches the screen goes through it, and so is safe to print.
#[derive(Clone, Debug, Default)]
pub struct Text(Vec<(Tone, String)>);

pub fn text(tone: Tone, words: impl Display) -> Text {
    Text::default().and(tone, words)
}

pub fn plain(words: impl Display) -> Text {
    text(Tone::Plain, words)
}

pub fn dim(words: impl Display) -> Text {
    text(Tone::Dim, words)
}

pub fn strong(words: impl Display) -> Text {
    text(Tone::Strong, words)
}

pub fn accent(words: impl Display) -> Text {
    text(Tone::Accent, words)
}

pub fn warn(words: impl Display) -> Text {
    text(Tone::Warn, words)
}

/// The arrow beside the line that has the cursor.
pub fn pointer(has_cursor: bool) -> Text {
    accent(if has_cursor { '▶' } else { ' ' })
}

pub fn key_hint(keys: &str, action: &str) -> Text {
    accent(keys).and(Tone::Plain, format_args!(" {action}"))
}

/// A series' letter and name, in its colour.
pub fn series_label(index: usize, name: &str) -> Text {
    let tag = series_tag(index);
    text(Tone::Series(index), format_args!("{tag} {name}"))
}

/// A figure after its name.
pub fn fact(name: &str, value: impl Display) -> Text {
    dim(format_args!("{name} ")).and(Tone::Plain, value)
}

impl Text {
    pub fn and(mut self, tone: Tone, words: impl Display) -> Self {
        self.0.push((tone, printable(&words.to_string()).into()));
        self
    }

    pub fn then(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }

    pub fn joined(items: impl IntoIterator<Item = Self>, separator: &str) -> Self {
        let join = |line: Self, item| line.and(Tone::Dim, separator).then(item);
        items.into_iter().reduce(join).unwrap_or_default()
    }

    /// Appends each of `more` after a separator.
    pub fn followed_by(self, more: impl IntoIterator<Item = Self>, separator: &str) -> Self {
        Self::joined([self].into_iter().chain(more), separator)
    }

    /// Adds spaces up to a width on screen.
    pub fn padded(self, width: usize) -> Self {
        let spaces = " ".repeat(width.saturating_sub(self.width()));
        self.and(Tone::Plain, spaces)
    }

    pub fn width(&self) -> usize {
        self.0.iter().map(|(_, words)| words.width()).sum()
    }

    pub fn parts(&self) -> &[(Tone, String)] {
        &self.0
    }
}

impl Display for Text {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.iter().try_for_each(|(_, words)| f.write_str(words))
    }
}

/// Packs items into lines, splitting none.
pub fn flow(items: impl IntoIterator<Item = Text>, width: u16) -> Vec<Text> {
    let mut lines: Vec<Text> = Vec::new();
    for item in items {
        match lines.pop_if(|line| line.width() + 2 + item.width() <= width.into()) {
            Some(line) => lines.push(line.and(Tone::Plain, "  ").then(item)),
            None => lines.push(item),
        }
    }
    lines
}

/// Breaks at spaces, and within a word only if it is longer than a line. Nothing is left out.
pub fn wrap(tone: Tone, prose: &str, width: u16) -> Vec<Text> {
    let width = usize::from(width.max(2));
    let mut lines = Vec::new();
    for paragraph in prose.lines() {
        let (mut line, mut used) = (String::new(), 0);
        for word in printable(paragraph).split_inclusive(' ') {
            let mut needs_room = used > 0 && used + word.trim_end().width() > width;
            for c in word.chars() {
                let wide = c.width().unwrap_or(0);
                if std::mem::take(&mut needs_room) || (c != ' ' && used + wide > width) {
                    lines.push(text(tone, std::mem::take(&mut line).trim_end()));
                    used = 0;
                }
                line.push(c);
                used += wide;
            }
        }
        lines.push(text(tone, line.trim_end()));
    }
    lines
}

pub fn state(state: State) -> Text {
    let glyph = state_glyph(state);
    text(event_tone(state), format_args!("{glyph} {state}"))
}

pub fn trust(trusted: Option<bool>) -> Text {
    let kind = EventKind::of_trust(trusted);
    text(event_tone(kind), kind.name())
}

pub fn bar(tone: Tone, share: f64, width: usize) -> Text {
    let filled = (share.clamp(0.0, 1.0) * width as f64).round() as usize;
    text(tone, "━".repeat(filled)).and(Tone::Dim, "─".repeat(width - filled))
}

pub fn clock(app: &App, time: WallTime) -> String {
    let zone = if app.look.utc {
        &TimeZone::UTC
    } else {
        &app.local_zone
    };
    let time = zone.to_datetime(time.timestamp());
    time.strftime("%H:%M:%S").to_string()
}

/// The wall clock at a `t_ms` of the source.
pub fn clock_at(app: &App, t_ms: f64) -> String {
    let ahead = (t_ms - app.status.t_ms) as i64;
    clock(app, WallTime(app.status.time.0.saturating_add(ahead)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrapping_loses_nothing_and_keeps_words_whole() {
        let lines = wrap(Tone::Plain, "wrote to /a/long/path/数据.csv\n\x1b[2J", 10);
        let lines: Vec<&str> = lines.iter().map(|line| &*line.parts()[0].1).collect();
        assert_eq!(
            lines,
            ["wrote to", "/a/long/pa", "th/数据.cs", "v", "\\u{1b}[2J"]
        );
    }
}
