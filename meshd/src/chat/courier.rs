//! Direct messages: kept by their sender, and offered to the recipient until it has them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use meshcore::identity::NodeId;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Chat;
use super::exchange::{Ask, BATCH, put, take};

/// Each try for someone out of reach floods the mesh with route requests, so tries grow rare.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// How often a pause is checked for news of the recipient.
const GLANCE: Duration = Duration::from_millis(500);

pub async fn run(chat: &Arc<Chat>) -> Result<()> {
    let (mut couriers, mut busy) = (JoinSet::new(), BTreeSet::new());
    loop {
        for peer in chat.with(|store| store.addressees()).await?.into_iter().filter(|&peer| busy.insert(peer)) {
            couriers.spawn(persist(chat.clone(), peer));
        }
        tokio::select! {
            () = chat.outbox.notified() => {}
            Some(done) = couriers.join_next() => drop(busy.remove(&done?)),
        }
    }
}

/// Returns `peer` once nothing waits for it.
async fn persist(chat: Arc<Chat>, peer: NodeId) -> NodeId {
    let mut pause = FIRST_PAUSE;
    while let Err(error) = deliver(&chat, peer).await {
        tracing::debug!("direct messages for {peer} are still waiting: {error:#}");
        let failed = Instant::now();
        tokio::time::sleep(FIRST_PAUSE).await;
        while failed.elapsed() < pause && chat.heard().get(&peer).is_none_or(|&heard| heard < failed) {
            tokio::time::sleep(GLANCE).await;
        }
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
    peer
}

async fn deliver(chat: &Chat, peer: NodeId) -> Result<()> {
    loop {
        let batch = chat.with(move |store| store.outbox(peer, BATCH)).await?;
        if batch.is_empty() {
            return Ok(());
        }
        let (mut out, mut back) = chat.quic()?.stream_to(peer).await?;
        put(&mut out, &Ask::Deliver(batch.clone())).await?;
        ensure!(take::<bool>(&mut back).await?, "the recipient did not store them");
        chat.note_heard(peer);
        chat.with(move |store| store.mark_delivered(&batch)).await?;
    }
}
