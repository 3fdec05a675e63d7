//! Stores for durable producers.
