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
    Mesh,
}

impl View {
    pub const ALL: [Self; 7] = [
        Self::Nodes,
        Self::Curves,
        Self::Latency,
        Self::Groups,
        Self::Scores,
        Self::Why,
        Self::Mesh,
    ];

    pub fn title(self) -> &'static str {
        [
            "Nodes", "Curves", "Latency", "Groups", "Scores", "Why", "Mesh",
        ][self as usize]
    }
}
