//! The simulated radio's time.

/// Microseconds since the start.
pub(super) type Micros = u64;

pub(super) const SECOND: Micros = 1_000_000;

pub(super) fn micros(seconds: f64) -> Micros {
    (seconds * 1e6) as Micros
}
