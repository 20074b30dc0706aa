//! Gives free memory back to the system. The allocator would keep it until the same thread needs as much again.

use std::time::Duration;

use crate::net::Remote;

const INTERVAL: Duration = Duration::from_secs(2);

/// That of this thread, and what others have let go of: 280 MB after reading a fleet of 100,000 users.
pub(crate) fn release() {
    collect(true);
}

/// For what a burst of sign-ins or calls has left. Returns once the server stops.
pub(crate) async fn keep_releasing(remote: &Remote) {
    // The control thread only lets go of its own, and does not wait for the system.
    while remote.ask(|_, _| collect(false)).await.is_ok() {
        release();
        tokio::time::sleep(INTERVAL).await;
    }
}

#[allow(unsafe_code, reason = "mimalloc has no safe way to ask for this")]
fn collect(gives_back: bool) {
    // SAFETY: it takes no pointer, touches only memory that is free, and can be called on any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(gives_back) }
}
