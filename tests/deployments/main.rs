//! NATS as it is deployed: leaves, gateways, limits and thin links.

#![cfg(feature = "cli")]

#[path = "../security/logs.rs"]
mod logs;
#[path = "../support/mod.rs"]
mod support;

mod accounts;
mod checking;
mod credentials;
mod failover;
mod flow;
mod headers;
mod homes;
mod layout;
mod layouts;
mod payloads;
mod replies;
mod subscriptions;
mod thin_links;
mod tokens;
