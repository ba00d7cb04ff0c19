//! What the pages for the organiser, for guests and for devices share: listeners, guards, tokens and
//! files. Each feature has its own routes.

pub mod assets;
pub mod cli;
pub mod control;
pub mod guard;
pub mod listener;
pub mod listening;
pub mod organiser;
pub mod privilege;
pub mod qr;
pub mod tokens;
