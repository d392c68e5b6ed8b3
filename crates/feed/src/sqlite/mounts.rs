//! Finds where a path really is on its file system, using `/proc`.
//!
//! In a container, a file may be bind-mounted without its folder. Its path then says nothing about
//! its real name, or about which files are beside it.

use std::{
    fs, io,
    os::{fd::AsRawFd, unix::ffi::OsStrExt},
    path::Path,
};

use rustix::fs::{Mode, OFlags, open};

/// A file's location, as the kernel currently reports it. The path follows a rename, and ends in
/// `//deleted` once the file has been removed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    device: String,
    /// The path from the root of the file system, escaped as in `/proc/self/mountinfo`.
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

/// Whether the file is mounted separately from its folder. Returns false if `/proc` is not
/// available.
pub fn is_mount_point(file: &Path) -> bool {
    let folder = file.parent().unwrap_or(file);
    matches!((mount_id(file), mount_id(folder)), (Ok(file_mount), Ok(folder_mount)) if file_mount != folder_mount)
}

/// The origin of a path that contains no symbolic links. Its last component need not exist.
pub fn origin(path: &Path) -> io::Result<Origin> {
    let id = mount_id(path).or_else(|_| mount_id(path.parent().unwrap_or(path)))?;
    let mounts = fs::read("/proc/self/mountinfo")?;
    let in_mount = |line: &str| {
        let [line_id, _parent, device, root, mount_point, ..] = Vec::from_iter(line.split(' '))[..]
        else {
            return None;
        };
        let path = (line_id == id).then(|| escaped(path))?;
        let relative = path.strip_prefix(mount_point.trim_end_matches('/'))?;
        Some(Origin {
            device: device.into(),
            path: format!("{}{relative}", root.trim_end_matches('/')),
        })
    };
    let origin = String::from_utf8_lossy(&mounts).lines().find_map(in_mount);
    origin.ok_or_else(|| io::Error::other("its mount is not in /proc/self/mountinfo"))
}

/// The id of the mount that holds this path. Closing an `O_PATH` descriptor releases none of the
/// process's locks on the file.
fn mount_id(path: &Path) -> io::Result<String> {
    let descriptor = open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let fdinfo = fs::read_to_string(format!("/proc/self/fdinfo/{}", descriptor.as_raw_fd()))?;
    let id = fdinfo.lines().find_map(|line| line.strip_prefix("mnt_id:"));
    id.map(|id| id.trim().into()).ok_or(io::ErrorKind::Unsupported.into())
}

fn escaped(path: &Path) -> String {
    let escape = |character: char| match character {
        ' ' | '\t' | '\n' | '\\' => format!("\\{:03o}", u32::from(character)),
        _ => character.into(),
    };
    String::from_utf8_lossy(path.as_os_str().as_bytes()).chars().map(escape).collect()
}
