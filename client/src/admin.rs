//! Invalidation, sync and statistics, for import jobs and admins. Each call fails unless the daemon
//! confirms it.

use epg_cache_proto::{
    Function, InvalidateAllRequest, InvalidateRequest, InvalidateResponse, MembersRequest,
    StatsRequest, SyncRequest, limits,
};

use crate::{Client, Error, Key, Member, Rows, Stats, connection::Stub};

/// Selects the entries for [`Client::invalidate`] to drop. Each method adds to the selection, and
/// an entry is dropped if any part matches it.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Invalidation(InvalidateRequest);

impl Invalidation {
    /// Starts an empty selection. Invalidating it as it is fails with [`Error::Invalid`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Selects the entry with this key.
    pub fn key(mut self, key: &Key) -> Self {
        self.0.keys.push(key.to_proto());
        self
    }

    /// Selects every entry whose key has this page id.
    pub fn page(mut self, page_id: u32) -> Self {
        self.0.page_ids.push(page_id);
        self
    }

    /// Selects every entry whose key has this page id and this function id.
    pub fn function(mut self, page_id: u32, func_id: u32) -> Self {
        self.0.functions.push(Function { page_id, func_id });
        self
    }

    /// Selects what a change to this table would drop: the entries that name it, and the entries
    /// that depend on the database but name no table.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.0.tables.push(name.into());
        self
    }

    /// Selects what a change to these rows would drop: the entries that may have read them, those
    /// that name their whole table, and those that depend on the database but name no table.
    pub fn rows(mut self, Rows(rows): Rows) -> Self {
        self.0.rows.push(rows);
        self
    }

    /// Selects every entry that has this tag.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.0.tags.push(tag.into());
        self
    }

    /// Selects every entry except those put with [`crate::Entry::ignore_database`].
    pub fn all_tables(mut self) -> Self {
        self.0.all_tables = true;
        self
    }
}

impl Client {
    /// Drops the selected entries. Once this returns, no new read gets any of them.
    pub async fn invalidate(&self, invalidation: Invalidation) -> Result<(), Error> {
        limits::check_invalidate(&invalidation.0).map_err(Error::invalid)?;
        let request = invalidation.0;
        let result = self.send_invalidation(&request).await;
        // A daemon that does not know rows skips them, and calls the request empty if it has
        // nothing else. It has no entries by rows either, so their tables are the right thing to
        // drop.
        let skipped_rows = match &result {
            Ok(response) => !response.knows_rows,
            Err(error) => matches!(error, Error::Invalid(_)),
        };
        if request.rows.is_empty() || !skipped_rows {
            return result.map(drop);
        }
        let tables = request.rows.into_iter().map(|rows| rows.table).collect();
        let by_table = InvalidateRequest { tables, ..InvalidateRequest::default() };
        self.send_invalidation(&by_table).await.map(drop)
    }

    async fn send_invalidation(
        &self,
        request: &InvalidateRequest,
    ) -> Result<InvalidateResponse, Error> {
        self.admin(|mut stub| async move { stub.invalidate(request.clone()).await }).await
    }

    /// Drops every entry. Once this returns, no new read gets an entry that was put before the
    /// call.
    pub async fn invalidate_all(&self) -> Result<(), Error> {
        let call =
            |mut stub: Stub| async move { stub.invalidate_all(InvalidateAllRequest {}).await };
        self.admin(call).await.map(drop)
    }

    /// Waits until the cache has applied every database change that was committed before the call,
    /// and every invalidation that any member of the fleet had acknowledged by then.
    pub async fn sync(&self) -> Result<(), Error> {
        self.admin(|mut stub| async move { stub.sync(SyncRequest {}).await }).await.map(drop)
    }

    /// Returns the daemon's memory use, its counters and the health of its feeds.
    pub async fn stats(&self) -> Result<Stats, Error> {
        let call = |mut stub: Stub| async move {
            // Background puts travel on the other connection. Wait for them, so that the statistics
            // include them.
            self.wait_for_puts().await;
            stub.stats(StatsRequest {}).await
        };
        self.admin(call).await.map(Stats::from_proto)
    }

    /// Lists the members of the daemon's fleet, sorted by name. Fails with [`Error::Refused`] if
    /// the daemon is not in a fleet.
    pub async fn members(&self) -> Result<Vec<Member>, Error> {
        let listed = self.admin(|mut stub| async move { stub.members(MembersRequest {}).await });
        Ok(listed.await?.members.into_iter().map(Member::from_proto).collect())
    }

    async fn admin<T, F>(&self, call: impl Fn(Stub) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.connection.unary(self.connection.options.admin_timeout, call).await
    }
}
