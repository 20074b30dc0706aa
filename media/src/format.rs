//! The audio formats that a call can carry.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    AmrWb,
    Opus,
    G722,
    Pcmu,
    Pcma,
}

impl Codec {
    pub const ALL: [Self; 5] = [Self::AmrWb, Self::Opus, Self::G722, Self::Pcmu, Self::Pcma];

    /// The encoding name in SDP.
    pub fn name(self) -> &'static str {
        match self {
            Self::AmrWb => "AMR-WB",
            Self::Opus => "opus",
            Self::G722 => "G722",
            Self::Pcmu => "PCMU",
            Self::Pcma => "PCMA",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|codec| codec.name().eq_ignore_ascii_case(name))
    }
}
