//! The user's functional aliases (§9A.2.1). The radio watches them once its user has asked for one.

use sip::body::{Affiliations, AliasState, Aliases, Info, Part};
use sip::mcptt::FOREVER;
use sip::{DialogKey, Incoming, Method, Response};

use crate::errand::{Errand, Purpose};
use crate::{Event, Failure, Group, Shared};

#[derive(Default)]
pub(crate) struct AliasList {
    subscription: Option<DialogKey>,
    last_notify: Option<u32>,
    held: Vec<Group>,
    /// To take (true) or give up, until the server has decided.
    wishes: Vec<(Group, bool)>,
    take_over: bool,
    /// The `p-id-fa` of the latest PUBLISH.
    publishing: Option<String>,
}

impl AliasList {
    pub(crate) fn wish(&mut self, cx: &mut Shared, alias: &str, wanted: bool, take_over: bool) {
        let alias = cx.profile.name(alias);
        self.wishes.retain(|(other, _)| *other != alias);
        self.wishes.push((alias, wanted));
        self.take_over = take_over;
        match (self.subscription, self.last_notify) {
            (None, _) => self.subscribe(cx),
            (Some(_), None) => {}
            (Some(_), Some(_)) => self.publish(cx),
        }
    }

    /// After a sign-in that the server may have taken for a first one.
    pub(crate) fn restore(&mut self, cx: &mut Shared) {
        self.wishes = Vec::from_iter(self.kept().map(|alias| (alias.clone(), true)).chain(self.wishes.clone()));
        if !self.wishes.is_empty() {
            self.subscribe(cx);
        }
    }

    pub(crate) fn on_refused(&mut self, cx: &mut Shared, failure: &Failure) {
        self.subscription = None;
        cx.events.extend(self.wishes.drain(..).map(|(group, _)| Event::Refused { group, failure: failure.clone() }));
    }

    pub(crate) fn awaits(&self, notify: &Incoming) -> bool {
        self.subscription.is_some() && DialogKey::of(notify) == self.subscription
    }

    pub(crate) fn on_notify(&mut self, cx: &mut Shared, notify: &Incoming) {
        cx.agent.respond(cx.now, notify, &Response::new(200));
        if notify.headers.bare("Subscription-State") == Some("terminated") {
            self.subscription = None;
            return;
        }
        let Some(state) = Aliases::parse(notify.part(Affiliations::TYPE)) else { return };
        let those = |wanted| {
            let listed = state.aliases.iter().filter(|(_, state)| *state == Some(wanted));
            Vec::from_iter(listed.map(|(uri, _)| cx.profile.name(uri)))
        };
        let (before, is_first, mut contested) =
            (self.held.clone(), self.last_notify.is_none(), those(AliasState::TakeOverPossible));
        if self.last_notify < Some(notify.headers.sequence()) {
            (self.last_notify, self.held) = (Some(notify.headers.sequence()), those(AliasState::Activated));
        }
        let is_answer = self.publishing.take_if(|id| Some(&*id) == state.publish_id.as_ref()).is_some();
        if is_first {
            self.publish(cx);
        } else if is_answer || self.held != before {
            let decided = self.wishes.extract_if(.., |_| is_answer);
            let refused =
                Vec::from_iter(decided.filter(|(it, wanted)| *wanted && !self.held.contains(it)).map(|(it, _)| it));
            contested.retain(|alias| refused.contains(alias));
            cx.events.push_back(Event::Aliases { held: self.held.clone(), refused, contested });
        }
    }

    fn kept(&self) -> impl Iterator<Item = &Group> {
        self.held.iter().filter(|&alias| self.wishes.iter().all(|(other, _)| other != alias))
    }

    fn subscribe(&mut self, cx: &mut Shared) {
        let (key, errand) = errand(cx, Method::Subscribe, None);
        (self.subscription, self.last_notify) = (Some(key), None);
        errand.with("Contact", cx.contact()).with("Accept", Affiliations::TYPE).send(cx);
    }

    fn publish(&mut self, cx: &mut Shared) {
        self.publishing = Some(format!("{:016x}", cx.agent.entropy.token()));
        let asked = self.wishes.iter().filter(|(_, wanted)| *wanted).map(|(alias, _)| alias);
        let document = Aliases {
            entity: cx.own_uri(),
            client_id: cx.client_id.clone(),
            aliases: self.kept().chain(asked).map(|alias| (cx.profile.uri(alias), None)).collect(),
            take_over: self.take_over,
            publish_id: self.publishing.clone(),
        };
        errand(cx, Method::Publish, Some(document.to_part())).1.send(cx);
    }
}

fn errand(cx: &mut Shared, method: Method, document: Option<Part>) -> (DialogKey, Errand) {
    let (request_uri, client_id) = (Some(cx.own_uri()), Some(cx.client_id.clone()));
    let info = Info { request_uri, client_id, wants_alias_status: document.is_none(), ..Info::default() };
    let (dialog, parts) = (cx.dialog_with_service(), [info.to_part()].into_iter().chain(document).collect());
    (
        dialog.key(),
        Errand::new(Purpose::Alias, dialog, method, parts).with("Event", "presence").with("Expires", FOREVER),
    )
}
