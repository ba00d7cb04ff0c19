//! The host's side of meshd: interfaces, sockets, files and the command line around a
//! [`meshcore::Node`].
//!
//! Modules depend on each other in one direction. `cli` starts `daemon`, which starts each feature
//! with a `host::Host` and passes requests to it. Features build on `control`, `web`, `directory`
//! and `engine`, and those on `state`, `settings`, `linux` and `text`.
//!
//! The library exists for the binary and the project's own tests. The stable interfaces are the
//! commands, their JSON and the settings.

mod access;
mod admin;
mod chat;
pub mod cli;
mod control;
mod daemon;
mod directory;
mod dns;
mod engine;
mod gateway;
mod host;
mod interfaces;
#[doc(hidden)]
pub mod lab;
mod limits;
mod linux;
mod monitor;
mod problems;
mod radio;
mod settings;
mod state;
mod text;
mod web;
