//! Who the agent is.

use crate::model::message::Profile;
use crate::protocol::auth::NodeKey;
use crate::time::Moment;

/// The agent's profile and key, which all its paths share.
pub(super) struct Identity {
    pub profile: Profile,
    /// This rises with each change of the profile.
    pub revision: u32,
    pub key: NodeKey,
    /// When this incarnation began. Its clock counts from there.
    pub started: Moment,
}
