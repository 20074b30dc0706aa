//! What comes over a link, and who in this program takes it.

use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use service::cluster::{NodeId, Word};
use service::fleet::{GroupId, UserId};
use service::{Service, Tile};

use super::Links;
use crate::admin::{Admin, Described};
use crate::store::Session;

#[derive(Deserialize, Serialize)]
pub(crate) enum Frame {
    Word(Word),
    Ask(u64, Question),
    Answer(u64, Value),
    Event(Described),
    /// The sender has changed the fleet, a token or a key in the database.
    Stored,
    /// The events of a change of the fleet, and the revision that it has led to.
    Fleet(i64, Vec<Described>),
    /// At the console: those that have ended, and one that is new or has changed.
    Sessions(Vec<String>, Option<Session>),
}

/// What only the node with a call knows.
#[derive(Deserialize, Serialize)]
pub(crate) enum Question {
    Calls,
    Activity { user: UserId, group: GroupId },
    Members { user: UserId, group: GroupId, text: String },
}

impl Question {
    fn answer(self, service: &Service, now: Instant) -> Value {
        match self {
            Self::Calls => json!(Vec::from_iter(service.call_views(now))),
            Self::Activity { user, group } => json!(service.tile(&user, &group).map(Tile::activity)),
            Self::Members { user, group, text } => json!(service.members(&user, &group, &text)),
        }
    }
}

/// Anything may have been missed while there was no link.
pub(super) async fn on_linked(node: NodeId, admin: &Arc<Admin>) -> anyhow::Result<()> {
    admin.changed_elsewhere.notify_one();
    admin.feed.add_reset();
    admin.reload_sessions();
    admin.remote.ask(move |service, now| service.set_link(now, node, true)).await
}

pub(super) async fn on_frames(links: &Links, node: NodeId, frames: Vec<Frame>, admin: &Admin) -> anyhow::Result<()> {
    let (mut words, mut questions, mut events) = (Vec::new(), Vec::new(), Vec::new());
    for frame in frames {
        match frame {
            Frame::Word(word) => words.push(word),
            Frame::Ask(number, question) => questions.push((number, question)),
            Frame::Answer(number, value) => links.on_answer(number, value),
            Frame::Event(event) => events.push(event),
            Frame::Stored => admin.changed_elsewhere.notify_one(),
            Frame::Fleet(revision, events) => admin.relay_change(revision, events),
            Frame::Sessions(ended, changed) => admin.adopt_sessions(&ended, changed),
        }
    }
    let serve = move |service: &mut Service, now| {
        words.into_iter().for_each(|word| service.handle_word(now, node, word));
        Vec::from_iter(
            questions.into_iter().map(|(number, it)| Frame::Answer(number, Question::answer(it, service, now))),
        )
    };
    admin.remote.ask(serve).await?.iter().for_each(|answer| links.send(Some(node), answer));
    // Whoever follows an event then finds its outcome.
    events.into_iter().for_each(|event| admin.feed.add_described(event));
    Ok(())
}
