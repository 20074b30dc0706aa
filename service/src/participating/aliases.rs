//! Taking and giving up functional aliases (§9A.2.2.2).

use sip::body::{AliasState, Aliases};

use super::Participating;
use super::publication::Package;
use crate::fleet::{AliasId, UserId};
use crate::{Event, Shared};

impl Participating {
    /// Makes a user's aliases those of `wanted` that the user may have, and that are free or can be taken over.
    pub(super) fn set_aliases(&mut self, cx: &mut Shared, user: &UserId, wanted: Vec<AliasId>, take_over: bool) {
        let before = cx.holdings.of(user).to_vec();
        before.iter().filter(|alias| !wanted.contains(alias)).for_each(|alias| cx.holdings.give_up(user, alias));
        let mut contested = Vec::new();
        for alias in wanted {
            let (rules, holders) = (&cx.fleet.aliases[&alias], cx.holdings.holders(&alias));
            if !rules.users.contains(user) || holders.contains(user) || contested.contains(&alias) {
                continue;
            }
            match holders.first().filter(|_| holders.len() >= rules.max_holders).cloned() {
                None => {}
                Some(relieved) if rules.take_over && take_over => {
                    cx.holdings.give_up(&relieved, &alias);
                    self.on_aliases_changed(cx, &relieved);
                    self.notify_watchers(cx, &relieved, Package::Aliases, None);
                }
                Some(_) => {
                    contested.extend(rules.take_over.then_some(alias));
                    continue;
                }
            }
            cx.holdings.take(user, &alias);
        }
        if !contested.is_empty() || self.personal.contains_key(user) {
            self.personal(user).contested = contested;
        }
        if cx.holdings.of(user) != before {
            self.on_aliases_changed(cx, user);
        }
    }

    pub(super) fn describe_aliases(&self, cx: &Shared, user: &UserId) -> Aliases {
        let held = cx.holdings.of(user).iter().map(|alias| (cx.uri(alias), Some(AliasState::Activated)));
        let contested = self.personal.get(user).into_iter().flat_map(|personal| &personal.contested);
        let contested = contested.map(|alias| (cx.uri(alias), Some(AliasState::TakeOverPossible)));
        Aliases { entity: cx.uri(user), aliases: held.chain(contested).collect(), ..Aliases::default() }
    }

    fn on_aliases_changed(&mut self, cx: &mut Shared, user: &UserId) {
        cx.report(Event::Aliases { user: user.clone(), aliases: cx.holdings.of(user).to_vec() });
        self.reseat_user(cx, user);
    }
}
