//! What the keyboard and the mouse send.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    Char(char),
    Ctrl(char),
    Up,
    Down,
    Left,
    Right,
    PageUp,
    PageDown,
    Home,
    End,
    Tab,
    BackTab,
    Enter,
    Escape,
    Backspace,
}

impl Key {
    /// How many lines it moves down a list that shows `page` at a time.
    pub fn motion(self, page: usize) -> Option<isize> {
        let page = page.max(2) as isize;
        Some(match self {
            Self::Down | Self::Char('j') => 1,
            Self::Up | Self::Char('k') => -1,
            Self::PageDown | Self::Ctrl('f') => page,
            Self::PageUp | Self::Ctrl('b') => -page,
            Self::Ctrl('d') => page / 2,
            Self::Ctrl('u') => -page / 2,
            Self::End | Self::Char('G') => isize::MAX,
            Self::Home | Self::Char('g') => isize::MIN,
            _ => return None,
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Input {
    Key(Key),
    Paste(String),
    Click { x: u16, y: u16 },
    Wheel { x: u16, y: u16, down: bool },
}
