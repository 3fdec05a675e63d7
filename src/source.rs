//! A JetStream stream as a source of deliveries.
