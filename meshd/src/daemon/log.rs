//! The daemon's log.

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, filter, fmt, reload};

use super::log_queue::LogQueue;

pub struct Log(reload::Handle<LevelFilter, Registry>, LogQueue);

impl Log {
    pub fn start(level: tracing::Level) -> std::io::Result<Self> {
        let queue = LogQueue::start(std::io::stderr())?;
        let writer = queue.clone();
        let (level, handle) = reload::Layer::new(LevelFilter::from_level(level));
        let lines = fmt::layer()
            .with_writer(move || writer.clone())
            .with_target(false)
            .log_internal_errors(false);
        // The journal has its own timestamps.
        let in_journal =
            std::env::var_os("JOURNAL_STREAM").is_some() && !std::io::stderr().is_terminal();
        let lines = if in_journal {
            lines.without_time().boxed()
        } else {
            lines.boxed()
        };
        let ours = filter::filter_fn(|event| event.target().starts_with("mesh"));
        Registry::default()
            .with(level)
            .with(lines.with_filter(ours))
            .init();
        Ok(Self(handle, queue))
    }

    pub fn set_level(&self, level: tracing::Level) {
        self.0.reload(LevelFilter::from_level(level)).ok();
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.1.drain();
    }
}
