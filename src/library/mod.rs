//! The origin role.

mod catalogue;
mod demo;
mod folder;
mod ingest;
mod labels;
mod model;
mod program;
mod shelve;
mod table;

pub use catalogue::{CATALOGUE, Catalogue, LARGEST_PIECE, SEGMENTS};
pub use demo::make_demo;
pub use folder::Folder;
pub use ingest::{Ingested, Labelling, survey};
pub use labels::{Labels, Span, term};
pub use model::{Example, Model};
pub use program::ExternalProgram;
pub use shelve::{Library, write_whole};
