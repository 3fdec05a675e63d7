//! TLS, users and permissions, as `design/security.md` describes them.

#[path = "../support/mod.rs"]
mod support;

mod confinement;
mod connecting;
mod fixture;
mod least;
mod logs;
mod prefixes;
mod replies;
mod revoking;
mod roles;
mod secrets;
