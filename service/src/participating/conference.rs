//! Subscriptions to who is in a group call (§10.1.3.3).

use sip::body::{Conference, Info, Part};
use sip::mcptt::Warning;
use sip::{DialogKey, Incoming};

use super::origination::named_call;
use super::urgency::{Carrier, Petition};
use super::{Failure, Participating};
use crate::fleet::UserId;
use crate::messages::{Change, Up};
use crate::{CallId, Shared};

#[derive(Debug, Default)]
pub(super) struct Watched {
    conference: Conference,
    pub watchers: Vec<DialogKey>,
}

impl Participating {
    pub(super) fn on_conference_subscribe(
        &mut self,
        cx: &mut Shared,
        user: &UserId,
        request: &Incoming,
    ) -> Result<(), Failure> {
        let info = Info::parse(request.part(Info::TYPE))?;
        let radio = self.radios.sender(user, request, info.client_id.as_deref())?;
        let call = named_call(&request.uri)?.ok_or(Warning::NO_SUCH_CALL)?;
        Failure::unless_here(cx.node_for_token(call.0))?;
        let carrier = Carrier::Subscribe(Box::new(request.clone()), call);
        let ticket = self.petitions.insert(Petition { radio, group: None, change: Change::default(), carrier });
        cx.up.push_back(Up::Watch { ticket, user: user.clone(), call });
        Ok(())
    }

    pub(super) fn on_participants(&mut self, cx: &Shared, call: CallId, conference: Option<Conference>) {
        let watched = self.conferences.entry(call).or_default();
        let watchers = watched.watchers.clone();
        match conference {
            Some(conference) if conference == watched.conference => {}
            Some(conference) => {
                watched.conference = conference;
                watchers.into_iter().for_each(|key| self.notify(cx, key, None));
            }
            None => {
                (watched.conference.users, watched.conference.user_count) = (Vec::new(), 0);
                watchers.into_iter().for_each(|key| self.terminate(cx, key, "noresource"));
                self.conferences.remove(&call);
            }
        }
    }

    pub(super) fn describe_conference(
        &self,
        cx: &Shared,
        call: CallId,
        subscriber: &UserId,
        version: u32,
    ) -> Vec<Part> {
        let Some(Watched { conference, .. }) = self.conferences.get(&call) else { return Vec::new() };
        let info = Info {
            request_uri: Some(cx.uri(subscriber)),
            calling_group: Some(conference.group.clone()),
            ..Info::default()
        };
        vec![info.to_part(), conference.to_part(version)]
    }
}
