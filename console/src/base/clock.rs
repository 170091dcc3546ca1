//! The wall clock. It is only ever shown, and no verdict depends on it.

use qualm_common::model::event::WallTime;

pub fn wall_clock() -> WallTime {
    jiff::Timestamp::now().into()
}
