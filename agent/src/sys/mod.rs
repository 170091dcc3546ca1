//! Every call that only Linux has, each with a portable fallback. The monitor uses them too.

mod clock;
mod drops;
#[cfg(target_os = "linux")]
mod linux_socket;
#[cfg(any(test, not(target_os = "linux")))]
mod portable_socket;
mod pressure;
mod process;
mod socket;
#[cfg(test)]
mod tests;
mod waiter;

pub use clock::Clock;
pub(crate) use drops::DropCounter;
#[cfg(target_os = "linux")]
pub use linux_socket::BatchSocket;
#[cfg(not(target_os = "linux"))]
pub use portable_socket::BatchSocket;
pub(crate) use pressure::PressureGauge;
pub use process::{die_with_parent, use_realtime_priority};
pub use socket::Datagram;
pub(crate) use socket::open as open_socket;
pub(crate) use waiter::{Waiter, is_writable};
