//! `vedge layers` on clips that ffmpeg makes, judged by ffmpeg.

mod command;
mod files;
mod segments;
mod tools;
