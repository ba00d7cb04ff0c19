//! Real daemons in network namespaces. These need root, and fail without it.

mod admin;
mod cards;
mod channels;
mod chat;
mod demo;
mod doctor;
mod failover;
mod flood;
mod gateways;
mod guests;
mod hosts;
mod lifecycle;
mod limits;
mod multicast;
mod names;
mod offloads;
mod page;
mod peers;
mod protection;
mod reach;
mod schemes;
mod setup;
mod site;
mod soak;
mod traffic;
mod web;
