//! Reading and writing the boxes of MP4 and its fragments.

pub mod boxes;
pub mod fragment;
