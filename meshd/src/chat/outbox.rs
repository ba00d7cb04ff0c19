//! The outbox. Direct messages are kept by their sender, and offered to the recipient until it has
//! them.

use std::collections::BTreeSet;
use std::sync::Arc;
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
/// How often a pause is checked for news of the recipient.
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
    let mut pause = FIRST_PAUSE;
    while let Err(error) = deliver(&chat, peer).await {
        tracing::debug!("direct messages for {peer} are still waiting: {error:#}");
        let failed = Instant::now();
        tokio::time::sleep(FIRST_PAUSE).await;
        while failed.elapsed() < pause
            && chat.heard().get(&peer).is_none_or(|&heard| heard < failed)
        {
            tokio::time::sleep(POLL_INTERVAL).await;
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
