//! What the ways in share.

use std::sync::Arc;

use epg_cache_arena::MalformedTicket;
use epg_cache_proto::limits::{MAX_BATCH_KEYS, MAX_PARAMS_BYTES};

use super::{budget::Budget, listener::Shutdown};
use crate::{
    engine::{Outcome, Put, SLICE_BYTES},
    feed::{Feed, NotWatched},
    hub::Hub,
};

/// A request may be this much over a limit, and still get an error that names the field.
const MESSAGE_MARGIN_BYTES: usize = 1 << 20;

pub struct Common {
    pub hub: Arc<Hub>,
    pub feed: Option<Arc<Feed>>,
    pub max_value_bytes: usize,
    pub max_message_bytes: usize,
    pub budget: Budget,
    pub shutdown: Shutdown,
}

impl Common {
    pub fn new(hub: Arc<Hub>, feed: Option<Arc<Feed>>, max_value_bytes: usize) -> Arc<Self> {
        let largest_batch = MAX_BATCH_KEYS * MAX_PARAMS_BYTES;
        let max_message_bytes = max_value_bytes.max(largest_batch) + MESSAGE_MARGIN_BYTES;
        let (budget, shutdown) = (Budget::new(max_message_bytes), Shutdown::default());
        Arc::new(Self { hub, feed, max_value_bytes, max_message_bytes, budget, shutdown })
    }

    /// Stores a value whose tables are named as a client names them. It takes this thread for as
    /// long as the copy takes, so run it through [`crate::hub::sized`].
    pub fn put(&self, put: Put<'_>) -> Result<Result<Outcome, MalformedTicket>, NotWatched> {
        let feed = self.feed.as_ref().filter(|_| !put.ignores_database);
        let labels = feed.map(|feed| feed.labels(put.tables)).transpose()?;
        let put = match &labels {
            None => put,
            Some(Some(labels)) => Put { tables: labels, ..put },
            Some(None) => return Ok(self.hub.with(|engine| engine.suspend(put))),
        };
        Ok(match put.value.len() {
            ..=SLICE_BYTES => self.hub.with(|engine| engine.put(put)),
            _ => self.hub.put_large(put),
        })
    }
}
