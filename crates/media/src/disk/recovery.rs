//! Rebuilds the index from the files that were in the folder before a restart.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    io,
    sync::Arc,
};

use super::{
    Settings, SpaceNeeded,
    folder::{Folder, Name},
    index::{Index, Job},
    records::HeadRecord,
};
use crate::{
    file::File,
    policy::{Title, TitleId},
};

/// Adds the valid files to the index and queues the removal of the others. Gives each title a quota
/// as if it had just been viewed. Returns the valid files.
pub fn recover(
    folder: &Folder,
    index: &mut Index,
    settings: &Settings<'_>,
    bandwidth: Option<f64>,
    wholes: &HashSet<TitleId>,
) -> io::Result<Vec<Arc<File>>> {
    let mut found = Vec::new();
    for (id, chunks) in folder.list()? {
        let record =
            folder.read(Name::Head(id)).ok().and_then(|json| serde_json::from_slice(&json).ok());
        match record.and_then(|record: HeadRecord| record.into_file(id, settings.origin)) {
            Some(file) if chunks.iter().max().is_some_and(|&last| last < file.chunks()) => {
                found.push((Arc::new(file), chunks));
            }
            _ => index.queue(Job::RemoveFile(id)),
        }
    }
    // A crash can leave two versions of one target. The newer one is kept.
    found.sort_by_key(|(file, _)| Reverse(file.head().born_unix_ms));
    let (mut files, mut titles) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
    for (file, chunks) in found {
        if files.entry(file.target.clone()).or_insert_with(|| file.clone()).id == file.id {
            chunks.into_iter().for_each(|chunk| index.add(&file, chunk, None));
            titles.entry(file.title).or_default().push(file);
        } else {
            index.queue(Job::RemoveFile(file.id));
        }
    }
    let titles = titles.values().map(|files| (title_of(files, settings.default_rate), &files[0]));
    let mut titles = Vec::from_iter(titles);
    // Titles that were whole come first, so that they get a whole quota again. In case the `counts`
    // file was lost, titles are also ordered by how much of them is on disk.
    titles.sort_by_cached_key(|(title, _)| {
        Reverse((
            wholes.contains(&title.id),
            (100.0 * index.bytes_of(title.id) as f64 / title.bytes) as u64,
        ))
    });
    for (title, file) in titles {
        let changed = index.quotas.consider(title.id, SpaceNeeded::of(file, title, bandwidth));
        index.trim(changed);
    }
    Ok(files.into_values().collect())
}

fn title_of(files: &[Arc<File>], default_rate: f64) -> Title {
    let seconds: f64 =
        files.iter().filter_map(|file| file.segment.as_ref()).map(|segment| segment.seconds).sum();
    let bytes: f64 = files.iter().map(|file| file.length as f64).sum();
    files[0].title_with_rate(if seconds > 0.0 { bytes / seconds } else { default_rate })
}
