//! The console's tabs.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum View {
    #[default]
    Nodes,
    Curves,
    Latency,
    Groups,
    Scores,
    Why,
}

impl View {
    pub const ALL: [Self; 6] = [
        Self::Nodes,
        Self::Curves,
        Self::Latency,
        Self::Groups,
        Self::Scores,
        Self::Why,
    ];

    pub fn title(self) -> &'static str {
        ["Nodes", "Curves", "Latency", "Groups", "Scores", "Why"][self as usize]
    }
}
