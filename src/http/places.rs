//! Shares the HTTP server's connections between addresses, so that a flood from one keeps no other out.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::pin::Pin;

use service::host_of;
use tokio::task::{AbortHandle, JoinSet};

const MAX_SERVED: usize = 256;
/// One more is closed.
const MAX_WAITING: usize = 1024;

type Serving = Pin<Box<dyn Future<Output = ()> + Send>>;

#[derive(Default)]
pub(super) struct Places {
    tasks: JoinSet<()>,
    /// The oldest first.
    served: Vec<(IpAddr, AbortHandle)>,
    waiting: VecDeque<(IpAddr, Serving)>,
}

impl Places {
    pub(super) fn admit(&mut self, from: IpAddr, serving: impl Future<Output = ()> + Send + 'static) {
        let host = host_of(from);
        if self.served.len() < MAX_SERVED || self.make_room_for(host) {
            self.served.push((host, self.tasks.spawn(serving)));
        } else if self.waiting.len() < MAX_WAITING {
            self.waiting.push_back((host, Box::pin(serving)));
        }
    }

    /// Waits until a connection ends, and gives its place to the next.
    pub(super) async fn pass_one_on(&mut self) {
        if self.tasks.join_next().await.is_none() {
            return std::future::pending().await;
        }
        self.served.retain(|(_, task)| !task.is_finished());
        while self.served.len() < MAX_SERVED
            && let Some((host, serving)) = self.waiting.pop_front()
        {
            self.served.push((host, self.tasks.spawn(serving)));
        }
    }

    /// Closes the newest connection of the host with the most, if that host then still has no fewer than this one.
    fn make_room_for(&mut self, host: IpAddr) -> bool {
        let mut counts = HashMap::from([(host, 0)]);
        self.served.iter().for_each(|(host, _)| *counts.entry(*host).or_default() += 1);
        let greediest = counts.iter().max_by_key(|(_, count)| **count).filter(|(_, count)| **count > counts[&host] + 1);
        let newest = greediest.and_then(|(greediest, _)| self.served.iter().rposition(|(host, _)| host == greediest));
        newest.map(|place| self.served.remove(place).1.abort()).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn hosts_that_flood_get_equal_shares_and_a_place_that_comes_free_is_passed_on() {
        let (mut places, (first, second)) =
            (Places::default(), ("192.0.2.1".parse().unwrap(), "2001:db8::".parse().unwrap()));
        let held = |places: &Places| [first, second].map(|host| places.served.iter().filter(|it| it.0 == host).count());
        (0..5000).for_each(|_| places.admit(first, std::future::pending()));
        assert_eq!((held(&places), places.waiting.len()), ([256, 0], 1024));
        (0..5000).for_each(|last| places.admit([0x2001, 0xdb8, 0, 0, 0, 0, 0, last].into(), std::future::pending()));
        assert_eq!((held(&places), places.waiting.len()), ([128, 128], 1024));

        places.served[255].1.abort();
        while places.waiting.len() == 1024 {
            places.pass_one_on().await;
        }
        assert_eq!((held(&places), places.waiting.len()), ([129, 127], 1023));
    }
}
