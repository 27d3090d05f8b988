//! The ways in which a layer can fail its check.

#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error("it cannot be decoded: {0}")]
    Undecodable(String),
    #[error("it has {layer} frames, and its source {original}")]
    Frames { layer: usize, original: usize },
    #[error("its last frame is at {layer:.2} s, and its source's at {original:.2} s")]
    Length { layer: f64, original: f64 },
    #[error("its picture at {0:.1} s has lost the source's detail")]
    Detail(f64),
    #[error("its picture at {0:.1} s has other brightness or colours than the source's")]
    Levels(f64),
    #[error("its picture at {0:.1} s is blank grey")]
    Blank(f64),
    #[error("it is too small for the text of its slides to be read")]
    TooSmall,
    #[error("it does not have its source's audio and subtitle tracks")]
    Tracks,
    #[error("its sound differs from the source's by {0:+.1} dB")]
    Loudness(f64),
    #[error("its sound at {0} s is not the source's")]
    Sound(usize),
}
