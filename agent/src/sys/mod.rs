//! Every call that only Linux has, with a portable fallback for all but real faults. The monitor uses them too.

mod cgroup;
mod clock;
mod drops;
mod family;
#[cfg(target_os = "linux")]
mod linux_socket;
#[cfg(any(test, not(target_os = "linux")))]
mod portable_socket;
mod pressure;
mod privilege;
mod process;
mod socket;
mod stream;
#[cfg(test)]
mod tests;
#[cfg(target_os = "linux")]
mod thaw;
#[cfg(target_os = "linux")]
mod tunnel;
mod waiter;
mod watched;

pub(crate) use cgroup::Cgroup;
pub use clock::Clock;
pub(crate) use drops::DropCounter;
pub(crate) use family::{Listener, descendants, listeners, listeners_where, processes_named};
#[cfg(target_os = "linux")]
pub use linux_socket::BatchSocket;
#[cfg(not(target_os = "linux"))]
pub use portable_socket::BatchSocket;
pub(crate) use pressure::PressureGauge;
pub(crate) use privilege::withhold_capabilities;
pub use process::{
    die_with_parent, kill_with_this_thread, lower_priority, raise_descriptor_limit,
    use_realtime_priority,
};
pub(crate) use process::{is_from_kernel, reap_orphans};
pub use socket::Datagram;
pub(crate) use socket::open as open_socket;
pub use stream::{set_deaf, unacknowledged_bytes};
#[cfg(target_os = "linux")]
pub(crate) use thaw::{
    ThawOnClose, leave_cgroup, peer_may_signal, receive_with_descriptors, send_with_descriptors,
};
#[cfg(target_os = "linux")]
pub(crate) use tunnel::{Resender, Tunnel};
pub use waiter::wait_for_any;
pub(crate) use waiter::{Waiter, is_writable, readable};
pub(crate) use watched::{Process, signal_by_pidfd};
