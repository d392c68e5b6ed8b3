//! Takes over what an earlier run has left in the folder.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    io,
    sync::Arc,
};

use super::{
    Need, Settings,
    folder::{Folder, Name},
    index::{Index, Job},
    records::HeadRecord,
};
use crate::{
    file::File,
    policy::{Title, TitleId},
};

/// Enters the files that are sound, and gives their titles room as if each were viewed now.
pub fn adopt(
    folder: &Folder,
    index: &mut Index,
    settings: &Settings<'_>,
    bandwidth: Option<f64>,
    wholes: &HashSet<TitleId>,
) -> io::Result<Vec<Arc<File>>> {
    let mut found = Vec::new();
    for (id, chunks) in folder.list()? {
        let record =
            folder.read(Name::Head(id)).ok().and_then(|it| serde_json::from_slice(&it).ok());
        match record.and_then(|it: HeadRecord| it.into_file(id, settings.origin)) {
            Some(file) if chunks.iter().max().is_some_and(|&it| it < file.chunks()) => {
                found.push((Arc::new(file), chunks));
            }
            _ => index.queue(Job::RemoveFile(id)),
        }
    }
    // Of two versions, which a crash can leave, the newer stands.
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
    let titles = titles.values().map(|files| (title_of(files, settings.usual_rate), &files[0]));
    let mut titles = Vec::from_iter(titles);
    // Those that were whole come first, so that they are again, even if the counts are lost.
    titles.sort_by_cached_key(|(it, _)| {
        Reverse((wholes.contains(&it.id), (100.0 * index.bytes_of(it.id) as f64 / it.bytes) as u64))
    });
    for (title, file) in titles {
        let changed = index.grants.consider(title.id, Need::of(file, title, bandwidth));
        index.trim(changed);
    }
    Ok(files.into_values().collect())
}

fn title_of(files: &[Arc<File>], usual_rate: f64) -> Title {
    let seconds: f64 = files.iter().filter_map(|it| it.segment.as_ref()).map(|it| it.seconds).sum();
    let bytes: f64 = files.iter().map(|it| it.length as f64).sum();
    files[0].title_at(if seconds > 0.0 { bytes / seconds } else { usual_rate })
}
