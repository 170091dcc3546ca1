//! A hub's status while it is being built.

use crate::mesh::Paths;
use crate::model::id::NodeId;
use crate::model::view::Status;

/// A status that is being built a few rows at a time.
pub struct Outline {
    pub(super) status: Status,
    pub(super) waiting: std::vec::IntoIter<NodeId>,
    pub(super) paths: Paths,
}

impl Outline {
    pub fn is_done(&self) -> bool {
        self.waiting.len() == 0
    }

    /// This is most of the work in a mesh, and needs no merge.
    pub fn finish(self) -> Status {
        let mut status = self.status;
        // A number that was freed meanwhile may have gone to a node of another name.
        status.nodes.sort_by(|a, b| a.name.cmp(&b.name));
        status.nodes.dedup_by(|a, b| a.name == b.name);
        self.paths.describe(&mut status);
        status.apply_hosts_to_services();
        status
    }
}
