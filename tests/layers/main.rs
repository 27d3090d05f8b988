//! `vedge layers`, `analyze` and `doctor` on clips that ffmpeg makes, judged by ffmpeg.

mod analysis;
mod colours;
mod command;
mod compare;
mod doctor;
mod files;
mod hardware;
mod ranges;
mod screens;
mod segments;
mod tools;
mod tracks;
