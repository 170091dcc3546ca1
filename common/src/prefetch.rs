//! Asks the processor for memory ahead of its use.
//!
//! A large fleet does not fit in the cache, so a beat spends most of its time waiting for its
//! node. Asking a few beats ahead lets those waits overlap with the work.

const LINE: usize = 64;

#[inline]
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<i8>();
    let into_line = start.addr() % LINE;
    for offset in (0..into_line + size_of_val(value)).step_by(LINE) {
        prefetch_line(start.wrapping_sub(into_line).wrapping_add(offset));
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
#[inline]
fn prefetch_line(line: *const i8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 has SSE, and a prefetch neither reads for the program nor faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(line) }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch_line(_line: *const i8) {}
