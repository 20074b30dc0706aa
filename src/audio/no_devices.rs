//! Stands in for `devices.rs` in a build without the `microphone` feature.

use super::Samples;

pub(crate) enum Devices {}

impl Devices {
    pub(crate) fn open(_on_failure: impl Fn(String) + Clone + Send + 'static) -> anyhow::Result<Self> {
        anyhow::bail!(
            "this build has no microphone support; build it with `cargo build --release --features microphone`, \
             which on Linux needs the ALSA headers (libasound2-dev or alsa-lib-devel)"
        )
    }

    pub(crate) fn play(&self, _talkburst: Option<u64>, _samples: Samples) {}

    pub(crate) fn fill_gap(&self, _talkburst: u64, _samples: Samples) {}

    pub(crate) fn discard_captured(&self) {}

    pub(crate) fn take_captured(&self) -> Option<Samples> {
        match *self {}
    }
}
