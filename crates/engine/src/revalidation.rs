//! What the database's feed calls so that entries are revalidated. `store::review` has the rules.
//!
//! A heartbeat is the feed's proof that it has reported every change which was committed before the
//! heartbeat began. Both a put and a scan count only after the next one.

use epg_cache_arena::{CasId, Clock};

use crate::{Engine, Import, PendingScan, Scan, Scanned, Scope};

/// How many imports [`Engine::imports`] returns at most.
const MAX_LISTED_IMPORTS: usize = 50;

/// Marks the beginning of a heartbeat among the puts.
#[derive(Debug, Clone, Copy)]
pub struct Heartbeat(CasId);

impl<C: Clock> Engine<C> {
    /// Like [`Self::invalidate`], for a change that the database's feed reports. Entries may be
    /// revalidated after it, and their grace begins.
    pub fn note_change(&mut self, scopes: &[Scope<'_>]) {
        let writes = self.scopes.written_by(scopes);
        self.store.note_change(&writes);
        self.store.table_stats_mut().count_changes(&writes);
    }

    /// Adds tables to those that are compared. Returns the ones that cannot be, because too many
    /// other tables were named before them.
    pub fn compare_tables<'a>(&mut self, names: &'a [String]) -> Vec<&'a String> {
        let (mut tables, mut refused) = (Vec::new(), Vec::new());
        for name in names {
            match self.scopes.dedicated_table_stamp(name) {
                Some(stamp) => tables.push((stamp, name.as_str())),
                None => refused.push(name),
            }
        }
        self.store.configure_compared(&tables);
        refused
    }

    pub fn begin_heartbeat(&self) -> Heartbeat {
        Heartbeat(self.last_cas_id)
    }

    /// Gives their checksums to a slice of the entries that were put before a heartbeat which has
    /// now succeeded. Returns whether more are waiting.
    pub fn finish_heartbeat(&mut self, heartbeat: Heartbeat) -> bool {
        self.store.confirm_puts(heartbeat.0)
    }

    pub fn pending_scans(&self) -> Vec<PendingScan> {
        self.store.comparison().pending_scans(|table| self.store.log().is_table_held(table))
    }

    /// Returns `None` if the table is not compared. Only one scan of a table may run at a time.
    pub fn begin_scan(&mut self, table: &str, scope_columns: &[String]) -> Option<Scan> {
        let stamp = self.scopes.dedicated_table_stamp(table)?;
        self.store.comparison().compares(stamp).then(|| {
            let base = self.store.comparison_mut().begin_scan(stamp);
            let began = (stamp, self.segment().tick());
            Scan::new(began, self.scopes.fingerprinter, scope_columns, base)
        })
    }

    /// Call this only after a heartbeat that began after the scan had read its last row. It returns
    /// the old checksums, which take a while to drop.
    pub fn finish_scan(&mut self, scanned: Scanned) -> impl Sized + Send + use<C> {
        self.store.review_table_soon(scanned.table);
        self.store.comparison_mut().finish_scan(scanned)
    }

    /// Drops the table's entries that await a verdict, and all that it invalidates until a scan
    /// succeeds. It returns the old checksums too.
    pub fn fail_scan(&mut self, table: &str) -> impl Sized + Send + use<C> {
        let (stamp, tick) = (self.scopes.dedicated_table_stamp(table)?, self.segment().tick());
        self.store.review_table_soon(stamp);
        self.store.comparison_mut().fail_scan(stamp, tick)
    }

    /// The latest imports into compared tables, the newest first.
    pub fn imports(&self) -> Vec<Import> {
        self.store.comparison().imports.latest().take(MAX_LISTED_IMPORTS).cloned().collect()
    }
}
