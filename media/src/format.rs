//! The audio formats that a call can carry.

use std::time::Duration;

use crate::amr::Packing;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Codec {
    #[default]
    AmrWb,
    Opus,
    G722,
    Pcmu,
    Pcma,
    /// P25 Phase 1.
    Imbe,
    /// P25 Phase 2.
    Ambe,
    Tetra,
}

impl Codec {
    /// Those that can be encoded and decoded here.
    pub const ALL: [Self; 5] = [Self::AmrWb, Self::Opus, Self::G722, Self::Pcmu, Self::Pcma];
    /// Those of land mobile radio, whose frames only pass through.
    const VOCODERS: [Self; 3] = [Self::Imbe, Self::Ambe, Self::Tetra];

    pub fn with_vocoders() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().chain(Self::VOCODERS)
    }

    pub fn is_vocoder(self) -> bool {
        Self::VOCODERS.contains(&self)
    }

    /// The encoding name in SDP.
    pub fn name(self) -> &'static str {
        match self {
            Self::AmrWb => "AMR-WB",
            Self::Opus => "opus",
            Self::G722 => "G722",
            Self::Pcmu => "PCMU",
            Self::Pcma => "PCMA",
            Self::Imbe => "IMBE",
            Self::Ambe => "AMBE",
            Self::Tetra => "TETRA",
        }
    }

    /// RTP timestamp units per second.
    pub fn clock_rate(self) -> u32 {
        match self {
            Self::AmrWb => 16_000,
            Self::Opus => 48_000,
            Self::G722 | Self::Pcmu | Self::Pcma | Self::Imbe | Self::Ambe | Self::Tetra => 8_000,
        }
    }

    /// A time in RTP timestamp units, which wrap.
    pub(crate) fn ticks(self, time: Duration) -> u32 {
        (time.as_micros() * u128::from(self.clock_rate()) / 1_000_000) as u32
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::with_vocoders().find(|codec| codec.name().eq_ignore_ascii_case(name))
    }
}

/// What one leg negotiated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub codec: Codec,
    /// Matters for AMR-WB only.
    pub packing: Packing,
    /// The peer's number for the format, which packets to it carry (RFC 3264 §5.1).
    pub send_type: u8,
    /// Our number for it. Packets from the peer may carry either.
    pub receive_type: u8,
}

impl Format {
    /// That of a call's shared stream, unless the call is encrypted end to end.
    pub const MULTICAST: Self =
        Self { codec: Codec::AmrWb, packing: Packing::BandwidthEfficient, send_type: 96, receive_type: 96 };

    pub fn accepts(&self, payload_type: u8) -> bool {
        payload_type == self.receive_type || payload_type == self.send_type
    }
}
