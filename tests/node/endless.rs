//! Responses of unknown length: endless streams, and segments that are still being made.
