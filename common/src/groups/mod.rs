//! Impact groups (Rossetto et al.): trust in a set of nodes, not in each one.
//!
//! The paper's asynchronous and eventually timely variants differ only in how each node is timed,
//! so they are a group's choice of detector: `chen`, without or with a `step`.

mod all;
mod assess;
mod connected;
mod flexibility;
mod group;
mod mistakes;
#[cfg(test)]
mod tests;

pub use all::Groups;
pub use assess::what_if;
