//! The bearers that the server has announced, and the calls that are on them (§14.3).

use std::net::{SocketAddr, SocketAddrV4};

use floor::multicast::Subchannel;
use floor::wire;
use sip::body::{Announcement, Info, ListeningStatus, SDP};
use sip::{Incoming, Response};

use super::{Call, Calls, State};
use crate::errand::Purpose;
use crate::line::Use;
use crate::reception::Reception;
use crate::{Event, Shared};

/// Each node of a cluster announces its own. Past this, the oldest is forgotten.
const MAX_BEARERS: usize = 32;

impl Call {
    fn reception(&self) -> Option<&Reception> {
        if let State::Up(line) = &self.state { line.reception.as_deref() } else { None }
    }
}

impl Calls {
    pub(crate) fn on_announcement(&mut self, cx: &Shared, message: &Incoming, body: &[u8]) -> Response {
        match Announcement::parse(body, message.part(SDP)) {
            _ if !cx.profile.multicast => cx.agent.explain(488, "this radio takes no multicast"),
            Err(error) => cx.agent.explain(400, &error.to_string()),
            Ok(announced) => {
                for (tmgi, control) in announced {
                    self.bearers.retain(|&(known, _)| known != tmgi);
                    self.bearers.splice(..0, control.map(|control| (tmgi, control)));
                    self.bearers.truncate(MAX_BEARERS);
                }
                Response::new(200)
            }
        }
    }

    pub(crate) fn multicast_groups(&self) -> impl Iterator<Item = SocketAddrV4> {
        let calls = self.calls.iter().flatten().filter_map(|call| call.reception()?.address());
        self.bearers.iter().map(|&(_, control)| control).chain(calls)
    }

    pub(crate) fn handle_multicast(&mut self, cx: &mut Shared, group: SocketAddrV4, packet: &mut [u8]) {
        if self.bearers.iter().any(|&(_, control)| control == group) {
            let messages = wire::packets(packet).flatten().filter_map(|packet| Subchannel::decode(&packet));
            messages.for_each(|message| self.on_subchannel(cx, message));
        } else if let Some(number) = self.find(|call| call.reception().and_then(Reception::address) == Some(group)) {
            let is_audible = self.is_audible(cx, number);
            self.on_line(cx, number, |cx, group, line| {
                line.handle_multicast(cx, if is_audible { Use::Heard(group) } else { Use::Muted }, packet)
            });
        }
        self.tend_multicast(cx);
    }

    fn on_subchannel(&mut self, cx: &mut Shared, message: Subchannel) {
        let (Subchannel::Map { group, .. } | Subchannel::Unmap { group }) = &message;
        let group = cx.profile.name(group);
        let Some(Call { state: State::Up(line), .. }) = self.calls.iter_mut().flatten().find(|it| it.group == group)
        else {
            return;
        };
        match message {
            Subchannel::Map { tmgi, address: SocketAddr::V4(address), .. }
                if address.ip().is_multicast()
                    && line.can_take_keys()
                    && self.bearers.iter().any(|&(known, _)| known == tmgi) =>
            {
                line.reception.get_or_insert_with(|| Box::new(Reception::new(cx.now, tmgi))).map(cx.now, tmgi, address)
            }
            Subchannel::Map { .. } => {}
            Subchannel::Unmap { .. } => line.reception.iter_mut().for_each(|reception| reception.unmap(cx.now)),
        }
    }

    pub(crate) fn on_listening_reported(&mut self, cx: &mut Shared, call: &str, listening: bool, is_accepted: bool) {
        if let Some(number) = self.find(|it| it.identity == call) {
            self.on_line(cx, number, |cx, _, line| {
                line.reception.iter_mut().for_each(|reception| reception.on_reported(cx.now, listening, is_accepted))
            });
        }
        self.tend_multicast(cx);
    }

    /// Tells the server and the user what has changed.
    pub(super) fn tend_multicast(&mut self, cx: &mut Shared) {
        for Call { group, identity, state, .. } in self.calls.iter_mut().flatten() {
            let State::Up(line) = state else { continue };
            let Some(reception) = &mut line.reception else { continue };
            reception.handle_timeout(cx.now);
            cx.events.extend(reception.poll_change().map(|active| Event::Multicast { group: group.clone(), active }));
            if let Some(is_listening) = reception.poll_report(cx.now) {
                let status =
                    ListeningStatus { is_listening, session: Some(identity.clone()), tmgis: vec![reception.tmgi] };
                let info = Info { request_uri: Some(cx.own_uri()), ..Info::default() };
                cx.send_message(Purpose::Listening(identity.clone(), is_listening), info, Some(status.to_part()));
            }
        }
    }
}
