//! Every call that only Linux has, each with a portable fallback. The monitor uses them too.

mod cgroup;
mod clock;
mod drops;
#[cfg(target_os = "linux")]
mod linux_socket;
#[cfg(any(test, not(target_os = "linux")))]
mod portable_socket;
mod pressure;
mod process;
mod socket;
mod stream;
#[cfg(test)]
mod tests;
mod waiter;
mod watched;

pub(crate) use cgroup::Cgroup;
pub use clock::Clock;
pub(crate) use drops::DropCounter;
#[cfg(target_os = "linux")]
pub use linux_socket::BatchSocket;
#[cfg(not(target_os = "linux"))]
pub use portable_socket::BatchSocket;
pub(crate) use pressure::PressureGauge;
pub use process::{die_with_parent, kill_with_this_thread, use_realtime_priority};
pub(crate) use process::{is_from_kernel, reap_orphans};
pub use socket::Datagram;
pub(crate) use socket::open as open_socket;
pub use stream::{set_deaf, unacknowledged_bytes};
pub use waiter::wait_for_any;
pub(crate) use waiter::{Waiter, is_writable, readable};
pub(crate) use watched::Process;
