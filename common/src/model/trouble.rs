//! When a node's state is trouble, for a monitor and a hub alike.

use crate::model::diagnosis::Diagnosis;
use crate::model::event::State;
use crate::model::id::NodeKind;
use crate::time::Span;

/// Whether a node that has been in `state` for the time `lasted` should alert.
///
/// A node that is away is trouble only if it is expected, and only after the grace period.
pub fn is_trouble(state: State, lasted: Span, is_expected: bool, grace: Span) -> bool {
    state.is_trouble() || (is_expected && state.is_away() && lasted > grace)
}

/// Whether a `down` with this diagnosis was seen to happen, and so is no mistake of a detector.
pub fn is_certain_failure(kind: NodeKind, diagnosis: Option<Diagnosis>) -> bool {
    match diagnosis {
        Some(Diagnosis::Exited | Diagnosis::Failing) => true,
        Some(Diagnosis::Stalled) => kind == NodeKind::Service,
        _ => false,
    }
}
