//! Notifications to systemd, if that started the daemon.

use sd_notify::NotifyState;

use crate::engine::Handle;
use crate::host::current::Current;

/// Does nothing unless systemd is listening.
pub fn report_ready(status: &str) {
    sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(status)]).ok();
}

/// Feeds systemd's watchdog for as long as the packet thread answers.
pub async fn feed_watchdog(engine: Current<Handle>) {
    let Some(limit) = sd_notify::watchdog_enabled() else {
        return;
    };
    loop {
        if let Ok(engine) = engine.get() {
            engine.call(|_| ()).await.ok();
        }
        sd_notify::notify(&[NotifyState::Watchdog]).ok();
        tokio::time::sleep(limit / 3).await;
    }
}
