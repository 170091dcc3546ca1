//! What an engine or a hub shows of itself. Serialised, a [`Status`] is the public `/v1/status`.
//!
//! HTTP and NATS carry all these types as JSON, so their fields are frozen.

mod census;
mod detail;
mod group;
mod mesh;
mod outage;
mod review;
mod status;

pub use census::{Census, Counted};
pub use detail::{Curve, Curves, DownMark, FaultMark, FleetDetail, NodeDetail, SchedReport};
pub use group::{GroupQos, GroupStatus, MemberStatus, SubsetStatus};
pub use mesh::{Matrix, MatrixCell, MeshPath, MeshStatus, PathState};
pub use outage::{FAILED_TOGETHER, has_failed, name_outages};
pub use review::{DetectorScore, FaultScore, Reaction, Review};
pub use status::{
    ActiveFault, Depth, DetectorStatus, FiringAlert, LifelineStatus, MonitorStatus, NodeStatus,
    Outage, PathStatus, Percentiles, STRIP_CELL, Scope, SourceStatus, Status, Symptom,
};
