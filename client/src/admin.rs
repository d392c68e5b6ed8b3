//! The calls of import jobs and admins. Each fails unless the daemon confirms it.

use epg_cache_proto::{
    Function, InvalidateAllRequest, InvalidateRequest, MembersRequest, StatsRequest, SyncRequest,
    limits,
};

use crate::{Client, Error, Key, Member, Stats, connection::Stub};

/// What to drop: every entry that any of its parts covers.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Invalidation(InvalidateRequest);

impl Invalidation {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn key(mut self, key: &Key) -> Self {
        self.0.keys.push(key.to_proto());
        self
    }

    pub fn page(mut self, page_id: u32) -> Self {
        self.0.page_ids.push(page_id);
        self
    }

    pub fn function(mut self, page_id: u32, func_id: u32) -> Self {
        self.0.functions.push(Function { page_id, func_id });
        self
    }

    /// The entries that name this table, and those that name none.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.0.tables.push(name.into());
        self
    }

    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.0.tags.push(tag.into());
        self
    }

    /// Every entry but those that ignore the database.
    pub fn all_tables(mut self) -> Self {
        self.0.all_tables = true;
        self
    }
}

impl Client {
    /// Once this returns, no reader gets an entry that it covered.
    pub async fn invalidate(&self, what: Invalidation) -> Result<(), Error> {
        limits::check_invalidate(&what.0).map_err(Error::invalid)?;
        let request = &what.0;
        self.admin(|mut stub| async move { stub.invalidate(request.clone()).await }).await.map(drop)
    }

    /// Once this returns, no reader gets any entry that was put before it.
    pub async fn invalidate_all(&self) -> Result<(), Error> {
        let call =
            |mut stub: Stub| async move { stub.invalidate_all(InvalidateAllRequest {}).await };
        self.admin(call).await.map(drop)
    }

    /// Returns once every change committed before the call has reached the cache, and every
    /// invalidation that any member of the fleet had acknowledged.
    pub async fn sync(&self) -> Result<(), Error> {
        self.admin(|mut stub| async move { stub.sync(SyncRequest {}).await }).await.map(drop)
    }

    /// Memory, counts and the health of the feeds.
    pub async fn stats(&self) -> Result<Stats, Error> {
        let call = |mut stub: Stub| async move {
            // They are on the other connection, and should be counted.
            self.wait_for_puts().await;
            stub.stats(StatsRequest {}).await
        };
        self.admin(call).await.map(Stats::from_proto)
    }

    /// The daemon's fleet, in the order of their names. A daemon that is in none refuses.
    pub async fn members(&self) -> Result<Vec<Member>, Error> {
        let listed = self.admin(|mut stub| async move { stub.members(MembersRequest {}).await });
        Ok(listed.await?.members.into_iter().map(Member::from_proto).collect())
    }

    async fn admin<T, F>(&self, call: impl Fn(Stub) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.link.unary(self.link.options.admin_timeout, call).await
    }
}
