//! One payload type of an audio line.

const AMR_WB: &str = "AMR-WB";
const EVENTS: &str = "telephone-event";
const FIRST_DYNAMIC_TYPE: u8 = 96;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    pub payload_type: u8,
    /// As in `a=rtpmap`, such as `AMR-WB/16000`. Empty if the SDP did not say.
    pub(super) encoding: String,
    /// As in `a=fmtp`.
    pub(super) parameters: String,
}

impl Format {
    pub fn amr_wb(octet_aligned: bool) -> Self {
        let format =
            Self { payload_type: FIRST_DYNAMIC_TYPE, encoding: format!("{AMR_WB}/16000"), parameters: String::new() };
        format.with_packing(octet_aligned)
    }

    /// The usual format of an encoding that we know.
    pub fn named(name: &str) -> Self {
        match name {
            "PCMU" => Self::new(0, None, None),
            "PCMA" => Self::new(8, None, None),
            "G722" => Self::new(9, None, None),
            "opus" => Self::new(FIRST_DYNAMIC_TYPE, Some("opus/48000/2"), None),
            _ => Self::amr_wb(false),
        }
    }

    /// DTMF, at each clock rate that our codecs have (RFC 4733 §2.1).
    pub fn events() -> impl Iterator<Item = Self> {
        [8000, 16_000, 48_000]
            .into_iter()
            .map(|rate| Self::new(FIRST_DYNAMIC_TYPE, Some(&format!("{EVENTS}/{rate}")), Some("0-15")))
    }

    /// The variants of each, with dynamic payload types in turn.
    pub fn numbered(formats: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut all = Vec::from_iter(formats.into_iter().flat_map(|format| format.variants()));
        let dynamic = all.iter_mut().filter(|format| format.payload_type >= FIRST_DYNAMIC_TYPE);
        dynamic.zip(FIRST_DYNAMIC_TYPE..).for_each(|(format, number)| format.payload_type = number);
        all
    }

    pub(super) fn is_events(&self) -> bool {
        self.name().eq_ignore_ascii_case(EVENTS)
    }

    pub(super) fn clock_rate(&self) -> Option<&str> {
        self.encoding.split('/').nth(1)
    }

    /// The static types of RFC 3551 need no `a=rtpmap`.
    pub(super) fn new(payload_type: u8, encoding: Option<&str>, parameters: Option<&str>) -> Self {
        let implied = match payload_type {
            0 => "PCMU/8000",
            8 => "PCMA/8000",
            9 => "G722/8000",
            _ => "",
        };
        // These are passed on to other members, so they are kept short and printable.
        let clean = |text: &str| text.chars().filter(|c| c.is_ascii_graphic()).take(256).collect();
        Self {
            payload_type,
            encoding: clean(encoding.unwrap_or(implied)),
            parameters: clean(parameters.unwrap_or_default()),
        }
    }

    pub fn name(&self) -> &str {
        self.encoding.split('/').next().unwrap_or_default()
    }

    pub fn is_octet_aligned(&self) -> bool {
        self.parameter("octet-align") == Some("1")
    }

    /// Whether this is the named encoding, in a variant that we can carry (RFC 4867 §8.1).
    pub(super) fn is(&self, name: &str) -> bool {
        let is_on = |option| self.parameter(option).is_some_and(|value| value != "0");
        let is_plain_amr = || {
            self.encoding.split('/').nth(2).is_none_or(|channels| channels == "1")
                && !["crc", "robust-sorting", "interleaving"].into_iter().any(is_on)
        };
        self.name().eq_ignore_ascii_case(name) && (!self.is_amr() || is_plain_amr())
    }

    /// Whether the same packets fit both.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.is(other.name())
            && (self.payload_type, self.is_octet_aligned()) == (other.payload_type, other.is_octet_aligned())
    }

    /// What to offer others so that they can hear this: the same under our own number, and AMR-WB in both packings.
    pub fn variants(&self) -> Vec<Self> {
        let same = Self { payload_type: self.payload_type.min(FIRST_DYNAMIC_TYPE), ..self.clone() };
        if !self.is_amr() {
            return vec![same];
        }
        let repacked = Self { payload_type: FIRST_DYNAMIC_TYPE + 1, ..same.with_packing(!self.is_octet_aligned()) };
        vec![Self { payload_type: FIRST_DYNAMIC_TYPE, ..same }, repacked]
    }

    fn is_amr(&self) -> bool {
        self.name().eq_ignore_ascii_case(AMR_WB)
    }

    fn with_packing(&self, octet_aligned: bool) -> Self {
        let others = self
            .parameters
            .split(';')
            .filter(|item| !item.is_empty() && !item.to_ascii_lowercase().starts_with("octet-align"));
        let parameters: Vec<_> = octet_aligned.then_some("octet-align=1").into_iter().chain(others).collect();
        Self { parameters: parameters.join(";"), ..self.clone() }
    }

    fn parameter(&self, name: &str) -> Option<&str> {
        let mut items = self.parameters.split(';').map(|item| item.split_once('=').unwrap_or((item, "1")));
        items.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }
}

impl Format {
    /// A stored format: the payload type, the encoding and its parameters.
    pub fn to_record(&self) -> (u8, String, String) {
        (self.payload_type, self.encoding.clone(), self.parameters.clone())
    }

    pub fn from_record((payload_type, encoding, parameters): (u8, String, String)) -> Self {
        Self { payload_type, encoding, parameters }
    }
}
