//! For what outlasts the mesh's restarts, such as pages and the control socket: the part of the
//! running mesh that it needs, whenever there is one.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::watch;

/// Where the daemon keeps the running mesh.
pub struct Slot<T> {
    value: watch::Sender<Option<T>>,
    restarts: watch::Sender<()>,
}

type Visit<T> = dyn Fn(&mut dyn FnMut(&T)) + Send + Sync;

/// A view of a [`Slot`], or of one part of what it holds.
#[derive(Clone)]
pub struct Current<T> {
    /// Shows the value, if there is one, to a function.
    visit: Arc<Visit<T>>,
    restarts: watch::Receiver<()>,
}

impl<T: Clone + Send + Sync + 'static> Slot<T> {
    pub fn empty() -> Self {
        Self {
            value: watch::Sender::new(None),
            restarts: watch::Sender::new(()),
        }
    }

    pub fn set(&self, value: Option<T>) {
        self.value.send_replace(value);
        self.restarts.send_replace(());
    }

    pub fn current(&self) -> Current<T> {
        let value = self.value.subscribe();
        Current {
            visit: Arc::new(move |see| value.borrow().iter().for_each(see)),
            restarts: self.restarts.subscribe(),
        }
    }
}

impl<T: 'static> Current<T> {
    /// Fails while this host is in no network.
    pub fn get(&self) -> Result<T>
    where
        T: Clone,
    {
        let mut found = None;
        (self.visit)(&mut |value| found = Some(value.clone()));
        found.context(crate::host::NO_NETWORK)
    }

    pub fn part<P: 'static>(&self, part: fn(&T) -> &P) -> Current<P> {
        let visit = self.visit.clone();
        Current {
            visit: Arc::new(move |see| visit(&mut |whole| see(part(whole)))),
            restarts: self.restarts.clone(),
        }
    }

    /// Changes each time that the mesh stops or starts from now on.
    pub fn restarts(&self) -> watch::Receiver<()> {
        let mut restarts = self.restarts.clone();
        restarts.mark_unchanged();
        restarts
    }
}
