//! The two segments as files in `/dev/shm`: the daemon creates them, and readers attach to them.
//!
//! A segment's name contains its daemon's instance id, so daemons never compete for a name. A
//! daemon keeps its files locked while it runs, so a file that can be locked was left behind by a
//! crash.
//!
//! `mapping` holds the system calls for one mapped file.

mod mapping;

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt, fchown},
    sync::Arc,
};

use self::mapping::{Access, Mapping};
use crate::{
    Clock, Geometry, HintCollector, HintWriter, InstanceId, LAYOUT_VERSION, LIVENESS_PERIOD,
    Segment, SystemClock, Writer, hints::HINT_BYTES, layout::header, words::WORD_BYTES,
};

/// Where Linux keeps POSIX shared memory.
pub const DIRECTORY: &str = "/dev/shm";
/// The space that the hint segment needs in that directory, in addition to the main segment.
pub const HINT_SEGMENT_BYTES: usize = HINT_BYTES;

const PREFIX: &str = "epg-cache-";
const HINTS_SUFFIX: &str = ".hints";

/// The name of a daemon's main segment.
pub fn segment_name(instance: InstanceId) -> String {
    format!("{PREFIX}{:032x}", instance.0)
}

fn is_segment_name(name: &str) -> bool {
    let id = name.strip_suffix(HINTS_SUFFIX).unwrap_or(name).strip_prefix(PREFIX);
    id.is_some_and(|id| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// The bytes that are free for segments.
pub fn free_bytes() -> io::Result<u64> {
    mapping::free_bytes(&File::open(DIRECTORY)?)
}

/// Removes this user's segments whose daemons are gone, and returns their names.
pub fn remove_abandoned() -> io::Result<Vec<String>> {
    let mut removed = Vec::new();
    for entry in fs::read_dir(DIRECTORY)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        // An error means that the file is another user's, or has just been removed.
        if is_segment_name(&name) && remove_if_abandoned(&name).unwrap_or(false) {
            removed.push(name);
        }
    }
    Ok(removed)
}

fn remove_if_abandoned(name: &str) -> io::Result<bool> {
    let file = mapping::open(name, Access::ReadWrite)?;
    let metadata = file.metadata()?;
    // A daemon locks its file before it reserves memory pages. So a file with no pages may belong
    // to a daemon that is starting and has not locked it yet.
    let is_new = metadata.blocks() == 0
        && !metadata.modified()?.elapsed().is_ok_and(|age| age > 60 * LIVENESS_PERIOD);
    if is_new || !mapping::is_ours(&metadata) || file.try_lock().is_err() {
        return Ok(false);
    }
    if !name.ends_with(HINTS_SUFFIX) {
        retire(&file)?;
    }
    fs::remove_file(format!("{DIRECTORY}/{name}"))?;
    Ok(true)
}

/// Zeroes a main segment's liveness deadline so that its readers miss, and then frees its memory.
/// Removing the file would not free it: a frozen reader's mapping would keep the memory from the
/// next daemon.
fn retire(file: &File) -> io::Result<()> {
    file.write_all_at(&[0; WORD_BYTES], (header::ALIVE_UNTIL * WORD_BYTES) as u64)?;
    mapping::free_pages_after(file, header::LEN * WORD_BYTES)
}

/// A handle for repairing the hint segment after its file has been truncated.
#[derive(Clone)]
pub struct HintFile(Arc<Mapping>);

impl HintFile {
    /// Restores the mapping if a SIGBUS has replaced it, and returns whether that had happened.
    /// Otherwise this makes no system call.
    pub fn repair(&self) -> io::Result<bool> {
        self.0.repair()
    }
}

/// A daemon's new segments. They are removed when the last handle to each is dropped.
pub struct Created {
    pub writer: Writer,
    pub hints: HintCollector,
    pub hint_file: HintFile,
}

/// Creates both segments and reserves all their memory, so that a later write cannot fail.
pub fn create(geometry: Geometry, instance: InstanceId) -> io::Result<Created> {
    let name = segment_name(instance);
    let main = Mapping::create(&name, geometry.bytes())?.on_drop(retire);
    let hints = Arc::new(Mapping::create(&(name + HINTS_SUFFIX), HINT_BYTES)?.guarded()?);
    Ok(Created {
        writer: Writer::format(Arc::new(main).words(), geometry, instance),
        hints: HintCollector::new(Arc::clone(&hints).words()),
        hint_file: HintFile(hints),
    })
}

/// Lets a Unix group read a daemon's main segment and write to its hint segment. Without this, only
/// the daemon's user has access.
pub fn share_with_group(instance: InstanceId, group: u32) -> io::Result<()> {
    for (suffix, mode) in [("", 0o640), (HINTS_SUFFIX, 0o660)] {
        let file = mapping::open(&(segment_name(instance) + suffix), Access::ReadOnly)?;
        fchown(&file, None, Some(group))?;
        file.set_permissions(fs::Permissions::from_mode(mode))?;
    }
    Ok(())
}

/// A reader's view of a daemon's segments.
pub struct Attached {
    pub segment: Segment,
    pub hints: HintWriter,
    pub hint_file: HintFile,
}

/// Why a reader cannot use a daemon's segments.
#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    #[error("the daemon has layout version {0}, and this client reads {LAYOUT_VERSION}")]
    Layout(u32),
    #[error("{DIRECTORY}/{0} is not here: the daemon is on another host or in another container")]
    NotFound(String),
    #[error("the segment is closed to this user, who must be in the daemon's --group")]
    PermissionDenied,
    #[error("cannot map {DIRECTORY}/{0}: {1}")]
    Io(String, io::Error),
    #[error("the segment {0:?} is not this daemon's")]
    Mismatch(String),
    #[error("the daemon's deadline is off: it has stalled, or runs in another time namespace")]
    Clock,
}

/// Maps the segments named in a daemon's response to `Attach`, and checks that they belong to that
/// daemon.
pub fn attach(name: &str, layout_version: u32, instance: &[u8]) -> Result<Attached, AttachError> {
    if layout_version != LAYOUT_VERSION {
        return Err(AttachError::Layout(layout_version));
    }
    let mismatch = || AttachError::Mismatch(name.to_owned());
    // The name comes from the network, and must not lead to any other file.
    let instance = InstanceId::from_bytes(instance)
        .filter(|&instance| segment_name(instance) == name)
        .ok_or_else(mismatch)?;
    let map = |name: String, access, bytes| {
        Mapping::open(&name, access, bytes).and_then(Mapping::guarded).map(Arc::new).map_err(
            |error| match error.kind() {
                io::ErrorKind::NotFound => AttachError::NotFound(name),
                io::ErrorKind::PermissionDenied => AttachError::PermissionDenied,
                _ => AttachError::Io(name, error),
            },
        )
    };
    let segment = Segment::open(map(name.to_owned(), Access::ReadOnly, None)?.words())
        .filter(|segment| segment.instance() == instance)
        .ok_or_else(mismatch)?;
    let (before, deadline, after) = (SystemClock.now(), segment.alive_until(), SystemClock.now());
    if deadline <= before || deadline > after.after(LIVENESS_PERIOD) {
        return Err(AttachError::Clock);
    }
    let hints = map(format!("{name}{HINTS_SUFFIX}"), Access::ReadWrite, Some(HINT_BYTES))?;
    Ok(Attached {
        segment,
        hints: HintWriter::new(Arc::clone(&hints).words()),
        hint_file: HintFile(hints),
    })
}
