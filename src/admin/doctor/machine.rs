//! Checks of the disk, the clock and the sensors.

use std::time::Duration;

use nix::unistd::{AccessFlags, faccessat};

use super::diagnosis::Diagnosis;
use crate::admin::status::Status;
use crate::config::{ByteCount, Settings};
use crate::store::{bytes_on_disk, free_space_floor};
use crate::system::clock::Time;
use crate::system::resources::{Machine, disk_space};
use crate::system::{DataDir, calendar, mount};
use crate::transcode::ThrottleReason;

pub fn disk(data: &DataDir, settings: &Settings, status: Option<&Status>) -> Diagnosis {
    let (path, shown) = (data.path(), data.path().display());
    if let Some(reason) = mount::fault(path, settings.require_mount) {
        return Diagnosis::fail(
            "disk",
            format!("nothing is stored: {reason}"),
            "mount the data disk, and restart vedge",
        );
    }
    if let Some(reason) = status.and_then(|status| status.not_storing.as_ref()) {
        return Diagnosis::warn(
            "disk",
            format!("nothing is being stored: {reason}"),
            "restart vedge if the disk is back; else raise `store.daily_writes`, or wait",
        );
    }
    // Before the first start, what counts is the folder in which it will be made.
    let existing = path.ancestors().find(|folder| folder.exists()).unwrap_or(path);
    let access =
        faccessat(nix::fcntl::AT_FDCWD, existing, AccessFlags::W_OK, nix::fcntl::AtFlags::AT_EACCESS);
    let space = match access.map_err(Into::into).and_then(|()| disk_space(existing)) {
        Ok(space) if existing.is_dir() => space,
        Ok(_) => {
            return Diagnosis::fail(
                "disk",
                format!("{} is not a folder", existing.display()),
                "name another with --data",
            );
        }
        Err(error) => {
            return Diagnosis::fail(
                "disk",
                format!("cannot write to {shown}: {error}"),
                "run this as the folder's owner; if that fails too, look at `dmesg` for the disk",
            );
        }
    };
    let used = status.map_or_else(|| bytes_on_disk(data), |status| status.store.used_bytes);
    let room =
        (space.free + used).saturating_sub(free_space_floor(settings.min_free.map(|size| size.0), space));
    let detail =
        format!("{shown} has room for {}, and the capacity is {}", ByteCount(room), settings.capacity);
    match room {
        0 => Diagnosis::fail("disk", detail, "free some space, or lower `store.min_free`"),
        _ if room < settings.capacity.0 => {
            Diagnosis::warn("disk", detail, "free some space, or lower `capacity`")
        }
        _ => Diagnosis::ok("disk", detail),
    }
}

pub fn throttle(settings: &Settings) -> Diagnosis {
    let machine = Machine::read();
    let mend = match ThrottleReason::of(&machine, settings, None) {
        None => return Diagnosis::ok("machine", machine.to_string()),
        Some(ThrottleReason::Heat) => "cool the box, or raise `layers.max_heat`",
        Some(ThrottleReason::Load) => "stop other work on the box, or raise `layers.max_load`",
        Some(ThrottleReason::Memory) => "stop other work on the box, or lower `layers.min_memory`",
    };
    Diagnosis::warn("machine", format!("layer work is held back: {machine}"), mend)
}

/// `dates` are what origins have just said that the time is.
pub fn clock(dates: &[Time]) -> Diagnosis {
    const MEND: &str = "set it with `date`, and turn on `timedatectl set-ntp true`";
    let now = Time::now();
    let shown = httpdate::fmt_http_date(std::time::UNIX_EPOCH + Duration::from_secs(now.seconds()));
    match dates.iter().map(|date| date.apart(now)).min() {
        _ if !calendar::is_plausible(now) => {
            Diagnosis::fail("clock", format!("it has not been set, and shows {shown}"), MEND)
        }
        Some(apart) if apart > calendar::TOLERANCE => {
            let apart = humantime::format_duration(Duration::from_secs(apart.as_secs()));
            Diagnosis::warn("clock", format!("{shown}, which is {apart} from the origins'"), MEND)
        }
        _ => Diagnosis::ok("clock", shown),
    }
}
