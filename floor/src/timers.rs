//! How long the server's side of floor control waits (TS 24.380 §11.1.3).

use std::time::Duration;

/// The timers that one server uses in all its calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// T1: a talker who sends no audio for this long loses the floor.
    pub end_of_media: Duration,
    /// T3: how long a revoked talker is still heard.
    pub revoke_grace: Duration,
    /// How long audio that a Floor Release overtook is still forwarded.
    pub release_tail: Duration,
    /// T7, T8 and T20: the pause between repeats of Floor Idle, Revoke and Granted.
    pub repeat_interval: Duration,
    /// C7: how often Floor Idle is sent, the first time included.
    pub idle_repeats: u8,
    /// T9: how long a talker who ran into the time limit must wait.
    pub retry_after: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            end_of_media: Duration::from_secs(4),
            revoke_grace: Duration::from_millis(150),
            release_tail: Duration::from_millis(60),
            repeat_interval: Duration::from_secs(1),
            idle_repeats: 10,
            retry_after: Duration::ZERO,
        }
    }
}
