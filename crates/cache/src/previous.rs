//! Lookups that accept the previous value.

use epg_cache_arena::KeyRef;
use epg_cache_engine::{CopyProgress, Previous};

use crate::{Cache, Get, Lookup, Stopping, run_copy};

/// The result of [`Cache::get_or_previous`].
pub enum LookupOrPrevious {
    Lookup(Lookup),
    /// A miss. It comes with the previous value, unless that is larger than the caller's `max_bytes`.
    Previous(Previous, Option<Vec<u8>>),
}

impl Cache {
    /// Like [`Self::get`], but if the key has a previous value, the caller gets that and never waits.
    pub fn get_or_previous(&self, get: &Get<'_>) -> LookupOrPrevious {
        if let Some(lookup) = self.get_without_lock(get) {
            return LookupOrPrevious::Lookup(lookup);
        }
        self.local.with_lock(|locked| {
            let Some(previous) = locked.engine.get_previous(get) else {
                return LookupOrPrevious::Lookup(self.get_locked(locked, get));
            };
            let value = (previous.bytes <= get.max_bytes).then(|| {
                copy(&previous, |value| locked.engine.copy_previous(get.key, &previous, value))
            });
            LookupOrPrevious::Previous(previous, value.flatten())
        })
    }

    /// Copies a large previous value in slices, unless it is replaced or removed meanwhile. The
    /// reservation goes along with the copy, because that runs on even if the call is cancelled.
    pub async fn copy_previous<R: Send + 'static>(
        &self,
        KeyRef { function, params }: KeyRef<'_>,
        previous: Previous,
        reservation: R,
    ) -> Result<(Option<Vec<u8>>, R), Stopping> {
        let (local, params) = (self.local.clone(), params.to_vec());
        run_copy(previous.bytes, move || {
            let key = KeyRef { function, params: &params };
            let copy_slice = |value: &mut _| {
                local.with_engine_for_slice(|engine| engine.copy_previous(key, &previous, value))
            };
            (copy(&previous, copy_slice), reservation)
        })
        .await
    }
}

fn copy(
    previous: &Previous,
    mut copy_slice: impl FnMut(&mut Vec<u8>) -> CopyProgress,
) -> Option<Vec<u8>> {
    let mut value = Vec::with_capacity(previous.bytes);
    loop {
        match copy_slice(&mut value) {
            CopyProgress::Done => return Some(value),
            CopyProgress::Unfinished => {}
            CopyProgress::Gone => return None,
        }
    }
}
