//! Streamed replies in the ibus wire format.
