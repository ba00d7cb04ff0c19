//! Whose turn it is to use the machine.
//!
//! Most labs wait more than they compute, so several run side by side. One that fills the
//! processors runs alone, and goes ahead of the others. With a thread for every test, as tests/run
//! gives, those all run first, and none has to wait for the machine to empty.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

const LABS_PER_CORE: usize = 3;

struct Machine {
    running: usize,
    /// The labs that run alone, or wait to.
    wanting_all: usize,
}

static MACHINE: Mutex<Machine> = Mutex::new(Machine {
    running: 0,
    wanting_all: 0,
});
static FREED: Condvar = Condvar::new();

fn machine() -> MutexGuard<'static, Machine> {
    MACHINE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A lab's turn, which ends when this is dropped.
pub struct Turn {
    is_alone: bool,
}

impl Turn {
    pub fn shared() -> Self {
        let most = LABS_PER_CORE * std::thread::available_parallelism().map_or(1, usize::from);
        Self::take(false, |machine| {
            machine.wanting_all == 0 && machine.running < most
        })
    }

    pub fn alone() -> Self {
        machine().wanting_all += 1;
        Self::take(true, |machine| machine.running == 0)
    }

    fn take(is_alone: bool, may_start: impl Fn(&Machine) -> bool) -> Self {
        let machine = FREED.wait_while(machine(), |machine| !may_start(machine));
        machine.unwrap_or_else(PoisonError::into_inner).running += 1;
        Self { is_alone }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut machine = machine();
        machine.running -= 1;
        machine.wanting_all -= usize::from(self.is_alone);
        FREED.notify_all();
    }
}
