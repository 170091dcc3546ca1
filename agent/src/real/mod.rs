//! Real faults. Each is undone by its deadline whatever becomes of the agent:
//! see `docs/reference/faults.md`.

#[cfg(target_os = "linux")]
mod delay;
#[cfg(target_os = "linux")]
mod executor;
mod flags;
#[cfg(target_os = "linux")]
mod network;
#[cfg(target_os = "linux")]
mod pause;
#[cfg(target_os = "linux")]
mod rules;

#[cfg(target_os = "linux")]
pub use executor::start;
pub use flags::RealFlags;
#[cfg(target_os = "linux")]
pub use pause::thaw_if_asked;

#[cfg(not(target_os = "linux"))]
pub fn start(
    _: RealFlags,
    _: &crate::Builder,
    _: (crate::target::Targets, crate::check::Children),
    _: &mut crate::driver::Driver,
) -> Result<std::thread::JoinHandle<()>, crate::Error> {
    Err(crate::Error::new("--allow-real-faults needs Linux"))
}

#[cfg(not(target_os = "linux"))]
pub fn thaw_if_asked() -> Option<std::process::ExitCode> {
    None
}
