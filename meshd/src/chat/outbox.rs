//! The outbox. Direct messages are kept by their sender, and offered to the recipient until it has
//! them. While that fails, copies in envelopes wait at other hosts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use meshcore::identity::NodeId;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Chat;
use super::exchange::{BATCH, PeerRequest, read_frame, write_frame};

/// The back-off between tries. Each try for a member out of reach floods the mesh with RREQs.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// How often to look for news of the recipient, and for messages to put in envelopes.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub async fn run(chat: &Arc<Chat>) -> Result<()> {
    let mut senders = JoinSet::new();
    let mut busy = BTreeSet::new();
    loop {
        for peer in chat
            .with(|store| store.addressees())
            .await?
            .into_iter()
            .filter(|&peer| busy.insert(peer))
        {
            senders.spawn(persist(chat.clone(), peer));
        }
        tokio::select! {
            () = chat.outbox.notified() => {}
            Some(done) = senders.join_next() => drop(busy.remove(&done?)),
        }
    }
}

/// Returns `peer` once nothing waits for it.
async fn persist(chat: Arc<Chat>, peer: NodeId) -> NodeId {
    let has_failed = AtomicBool::new(false);
    tokio::select! {
        () = retry(&chat, peer, &has_failed) => {}
        Err(error) = deposit(&chat, peer, &has_failed) => {
            tracing::debug!("direct messages for {peer} cannot be sealed: {error:#}");
            retry(&chat, peer, &has_failed).await;
        }
    }
    peer
}

async fn retry(chat: &Chat, peer: NodeId, has_failed: &AtomicBool) {
    let is_in_reach =
        || async { (chat.reach().await).is_ok_and(|reach| reach.members.contains(&peer)) };
    let mut pause = FIRST_PAUSE;
    while let Err(error) = deliver(chat, peer).await {
        tracing::debug!("direct messages for {peer} are still waiting: {error:#}");
        has_failed.store(true, Ordering::Relaxed);
        let failed = Instant::now();
        let was_in_reach = is_in_reach().await;
        tokio::time::sleep(FIRST_PAUSE).await;
        while failed.elapsed() < pause
            && chat.heard().get(&peer).is_none_or(|&heard| heard < failed)
            && (was_in_reach || !is_in_reach().await)
        {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// Keeps the waiting messages in envelopes. An envelope crosses the whole mesh, so none is made
/// while the recipient can be reached, or while nobody can. Returns only on a failure.
async fn deposit(chat: &Chat, peer: NodeId, has_failed: &AtomicBool) -> Result<()> {
    let mut changed = chat.changed.clone();
    let mut deposited = None;
    loop {
        tokio::time::sleep(FIRST_PAUSE).await;
        let reach = chat.reach().await?;
        let is_away = has_failed.load(Ordering::Relaxed) || !reach.members.contains(&peer);
        if is_away && reach.members.iter().any(|&member| member != peer) {
            changed.mark_unchanged();
            let step = chat.with(move |store| {
                let room = super::message::RoomId::direct(store.me(), peer);
                let revision = Some((store.room(room)?.revision, store.roster.borrow().directory));
                if revision != deposited {
                    store.deposit(peer)?;
                }
                Ok(revision)
            });
            deposited = step.await?;
            tokio::time::timeout(LONGEST_PAUSE, changed.changed())
                .await
                .ok();
        }
    }
}

async fn deliver(chat: &Chat, peer: NodeId) -> Result<()> {
    loop {
        let batch = chat.with(move |store| store.outbox(peer, BATCH)).await?;
        if batch.is_empty() {
            return Ok(());
        }
        let (mut send, mut receive) = chat.quic()?.stream_to(peer).await?;
        write_frame(&mut send, &PeerRequest::Deliver(batch.clone())).await?;
        ensure!(
            read_frame::<bool>(&mut receive).await?,
            "the recipient did not store them"
        );
        chat.note_heard(peer);
        chat.with(move |store| store.mark_delivered(&batch)).await?;
    }
}
