//! The parameters of the floor control line (TS 24.380 §12.1.2).

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FloorParams {
    pub queueing: bool,
    pub priority: Option<u8>,
    pub implicit_request: bool,
    pub granted: bool,
    /// `mc_ssrc`: the SSRC that the offerer must send audio with.
    pub audio_ssrc: Option<u32>,
    /// `mc_floor_ssrc`: the SSRC for floor messages to this side.
    pub floor_ssrc: Option<u32>,
    /// Its own attribute: this side knows Talkburst's floor extension.
    pub extended: bool,
}

impl FloorParams {
    /// The grammar separates with colons, and everyone sends semicolons. Unknown names are ignored.
    pub(super) fn parse(list: &str) -> Self {
        let mut params = Self::default();
        for item in list.split([';', ':', ' ']) {
            let (name, value) = item.split_once('=').unwrap_or((item, ""));
            match name {
                "mc_queueing" | "mc_queing" => params.queueing = true,
                "mc_priority" => params.priority = value.parse().ok(),
                "mc_implicit_request" => params.implicit_request = true,
                "mc_granted" => params.granted = true,
                "mc_ssrc" => params.audio_ssrc = value.parse().ok(),
                "mc_floor_ssrc" => params.floor_ssrc = value.parse().ok(),
                _ => {}
            }
        }
        params
    }

    pub(super) fn list(&self) -> String {
        let flag = |name: &str, set: bool| set.then(|| name.to_owned());
        let number = |name: &str, value: Option<u32>| value.map(|value| format!("{name}={value}"));
        let items = [
            flag("mc_queueing", self.queueing),
            number("mc_priority", self.priority.map(u32::from)),
            flag("mc_granted", self.granted),
            flag("mc_implicit_request", self.implicit_request),
            number("mc_ssrc", self.audio_ssrc),
            number("mc_floor_ssrc", self.floor_ssrc),
        ];
        items.into_iter().flatten().collect::<Vec<_>>().join(";")
    }

    /// What of ours an answer may say: nothing that the offer lacked, apart from `mc_ssrc` (§14.3).
    pub(super) fn answering(self, offer: Self) -> Self {
        let implicit_request = self.implicit_request && offer.implicit_request;
        Self {
            queueing: self.queueing && offer.queueing,
            priority: self
                .priority
                .zip(offer.priority)
                .map(|(ours, theirs)| ours.min(theirs))
                .filter(|&level| level > 0),
            implicit_request,
            granted: implicit_request && self.granted && offer.granted,
            audio_ssrc: self.audio_ssrc.filter(|_| implicit_request),
            floor_ssrc: offer.floor_ssrc.and(self.floor_ssrc),
            extended: self.extended && offer.extended,
        }
    }
}
