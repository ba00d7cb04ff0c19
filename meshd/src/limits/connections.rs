//! The cap on connections that are served at once, in all and for each peer.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[derive(Clone, Copy)]
pub struct ConnectionLimits {
    pub total: usize,
    pub per_peer: usize,
}

/// Counts the open connections of each peer, which may be an address, a member or a user.
#[derive(Clone)]
pub struct Connections<P>(Arc<Mutex<BTreeMap<P, usize>>>);

/// One connection, which counts until this is dropped.
pub struct Permit<P: Ord + Copy> {
    connections: Connections<P>,
    peer: P,
}

impl<P> Default for Connections<P> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<P: Ord + Copy> Connections<P> {
    fn open(&self) -> MutexGuard<'_, BTreeMap<P, usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn count(&self) -> usize {
        self.open().values().sum()
    }

    /// `None` if one more of `peer` would be beyond the `limits`.
    pub fn admit(&self, peer: P, limits: ConnectionLimits) -> Option<Permit<P>> {
        let mut open = self.open();
        let its_own = open.get(&peer).copied().unwrap_or(0);
        if its_own >= limits.per_peer || open.values().sum::<usize>() >= limits.total {
            return None;
        }
        open.insert(peer, its_own + 1);
        Some(Permit {
            connections: self.clone(),
            peer,
        })
    }
}

impl<P: Ord + Copy> Permit<P> {
    /// Counts the connection for as long as it is being served.
    pub async fn during<T>(self, serving: impl Future<Output = T>) -> T {
        serving.await
    }
}

impl<P: Ord + Copy> Drop for Permit<P> {
    fn drop(&mut self) {
        let mut open = self.connections.open();
        if let Some(count @ 2..) = open.remove(&self.peer) {
            open.insert(self.peer, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const LIMITS: ConnectionLimits = ConnectionLimits {
        total: 3,
        per_peer: 2,
    };

    #[test]
    fn neither_one_peer_nor_all_together_pass_their_limit() {
        let connections = Connections::default();
        let mut permits = ['a', 'a', 'a', 'b', 'c'].map(|peer| connections.admit(peer, LIMITS));
        assert_eq!(
            permits.each_ref().map(Option::is_some),
            [true, true, false, true, false]
        );
        permits[0] = None;
        assert!(connections.admit('a', LIMITS).is_some());
        drop(permits);
        assert!(connections.open().is_empty());
    }

    #[test]
    fn a_connection_counts_while_it_is_served_and_no_longer() {
        let connections = Connections::default();
        let permit = connections.admit('a', LIMITS).unwrap();
        let serving = permit.during(async { connections.count() });
        assert_eq!(serving.now_or_never(), Some(1));
        assert_eq!(connections.count(), 0);
    }
}
