//! Service endpoints.
