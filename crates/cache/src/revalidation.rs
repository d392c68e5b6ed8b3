//! What a database's feed calls so that entries are revalidated. The methods are the engine's.

use epg_cache_engine::{Heartbeat, Import, PendingScan, Scan, Scanned};

use crate::LocalCache;

impl LocalCache {
    /// Adds tables to those that are compared, and returns the ones that cannot be.
    pub fn compare_tables<'a>(&self, names: &'a [String]) -> Vec<&'a String> {
        let refused = self.with_engine(|engine| engine.compare_tables(names));
        self.changed.notify_one();
        refused
    }

    pub fn begin_heartbeat(&self) -> Heartbeat {
        self.with_engine(|engine| engine.begin_heartbeat())
    }

    /// Says that a heartbeat has succeeded, so that the entries from before it can get checksums.
    pub async fn finish_heartbeat(&self, heartbeat: Heartbeat) {
        while self.with_engine_for_slice(|engine| engine.finish_heartbeat(heartbeat)) {
            tokio::task::yield_now().await;
        }
    }

    pub fn pending_scans(&self) -> Vec<PendingScan> {
        self.with_engine(|engine| engine.pending_scans())
    }

    /// Resolves when [`Self::pending_scans`] may have changed. Only one caller may wait for that.
    pub async fn scans_changed(&self) {
        self.changed.notified().await;
    }

    pub fn begin_scan(&self, table: &str, scope_columns: &[String]) -> Option<Scan> {
        self.with_engine(|engine| engine.begin_scan(table, scope_columns))
    }

    /// Call this only after a heartbeat that began after the scan had read its last row.
    pub fn finish_scan(&self, scanned: Scanned) {
        drop(self.with_engine(|engine| engine.finish_scan(scanned)));
    }

    /// The latest imports into compared tables, the newest first.
    pub fn imports(&self) -> Vec<Import> {
        self.with_engine(|engine| engine.imports())
    }

    pub fn fail_scan(&self, table: &str) {
        drop(self.with_engine(|engine| engine.fail_scan(table)));
    }
}
