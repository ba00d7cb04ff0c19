//! The host's side of meshd: devices, sockets, files and the command line around a
//! [`meshcore::Node`].
//!
//! Modules depend on each other in one direction. `cli` starts `daemon`, `demo` and `sim`. `daemon`
//! runs `web` and `mesh`, `web` reads `mesh`, and `mesh` runs `engine` and `chat`.
//!
//! The library exists for the binary and the project's own tests. The stable interfaces are the
//! commands, their JSON and the settings.

mod access;
mod chat;
pub mod cli;
mod control;
mod daemon;
#[doc(hidden)]
pub mod demo;
mod dns;
mod doctor;
mod engine;
#[doc(hidden)]
pub mod fuzz;
mod health;
mod map;
mod mesh;
mod net;
mod offload;
mod pace;
mod reach;
mod service;
mod settings;
mod setup_file;
mod sim;
mod site;
mod state;
mod survey;
mod sys;
mod terminal;
mod text;
mod web;
mod wifi;
