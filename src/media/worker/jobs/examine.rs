//! What `vedge doctor` asks the worker to find out.

use std::path::Path;
use std::time::Instant;

use super::file;
use crate::analysis::{self, Size};
use crate::config::Recipe;
use crate::media::protocol::{ElementSelection, Examination, Failure, Missing};
use crate::media::worker::probe::TestCard;
use crate::media::worker::selection::ElementSelector;
use crate::media::worker::{plugins, quirks};

/// Two seconds at about 6 Mbit/s.
const FULL_HD: TestCard =
    TestCard { size: Size { width: 1920, height: 1080 }, frames: 60, bits_per_pixel: 0.1 };

/// Elements of which any one will do, what for, the Debian package of the first, and whether most
/// videos need it. One element stands for each plugin.
const NEEDS: &[(&[&str], &str, &str, bool)] = &[
    (&["decodebin"], "all decoding", "gstreamer1.0-plugins-base", true),
    (&["appsink"], "all decoding", "gstreamer1.0-plugins-base", true),
    (&["videoconvert"], "all video", "gstreamer1.0-plugins-base", true),
    (&["audioconvert"], "all sound", "gstreamer1.0-plugins-base", true),
    (&["audioresample"], "all sound", "gstreamer1.0-plugins-base", true),
    (&["qtdemux"], "MP4", "gstreamer1.0-plugins-good", true),
    (&["h264parse"], "H.264", "gstreamer1.0-plugins-bad", true),
    (&["avdec_h264", "openh264dec"], "decoding H.264", "gstreamer1.0-libav", true),
    (&["avdec_aac", "faad", "fdkaacdec"], "decoding AAC", "gstreamer1.0-libav", true),
    (&["avenc_aac", "voaacenc"], "the layers' sound", "gstreamer1.0-libav", true),
    (&["avdec_h265", "libde265dec"], "HEVC", "gstreamer1.0-libav", false),
    (&["vp9dec", "avdec_vp9"], "VP9", "gstreamer1.0-plugins-good", false),
    (&["opusdec"], "Opus", "gstreamer1.0-plugins-base", false),
    (&["matroskademux"], "Matroska and WebM", "gstreamer1.0-plugins-good", false),
    (&["avidemux"], "AVI", "gstreamer1.0-plugins-good", false),
    (&["flvdemux"], "FLV", "gstreamer1.0-plugins-good", false),
    (&["tsdemux"], "MPEG-TS files", "gstreamer1.0-plugins-bad", false),
    (&["asfdemux"], "WMV", "gstreamer1.0-plugins-ugly", false),
];

pub fn examine(recipe: &Recipe, mut selector: ElementSelector, dir: &Path) -> Result<Examination, Failure> {
    let selection = selector.choose(&recipe.encoder, dir);
    let fps = match selection.as_ref().map(|selection| (selection, speed(recipe, selection, dir))) {
        // As in any job, software then gets its turn.
        Ok((selection, Err(failure))) if selection.hardware().next().is_some() => return Err(failure),
        Ok((_, fps)) => fps,
        Err(failure) => Err(failure.clone()),
    };
    let lacking = NEEDS.iter().filter(|(elements, ..)| !elements.iter().copied().any(plugins::is_installed));
    let missing = lacking.map(|&(elements, purpose, package, essential)| Missing {
        element: elements.join(" or "),
        purpose: purpose.to_owned(),
        package: package.to_owned(),
        essential,
    });
    Ok(Examination {
        missing: missing.collect(),
        selection,
        rejected: selector.rejected(),
        fps,
        vectors: analysis::vectors().to_owned(),
        faulty_kernels: analysis::faulty_kernels().map(str::to_owned).collect(),
    })
}

fn speed(recipe: &Recipe, selection: &ElementSelection, dir: &Path) -> Result<f64, Failure> {
    let (_file, film) = FULL_HD.film(quirks::of(&selection.encoder)?, dir)?;
    let began = Instant::now();
    let report = file::make_layers(&film, recipe, selection, dir)?;
    Ok(report.frames as f64 / began.elapsed().as_secs_f64())
}
