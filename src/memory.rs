//! Gives free memory back to the system. The allocator would keep it until the same thread needs as much again.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// A thread that has nothing to do wakes this often, to `tidy`.
pub(crate) const INTERVAL: Duration = Duration::from_secs(2);

/// That of this thread, and what others have let go of: 280 MB after reading a fleet of 100,000 users.
pub(crate) fn release() {
    collect(true);
    trim_c_heap();
}

/// Lets go of this thread's own, for the next `release`. It is quick, and does nothing if it has just been done.
pub(crate) fn tidy(now: Instant) {
    thread_local!(static DUE: Cell<Option<Instant>> = const { Cell::new(None) });
    if DUE.get().is_none_or(|due| due <= now) {
        DUE.set(Some(now + INTERVAL / 2));
        collect(false);
    }
}

#[allow(unsafe_code, reason = "mimalloc has no safe way to ask for this")]
fn collect(gives_back: bool) {
    // SAFETY: it takes no pointer, touches only memory that is free, and can be called on any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(gives_back) }
}

/// SQLite allocates there.
#[allow(unsafe_code, reason = "glibc has no safe way to ask for this")]
fn trim_c_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        // SAFETY: as for `collect`.
        unsafe extern "C" {
            safe fn malloc_trim(to_keep: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}
