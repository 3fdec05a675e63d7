//! Whether rustls has a crypto provider to build a configuration with.
//!
//! rustls answers that only by panicking, and any crate in the build may have turned one of its features on. Each
//! feature adds a module to `rustls::crypto`, so a glob import shadows our module of that name exactly if it is on.

// Which of these apply depends on the features of rustls.
#![allow(dead_code, deprecated, unused_imports)]

use std::any::TypeId;

use async_nats::rustls::crypto::CryptoProvider;

mod ring {
    pub(super) fn default_provider() {}
}

mod aws_lc_rs {
    pub(super) fn default_provider() {}
}

/// rustls takes the installed provider, or else the one that is built in. It does not choose between two.
pub(super) fn is_available() -> bool {
    use async_nats::rustls::crypto::*;
    CryptoProvider::get_default().is_some()
        || is_built_in(ring::default_provider) != is_built_in(aws_lc_rs::default_provider)
}

fn is_built_in<T: 'static>(_: impl Fn() -> T) -> bool {
    TypeId::of::<T>() == TypeId::of::<CryptoProvider>()
}
