//! The steps of the daemon's start and stop that concern the state file.

use std::{sync::Arc, time::Duration};

use epg_cache_cache::{Loader, LocalCache, SavedState, StateFile, Upstream};
use epg_cache_feed::Feeds;
use tokio::time;

use super::StartError;

/// How long a stop waits for the feeds to catch up.
const SYNC_TIMEOUT: Duration = Duration::from_secs(1);

pub struct WarmRestart {
    file: StateFile,
    cache: Arc<LocalCache>,
    saved: Option<SavedState>,
    loader: Option<Loader>,
}

impl WarmRestart {
    /// Call this before the feeds start.
    pub fn read(file: StateFile, cache: Arc<LocalCache>) -> Self {
        Self { saved: file.read(&cache), file, cache, loader: None }
    }

    pub fn fleet_position(&self) -> Option<&str> {
        self.saved.as_ref()?.fleet_position.as_deref()
    }

    /// Call this before the ports serve.
    pub fn begin_loading(&mut self, max_value_bytes: usize) -> Result<(), StartError> {
        self.file.remove()?;
        let load = |saved| self.file.load(saved, &self.cache, max_value_bytes);
        self.loader = self.saved.take().map(load).transpose()?;
        Ok(())
    }

    /// Call this once the cache has stopped, and the ports have closed.
    pub async fn save(self, feeds: &Feeds) {
        drop(self.loader);
        // A heartbeat gives the latest entries their checksums. Without one, they are left out.
        let _ = time::timeout(SYNC_TIMEOUT, feeds.sync()).await;
        self.file.save(&self.cache, feeds.fleet_position());
    }
}
