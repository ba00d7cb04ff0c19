//! Watching the mesh: who is in reach, the timeline, the map, hosts' health, the survey, speed
//! tests, and what `doctor` finds of the members.

pub mod cli;
pub mod control;
pub mod doctor;
pub mod health;
pub mod map;
pub mod metrics;
pub mod queries;
pub mod reach;
pub mod responder;
pub mod routes;
pub mod site;
pub mod speed;
pub mod survey;
pub mod topology;
pub mod upkeep;
pub mod views;

use std::sync::Arc;

use anyhow::Result;
use meshcore::{Limiter, TraceId, TracedPath, limits};
use tokio::sync::{Mutex, broadcast, watch};
use tokio::task::JoinSet;

use self::topology::Rounds;
use self::upkeep::SharedJournal;
use crate::chat::supervisor::ChatHandle;
use crate::host::Host;

#[derive(Clone)]
pub struct Monitor {
    pub host: Host,
    /// For the trees of rooms on the map.
    chat: ChatHandle,
    journal: SharedJournal,
    /// Changes when the timeline says that a member has come or gone.
    reach_changed: watch::Sender<()>,
    rounds: Arc<Rounds>,
    traces: broadcast::Sender<(TraceId, Vec<TracedPath>)>,
    /// These two are held while a test or a fetch runs.
    speed_tests: Arc<Mutex<Limiter>>,
    fetching_picture: Arc<Mutex<()>>,
}

impl Monitor {
    pub fn new(host: Host, chat: ChatHandle) -> Self {
        Self {
            journal: SharedJournal::open(&host.state, &host.network),
            host,
            chat,
            reach_changed: watch::Sender::new(()),
            rounds: Arc::default(),
            traces: broadcast::Sender::new(limits::TRACES),
            speed_tests: Arc::default(),
            fetching_picture: Arc::default(),
        }
    }

    pub fn spawn(&self, tasks: &mut JoinSet<Result<()>>) {
        tasks.spawn(upkeep::keep_timeline(self.clone()));
        tasks.spawn(upkeep::report_health(self.clone()));
        tasks.spawn(upkeep::query_for_organiser(self.clone()));
        tasks.spawn(site::keep_copies(self.clone()));
        tasks.spawn(speed::follow(self.clone()));
    }

    /// Call when the node has finished a trace.
    pub fn note_trace(&self, id: TraceId, paths: Vec<TracedPath>) {
        self.traces.send((id, paths)).ok();
    }
}
