//! Checks of GStreamer's plugins, the encoder and its speed.

use super::diagnosis::Diagnosis;
use crate::config::Settings;
use crate::media::{self, Examination};

/// Frames a second, making both layers of 1080p: as fast as the video plays.
const GOAL: f64 = 30.0;

pub async fn checks(settings: &Settings) -> Vec<Diagnosis> {
    let mut checks = match media::examine_box(&settings.recipe()).await {
        Ok(found) => vec![plugins(&found), encoder(&found), speed(&found), kernels(&found)],
        Err(failure) => vec![Diagnosis::fail(
            "plugins",
            format!("the media worker does not run: {failure}"),
            "install GStreamer 1.22 or later, with its base plugins",
        )],
    };
    // Without layers, none of this is needed.
    for check in
        checks.iter_mut().filter(|check| !settings.layers_enabled && check.verdict == super::Verdict::Fail)
    {
        check.verdict = super::Verdict::Warn;
    }
    checks
}

fn plugins(found: &Examination) -> Diagnosis {
    if found.missing.is_empty() {
        return Diagnosis::ok("plugins", "all that vedge uses are there");
    }
    let lacking: Vec<String> =
        found.missing.iter().map(|missing| format!("{} ({})", missing.element, missing.purpose)).collect();
    let packages: std::collections::BTreeSet<&str> =
        found.missing.iter().map(|missing| missing.package.as_str()).collect();
    let judge =
        if found.missing.iter().any(|missing| missing.essential) { Diagnosis::fail } else { Diagnosis::warn };
    judge(
        "plugins",
        format!("missing: {}", lacking.join(", ")),
        format!("apt install {}", Vec::from_iter(packages).join(" ")),
    )
}

fn encoder(found: &Examination) -> Diagnosis {
    let selection = match &found.selection {
        Ok(selection) => selection,
        Err(failure) => {
            let mend = "apt install gstreamer1.0-plugins-ugly, and unset `layers.encoder` if it is set";
            return Diagnosis::fail("encoder", failure.to_string(), mend);
        }
    };
    let place = if selection.hardware().any(|element| *element == selection.encoder) {
        "hardware"
    } else {
        "software"
    };
    let mut facts = vec![format!("{}, in {place}", selection.encoder)];
    facts.extend(selection.decoder.iter().map(|element| format!("{element} decodes")));
    facts.extend(selection.scaler.iter().map(|element| format!("{element} scales")));
    facts.extend(found.rejected.iter().map(|(element, why)| format!("{element} failed: {why}")));
    match found.rejected.is_empty() {
        true => Diagnosis::ok("encoder", facts.join("; ")),
        false => Diagnosis::warn(
            "encoder",
            facts.join("; "),
            "see that the driver is loaded, and that this user is in the groups video and render",
        ),
    }
}

fn speed(found: &Examination) -> Diagnosis {
    match &found.fps {
        Ok(fps) if *fps >= GOAL => {
            Diagnosis::ok("speed", format!("{fps:.0} fps for both layers of 1080p; the goal is {GOAL}"))
        }
        Ok(fps) => Diagnosis::warn(
            "speed",
            format!(
                "{fps:.1} fps for both layers of 1080p, short of the goal of {GOAL}, so layers lag behind viewing"
            ),
            "lower `layers.mid_height`, cool the box, or use a board with a hardware encoder",
        ),
        Err(failure) => Diagnosis::fail(
            "speed",
            format!("no layers could be made: {failure}"),
            "mend the plugins and the encoder first",
        ),
    }
}

fn kernels(Examination { vectors, faulty_kernels, .. }: &Examination) -> Diagnosis {
    if faulty_kernels.is_empty() {
        return Diagnosis::ok("kernels", format!("{vectors} gives the same results as plain code"));
    }
    let detail = format!("{vectors} gives other results than plain code in: {}", faulty_kernels.join(", "));
    Diagnosis::fail("kernels", detail, "use a build for this processor, and report it")
}
