//! Gives back the memory that reading a fleet took.

/// The allocator would keep it until the same thread needs as much again: 280 MB after a fleet of 100,000 users.
#[allow(unsafe_code, reason = "mimalloc has no safe way to ask for this")]
pub(crate) fn release() {
    // SAFETY: it takes no pointer, touches only memory that is free, and can be called on any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
