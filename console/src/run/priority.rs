//! Real-time priority for a thread that must not be late.

/// The error is a warning for the operator, since the thread still runs.
pub fn raise(priority: i32) -> Result<(), String> {
    qualm_agent::sys::use_realtime_priority(priority).map_err(|error| {
        format!(
            "real-time priority is not permitted ({error}): it needs CAP_SYS_NICE or an \
             RLIMIT_RTPRIO of {priority}, so qualm runs at normal priority"
        )
    })
}
