//! A laboratory of hosts in unnamed network namespaces on one emulated radio channel. It needs
//! root.
//!
//! Nothing here touches the machine's own interfaces, and everything ends when its [`Lab`] is
//! dropped.

mod browser;
mod card;
mod daemon;
pub mod fuzz;
mod http;
mod lab;
pub mod peers;
mod process;
pub mod traffic;
mod turn;
pub mod vm;

use std::time::{Duration, Instant};

pub use browser::Browser;
pub use card::Card;
pub use daemon::binary;
pub use lab::{DIAMOND, Lab};
pub use meshd::lab::demo::{GroupSocket, Pinger};
pub use process::Process;

/// So many milliseconds.
pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// So many seconds.
pub fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// The first `Some` that `attempt` gives within `limit`.
#[track_caller]
pub fn wait_for<T>(what: &str, limit: Duration, mut attempt: impl FnMut() -> Option<T>) -> T {
    let end = Instant::now() + limit;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < end, "not within {limit:?}: {what}");
        std::thread::sleep(ms(30));
    }
}

/// Waits until the condition holds, and panics if that takes longer than `limit`.
#[track_caller]
pub fn wait_until(what: &str, limit: Duration, mut holds: impl FnMut() -> bool) {
    wait_for(what, limit, || holds().then_some(()));
}

/// Checks throughout `span` that a condition goes on holding.
#[track_caller]
pub fn assert_stays(what: &str, span: Duration, mut holds: impl FnMut() -> bool) {
    let end = Instant::now() + span;
    wait_until(what, 2 * span, || {
        let is_over = Instant::now() >= end;
        assert!(holds(), "no longer true: {what}");
        is_over
    });
}

/// The middle value, or the upper of the middle two.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
