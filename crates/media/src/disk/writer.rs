//! The thread that makes all changes to the folder, in the order in which their jobs were queued.

use crossbeam::channel::Receiver;

use super::{Shared, folder::Name, index::Job};

/// Runs until the process ends.
pub fn run(shared: &Shared, jobs: &Receiver<Job>) {
    let (Shared { folder, index, .. }, mut failed_removals) = (shared, 0);
    for job in jobs {
        let result = match job {
            Job::Head(id, record) => {
                folder.write(Name::Head(id), &record).inspect_err(|_| index.lock().remove_file(id))
            }
            Job::Chunk(id, chunk, bytes) => {
                let is_wanted = index.lock().chunk(id, chunk).is_some();
                let result =
                    if is_wanted { folder.write(Name::Chunk(id, chunk), &bytes) } else { Ok(()) };
                let mut index = index.lock();
                index.queued_bytes -= bytes.len();
                result
                    .map(|()| index.mark_written(id, chunk, &bytes))
                    .inspect_err(|_| index.remove_chunk(id, chunk))
            }
            Job::Counts(record) => folder.write(Name::Counts, &record),
            Job::RemoveChunk(id, chunk) => folder.remove(Name::Chunk(id, chunk)),
            Job::RemoveFile(id) => folder.remove_file(id).inspect_err(|_| failed_removals += 1),
            Job::Report(reply) => Ok(_ = reply.send(failed_removals)),
        };
        if let Err(error) = result {
            shared.report_error(format!("cannot write to the disk: {error}"));
        }
    }
}
