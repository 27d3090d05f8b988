//! Turning a picture upright.

use super::picture::{Picture, Size};

/// One of the eight ways to lay a picture down: an optional transposition, then optional mirrors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Orientation {
    pub transpose: bool,
    pub mirror_x: bool,
    pub mirror_y: bool,
}

impl Orientation {
    pub fn clockwise(quarter_turns: i8) -> Orientation {
        let turns = quarter_turns.rem_euclid(4);
        Orientation { transpose: turns % 2 == 1, mirror_x: matches!(turns, 1 | 2), mirror_y: turns >= 2 }
    }

    pub fn is_upright(self) -> bool {
        self == Orientation::default()
    }

    pub fn turn_size(self, size: Size) -> Size {
        if self.transpose { size.transposed() } else { size }
    }

    /// `target` must have the turned size.
    pub fn turn(self, source: &Picture, target: &mut Picture) {
        for (source, target) in source.planes.iter().zip(&mut target.planes) {
            let height = target.size.height;
            for (y, row) in target.rows_mut().enumerate() {
                let line = if self.mirror_y { height - 1 - y } else { y };
                if self.transpose {
                    for (pixel, source_row) in row.iter_mut().zip(source.data.chunks_exact(source.size.width))
                    {
                        *pixel = source_row[line];
                    }
                } else {
                    row.copy_from_slice(source.view().row(line));
                }
                if self.mirror_x {
                    row.reverse();
                }
            }
        }
    }
}
