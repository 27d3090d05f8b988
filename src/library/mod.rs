//! The origin role.

mod folder;

pub use folder::Folder;
