//! Group chat with no server.
//!
//! To the mesh it is an ordinary application: live messages go to a multicast group on the mesh
//! interface, and whatever was missed is fetched over QUIC. The history has a thread of its own, so
//! no disk can delay a packet.

mod exchange;
mod files;
pub mod fuzz;
mod outbox;

mod ledbat;
mod live;
pub mod message;
mod quic;
mod received;
mod requests;
mod room;
mod roster;
mod store;
mod trickle;

pub use files::MAX_FILE;
pub use requests::{ChatRequest, Person, Progress, Requester};
pub use room::{DEFAULT_ROOM, room_key};
pub use roster::{PURGED_SLOT, Roster, purged_by};
pub use store::{Cursor, Entry, Page, Retention, RoomView};

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use meshcore::identity::{Membership, NodeId};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use self::live::LiveCommand;
use self::quic::Quic;
use self::store::Store;
use crate::engine::Handle;

/// Jobs waiting for the history's thread, and commands for the live task. Senders wait.
const BACKLOG: usize = 256;

type Job = Box<dyn FnOnce(&mut Store) + Send>;

pub struct Limits {
    pub history: Retention,
    pub file_bytes: u64,
}

/// The UDP ports of live messages and of catching up.
pub const PORTS: std::ops::RangeInclusive<u16> = 6375..=6376;

pub struct Chat {
    membership: Membership,
    engine: Handle,
    jobs: mpsc::Sender<Job>,
    commands: mpsc::Sender<LiveCommand>,
    /// Present while the mesh interface is up.
    quic: watch::Sender<Option<Arc<Quic>>>,
    roster: watch::Sender<Arc<Roster>>,
    /// Changes with anything that a client shows.
    pub changed: watch::Receiver<()>,
    rooms_changed: watch::Receiver<()>,
    heard: Mutex<BTreeMap<NodeId, Instant>>,
    files: files::Files,
    outbox: Arc<tokio::sync::Notify>,
    inbox: tokio::sync::Mutex<mpsc::Receiver<LiveCommand>>,
}

impl Chat {
    pub async fn open(
        directory: PathBuf,
        membership: Membership,
        engine: Handle,
        limits: Limits,
    ) -> Result<Arc<Self>> {
        let roster = watch::Sender::new(Arc::new(
            engine.call(|engine| Roster::of(&engine.node)).await?,
        ));
        let (jobs, mut queue) = mpsc::channel::<Job>(BACKLOG);
        let (opened, opening) = oneshot::channel();
        let path = directory.clone();
        let me = membership.clone();
        let names = roster.subscribe();
        std::thread::Builder::new()
            .name("meshd-history".into())
            .spawn(
                move || match Store::open(&path, me, names, limits.history) {
                    Err(error) => drop(opened.send(Err(error))),
                    Ok(mut store) => {
                        opened
                            .send(Ok((
                                store.changed.subscribe(),
                                store.rooms_changed.subscribe(),
                            )))
                            .ok();
                        for job in std::iter::from_fn(|| queue.blocking_recv()) {
                            job(&mut store);
                        }
                    }
                },
            )?;
        let (changed, rooms_changed) = opening.await??;
        let (commands, inbox) = mpsc::channel(BACKLOG);
        Ok(Arc::new(Self {
            membership,
            engine,
            jobs,
            commands,
            quic: watch::Sender::new(None),
            roster,
            changed,
            rooms_changed,
            heard: Mutex::default(),
            files: files::Files::new(directory.join("files"), limits.file_bytes),
            outbox: Default::default(),
            inbox: inbox.into(),
        }))
    }

    /// Takes part in the network through the interface with this name and index, until dropped.
    pub async fn serve(self: Arc<Self>, interface: &str, index: u32) -> Result<()> {
        let quic = Arc::new(Quic::bind(
            interface,
            &self.membership,
            self.roster.subscribe(),
        )?);
        let _closes = quic.closer();
        self.quic.send_replace(Some(quic.clone()));
        let live = live::run(&self, interface, index);
        tokio::try_join!(live, exchange::serve(&self, &quic), outbox::run(&self)).map(drop)
    }

    /// Call when the directory has changed.
    pub async fn update_roster(&self) -> Result<()> {
        self.roster.send_replace(Arc::new(
            self.engine.call(|engine| Roster::of(&engine.node)).await?,
        ));
        // This does not wait for the disk. If it fails, the next change or message tries again.
        let outbox = self.outbox.clone();
        let follow = move |store: &mut Store| match store.follow_roster() {
            Ok(true) => outbox.notify_one(),
            Ok(false) => {}
            Err(error) => tracing::warn!("chat cannot carry out a revocation: {error:#}"),
        };
        self.jobs.try_send(Box::new(follow)).ok();
        Ok(())
    }

    /// Call when our place in a group's tree is new: there may be members behind it with news.
    pub fn on_tree_joined(&self, group: IpAddr) {
        self.commands.try_send(LiveCommand::Reconnected(group)).ok();
    }

    /// Runs `job` on the history's thread.
    async fn with<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.jobs
            .send(Box::new(move |store| drop(reply.send(job(store)))))
            .await
            .ok();
        answer
            .await
            .context("chat has stopped")?
            .map_err(store::explain)
    }

    fn quic(&self) -> Result<Arc<Quic>> {
        self.quic
            .borrow()
            .clone()
            .context("the mesh interface is down")
    }

    fn heard(&self) -> std::sync::MutexGuard<'_, BTreeMap<NodeId, Instant>> {
        self.heard.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
