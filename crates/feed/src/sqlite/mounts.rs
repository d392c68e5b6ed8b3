//! Where a path really is, when it may be a file that was mounted alone into a container.

use std::{
    fs, io,
    os::{fd::AsRawFd, unix::ffi::OsStrExt},
    path::Path,
};

use rustix::fs::{Mode, OFlags, open};

/// A place as the kernel names it now. That follows a rename, and ends in `//deleted` after a removal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    device: String,
    /// From the root of its file system, with the escapes of `/proc/self/mountinfo`.
    path: String,
}

impl Origin {
    pub fn with_suffix(&self, suffix: &str) -> Self {
        Self { device: self.device.clone(), path: format!("{}{suffix}", self.path) }
    }

    pub fn is_deleted(&self) -> bool {
        self.path.ends_with("//deleted")
    }
}

/// Without `/proc` nothing is known to be.
pub fn is_mount_point(file: &Path) -> bool {
    let folder = file.parent().unwrap_or(file);
    matches!((mount_id(file), mount_id(folder)), (Ok(own), Ok(folders)) if own != folders)
}

/// Of a path without links, whose last part need not exist.
pub fn origin(path: &Path) -> io::Result<Origin> {
    let id = mount_id(path).or_else(|_| mount_id(path.parent().unwrap_or(path)))?;
    let mounts = fs::read("/proc/self/mountinfo")?;
    let in_mount = |line: &str| {
        let [own_id, _parent, device, root, point, ..] = Vec::from_iter(line.split(' '))[..] else {
            return None;
        };
        let path = (own_id == id).then(|| escaped(path))?;
        let below = path.strip_prefix(point.trim_end_matches('/'))?;
        Some(Origin {
            device: device.into(),
            path: format!("{}{below}", root.trim_end_matches('/')),
        })
    };
    let origin = String::from_utf8_lossy(&mounts).lines().find_map(in_mount);
    origin.ok_or_else(|| io::Error::other("its mount is not in /proc/self/mountinfo"))
}

/// Closing a descriptor of this kind drops none of the process's locks.
fn mount_id(path: &Path) -> io::Result<String> {
    let place = open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", place.as_raw_fd()))?;
    let id = facts.lines().find_map(|line| line.strip_prefix("mnt_id:"));
    id.map(|id| id.trim().into()).ok_or(io::ErrorKind::Unsupported.into())
}

fn escaped(path: &Path) -> String {
    let escape = |character: char| match character {
        ' ' | '\t' | '\n' | '\\' => format!("\\{:03o}", u32::from(character)),
        _ => character.into(),
    };
    String::from_utf8_lossy(path.as_os_str().as_bytes()).chars().map(escape).collect()
}
