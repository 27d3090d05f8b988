//! `vedge layers` on clips that ffmpeg makes, judged by ffmpeg.

mod command;
mod doctor;
mod files;
mod hardware;
mod segments;
mod tools;
