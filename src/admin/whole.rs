//! Views of the whole cluster, for which the node with a call is asked. One that does not answer in time is left out.

use futures_util::future::join_all;
use service::fleet::{GroupId, UserId};
use service::{CallView, Member, Service, Tile};

use super::Admin;
use crate::cluster::Question;

impl Admin {
    /// In the order of their IDs.
    pub(crate) async fn calls(&self) -> anyhow::Result<Vec<CallView>> {
        let mut calls = self.remote.ask(|service, now| Vec::from_iter(service.call_views(now))).await?;
        if let Some(links) = &self.links {
            let asked = links.nodes().into_iter().map(|node| links.ask::<Vec<CallView>>(node, Question::Calls));
            calls.extend(join_all(asked).await.into_iter().flatten().flatten());
            calls.sort_by(|one, other| one.id.cmp(&other.id));
        }
        Ok(calls)
    }

    pub(crate) async fn tiles(
        &self,
        user: &UserId,
        groups: Vec<GroupId>,
    ) -> anyhow::Result<Vec<(Option<Tile>, GroupId)>> {
        let own = user.clone();
        let look = move |service: &mut Service, _| {
            Vec::from_iter(groups.into_iter().map(|id| (service.tile(&own, &id), service.node_of_call(&id), id)))
        };
        let complete = |(mut tile, node, group): (Option<Tile>, _, GroupId)| async move {
            if let Some((links, node)) = self.links.as_ref().zip(node).filter(|_| tile.is_some())
                && let Some(activity) =
                    links.ask(node, Question::Activity { user: user.clone(), group: group.clone() }).await
            {
                tile = tile.map(|tile| tile.with(activity));
            }
            (tile, group)
        };
        Ok(join_all(self.remote.ask(look).await?.into_iter().map(complete)).await)
    }

    pub(crate) async fn members(&self, user: UserId, group: GroupId, text: String) -> anyhow::Result<Vec<Member>> {
        let question = Question::Members { user: user.clone(), group: group.clone(), text: text.clone() };
        let look =
            move |service: &mut Service, _| (service.members(&user, &group, &text), service.node_of_call(&group));
        let (members, node) = self.remote.ask(look).await?;
        let Some((links, node)) = self.links.as_ref().zip(node) else { return Ok(members) };
        Ok(links.ask(node, question).await.unwrap_or(members))
    }
}
