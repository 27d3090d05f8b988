//! Whether the data folder is on the disk that it is meant to be on.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The mount points in a table laid out like fstab, each with whether it is a bind mount.
fn mount_points(table: &str) -> impl Iterator<Item = (PathBuf, bool)> {
    table.lines().map(str::trim).filter(|line| !line.starts_with('#')).filter_map(|line| {
        let mut fields = line.split_whitespace();
        let point = fields.nth(1)?.replace("\\040", " ").into();
        Some((point, fields.nth(1).is_some_and(|options| options.contains("bind"))))
    })
}

/// A service's sandbox mounts the folder on itself, so the table alone does not show a disk.
fn unmounted(folder: &Path, fstab: &str, mounts: &str, is_own_disk: fn(&Path) -> bool) -> Option<PathBuf> {
    let listed = |point: &Path| mount_points(mounts).any(|(mounted, _)| mounted == point);
    mount_points(fstab)
        .filter(|(point, _)| point.parent().is_some() && folder.starts_with(point))
        .find(|(point, bind)| !(listed(point) && (*bind || is_own_disk(point))))
        .map(|(point, _)| point)
}

pub fn device_of(path: &Path) -> Option<u64> {
    path.metadata().ok().map(|metadata| metadata.dev())
}

/// Why nothing should be stored in `folder`: it would fill a disk that is not meant for it.
/// With `required`, the root file system is never meant. Blocks.
pub fn fault(folder: &Path, required: bool) -> Option<String> {
    let folder = folder.canonicalize().unwrap_or(folder.to_owned());
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let mounts = read("/proc/self/mounts");
    let is_own_disk = |point: &Path| device_of(point) != point.parent().and_then(device_of);
    let on_root = device_of(&folder) == device_of(Path::new("/"));
    match unmounted(&folder, &read("/etc/fstab"), &mounts, is_own_disk).filter(|_| !mounts.is_empty()) {
        Some(point) => Some(format!("{} is in /etc/fstab, but is not mounted", point.display())),
        None if on_root && required => {
            Some(format!("{} is on the root file system, and `store.require_mount` is set", folder.display()))
        }
        None => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_missing_mount_at_or_above_the_folder_counts() {
        let fstab = "/dev/a / ext4 defaults\n# /dev/x /srv ext4\n/dev/b /srv/my\\040disk ext4 nofail\n/dev/c /mnt ext4\n";
        let (root, both) = ("/dev/a / ext4 rw\n", "/dev/a / ext4 rw\n/dev/b /srv/my\\040disk ext4 rw\n");
        let folder = Path::new("/srv/my disk/vedge");
        assert_eq!(unmounted(folder, fstab, root, |_| false), Some("/srv/my disk".into()));
        assert_eq!(unmounted(folder, fstab, both, |_| true), None);
        assert!(unmounted(folder, fstab, both, |_| false).is_some(), "it is only mounted on itself");
        assert_eq!(unmounted(Path::new("/srv/other"), fstab, root, |_| false), None);
    }
}
