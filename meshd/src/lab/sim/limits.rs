//! How much a simulation may ask for. What is beyond a limit is refused before anything runs.

use anyhow::{Result, ensure};
use meshcore::Scheme;
use meshcore::sim::{Destination, Layout, Trial};
use rustix::process::{Resource, getrlimit};

/// A reader holds several times its file in memory.
pub const SCENARIO_BYTES: u64 = 1 << 20;
pub const FLOWS_BYTES: u64 = 8 << 20;
pub const TOPOLOGY_BYTES: u64 = 32 << 20;
pub const MOVEMENT_BYTES: u64 = 64 << 20;

/// The directory holds 4,096 records.
pub const NODES: usize = 4000;
/// A map also lists the nodes that are offline.
pub const LISTED_NODES: usize = 20_000;
pub const LINKS: usize = 200_000;
pub const MOVES: usize = 2_000_000;
pub const FLOWS: usize = 100_000;
pub const PACKETS: f64 = 5e7;
pub const RUNS: u64 = 10_000;

const MIB: f64 = 1_048_576.0;
/// The program itself, with the files that it has read.
const PROGRAM: f64 = 200.0 * MIB;
/// A thread's stack, and the addresses that the allocator sets aside for it.
const THREAD: f64 = 130.0 * MIB;

/// The packets that a trial sends, and the deliveries of them that it waits for.
pub fn packets_and_deliveries(trial: &Trial) -> [f64; 2] {
    trial
        .flows
        .iter()
        .fold([0.0; 2], |[packets, deliveries], flow| {
            let seconds = (flow.stop_s.min(trial.duration_s) - flow.start_s).max(0.0);
            let sent = (flow.packets_per_s * seconds).ceil();
            let receivers = match flow.destination {
                Destination::Group(group) => trial.groups[group].len(),
                _ => 1,
            };
            [packets + sent, deliveries + sent * receivers as f64]
        })
}

/// The pairs of nodes that hear each other at the start, and those that at least disturb each
/// other.
fn links_and_contacts(trial: &Trial) -> [f64; 2] {
    let tracks = match &trial.layout {
        Layout::Graph { edges, .. } => return [edges.len() as f64; 2],
        Layout::Moving(tracks) => tracks,
    };
    let places: Vec<_> = tracks
        .iter()
        .filter_map(|track| track.position(0.0))
        .collect();
    // Some nodes stand for the rest, so that the answer is quick.
    let step = places.len().div_ceil(100).max(1);
    [1.0, 2.2].map(|ranges| {
        let others_near = |&[x, y, _]: &[f64; 3]| {
            let is_near =
                |[u, v, _]: &&[f64; 3]| (x - u).hypot(y - v) <= ranges * trial.radio.range_m;
            places.iter().filter(is_near).count() - 1
        };
        (places.iter().step_by(step).map(others_near).sum::<usize>() * step) as f64 / 2.0
    })
}

/// The bytes that one run is expected to take, by what takes them.
pub struct Memory([(&'static str, f64); 4]);

impl Memory {
    /// The factors are peak sizes that were measured, with some room to spare.
    pub fn of(trial: &Trial, moves: f64) -> Self {
        let nodes = trial.layout.nodes() as f64;
        let [links, contacts] = links_and_contacts(trial);
        let [packets, deliveries] = packets_and_deliveries(trial);
        let (node_bytes, link_bytes) = match trial.scheme {
            // Nodes that have met share one copy of the directory.
            Scheme::Default if trial.cold_start => (64e3 + 1000.0 * nodes, 28e3),
            Scheme::Default => (64e3 + 48.0 * nodes, 28e3),
            _ => (64e3, 100.0),
        };
        // However many others a node hears, the channel has room for links to only some dozens.
        let kept_links = links.min(nodes * 64.0 / 2.0);
        // A flood leaves each node with a route to its source.
        let routes = nodes * nodes.min(trial.flows.len() as f64);
        Self([
            ("use fewer nodes", nodes * node_bytes + routes * 1000.0),
            (
                "spread the nodes further apart",
                kept_links * link_bytes + contacts * 150.0,
            ),
            ("send fewer packets", packets * 130.0 + deliveries * 16.0),
            ("let the nodes move less", moves * 200.0),
        ])
    }

    /// How many such runs fit into `available` bytes side by side. Fails if none does.
    pub fn runs_within(&self, available: f64) -> Result<usize> {
        let run = THREAD + self.0.iter().map(|(_, bytes)| bytes).sum::<f64>();
        let largest = self.0.iter().max_by(|(_, a), (_, b)| a.total_cmp(b));
        ensure!(
            PROGRAM + run <= available,
            "a run needs about {:.0} MiB of memory and the limit here is {:.0} MiB; {}",
            (PROGRAM + run) / MIB,
            available / MIB,
            largest.map_or("", |(cure, _)| cure)
        );
        Ok(((available - PROGRAM) / run) as usize)
    }
}

/// The machine's memory, or the process's limit if that is less.
pub fn available_memory() -> f64 {
    let machine = rustix::system::sysinfo();
    let limits = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
    let limits = limits.into_iter().flatten().map(|bytes| bytes as f64);
    limits.fold(
        machine.totalram as f64 * f64::from(machine.mem_unit),
        f64::min,
    )
}
