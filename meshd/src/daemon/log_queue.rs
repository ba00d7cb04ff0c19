//! The log's lines on their way out. A thread of their own writes them, so that a reader that has
//! stopped holds up neither packets nor commands.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

/// Lines that wait. Further ones are counted and dropped.
const LINES: usize = 1024;
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);

enum Entry {
    Line(Vec<u8>),
    /// Dropped once all before it has been written.
    Mark(mpsc::Sender<()>),
}

#[derive(Clone)]
pub struct LogQueue {
    entries: mpsc::SyncSender<Entry>,
    dropped: Arc<AtomicUsize>,
}

impl LogQueue {
    pub fn start(mut out: impl Write + Send + 'static) -> io::Result<Self> {
        let (entries, waiting) = mpsc::sync_channel(LINES);
        let dropped = Arc::<AtomicUsize>::default();
        let queue = Self {
            entries,
            dropped: dropped.clone(),
        };
        let write = move || {
            for entry in waiting {
                match entry {
                    Entry::Line(line) => drop(out.write_all(&line)),
                    Entry::Mark(mark) => drop(mark),
                }
                if let count @ 1.. = dropped.swap(0, Ordering::Relaxed) {
                    writeln!(
                        out,
                        "{count} lines of the log were dropped while nothing read it"
                    )
                    .ok();
                }
            }
        };
        std::thread::Builder::new()
            .name("meshd-log".into())
            .spawn(write)?;
        Ok(queue)
    }

    /// Waits a moment for the lines to be written.
    pub fn drain(&self) {
        let (mark, written) = mpsc::channel();
        self.entries.try_send(Entry::Mark(mark)).ok();
        written.recv_timeout(DRAIN_TIMEOUT).ok();
    }
}

/// Each write is one line.
impl Write for LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.entries.try_send(Entry::Line(line.to_vec())).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_nobody_reads_are_counted_and_hold_nothing_up() {
        let (reader, writer) = io::pipe().unwrap();
        let mut queue = LogQueue::start(writer).unwrap();
        let line = format!("{:999}\n", "line");
        for _ in 0..4 * LINES {
            queue.write_all(line.as_bytes()).unwrap();
        }
        drop(queue);
        let log = io::read_to_string(reader).unwrap();
        let count = |line: &str| line.split(' ').next().unwrap().parse().unwrap_or(1);
        assert!(log.contains("were dropped"));
        assert_eq!(log.lines().map(count).sum::<usize>(), 4 * LINES);
    }
}
