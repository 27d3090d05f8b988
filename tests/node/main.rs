//! The running binary between a scripted origin and real clients. Each test is a story: this
//! origin, this node, this request, this answer.

#![allow(clippy::unwrap_used, reason = "a failed step should fail the test")]

mod auto;
mod board;
mod browser;
mod caching;
mod cluster;
mod cluster_modes;
mod endless;
mod farms;
mod faults;
mod fill;
mod formats;
mod ladders;
mod layers;
mod library;
mod limits;
mod live;
mod logins;
mod merging;
mod names;
mod offline;
mod operating;
mod origins;
mod player_reports;
mod playlists;
mod policies;
mod prefetch;
mod privacy;
mod programmes;
mod rules;
mod service;
mod sharing;
mod signed;
mod store;
mod stream_layers;
mod streams;
mod summaries;
mod support;
mod tiers;
mod titles;
mod tls;
mod unshared;
mod uplink;
mod websocket;
