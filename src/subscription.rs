//! Plain subscriptions.
