//! Real daemons in network namespaces. These need root, and fail without it.

mod chat;
mod demo;
mod doctor;
mod failover;
mod hosts;
mod lifecycle;
mod multicast;
mod offloads;
mod schemes;
mod traffic;
