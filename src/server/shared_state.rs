//! The state that all ports share.

use std::{sync::Arc, time::Duration};

use epg_cache_cache::Cache;
use epg_cache_feed::Feeds;
use epg_cache_net::{
    Access, Admission, ConnectionLimit, Listener, Protocol, Shutdown, Socket, Stream, Warnings,
    budget::MemoryBudget,
};
use epg_cache_proto::limits::{MAX_BATCH_KEYS, MAX_PARAMS_BYTES};

use super::metrics::{Metrics, Refusal};
use crate::config::Options;

/// A request may exceed a limit by this much and still be decoded, so that its error can name the
/// field that is too large.
const MESSAGE_MARGIN_BYTES: usize = 1 << 20;
const DEFAULT_MAX_CONNECTIONS: usize = 4096;
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(3600);

pub struct SharedState {
    pub cache: Cache,
    /// Used only for the feeds' status and the list of members. Everything else goes through
    /// `cache`.
    pub feeds: Arc<Feeds>,
    pub max_message_bytes: usize,
    pub budget: MemoryBudget,
    pub shutdown: Shutdown,
    pub access: Arc<Access>,
    pub grpc_connections: ConnectionLimit,
    pub memcached_connections: ConnectionLimit,
    pub idle_timeout: Duration,
    pub metrics: Metrics,
    pub warnings: Warnings,
}

impl SharedState {
    pub fn new(
        cache: Cache,
        feeds: Arc<Feeds>,
        access: Arc<Access>,
        options: &Options,
    ) -> Arc<Self> {
        let max_batch_bytes = MAX_BATCH_KEYS * MAX_PARAMS_BYTES;
        let max_message_bytes = cache.max_value_bytes().max(max_batch_bytes) + MESSAGE_MARGIN_BYTES;
        let max_connections =
            options.max_connections.map_or(DEFAULT_MAX_CONNECTIONS, |count| count.get().into());
        Arc::new(Self {
            cache,
            feeds,
            max_message_bytes,
            budget: MemoryBudget::new(max_message_bytes),
            shutdown: Shutdown::default(),
            access,
            grpc_connections: ConnectionLimit::new(max_connections),
            memcached_connections: ConnectionLimit::new(max_connections),
            idle_timeout: options.idle_timeout.map_or(DEFAULT_IDLE_TIMEOUT, |timeout| timeout.0),
            metrics: Metrics::default(),
            warnings: Warnings::default(),
        })
    }

    /// Accepts connections until the shutdown, and serves each one in its own task.
    pub async fn accept<F>(
        &self,
        listener: Listener,
        limit: &ConnectionLimit,
        serve: impl Fn(Socket, Admission) -> F,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        listener
            .run(
                limit,
                &self.shutdown,
                |problem| self.report_refusal(Refusal::Connections, problem),
                serve,
            )
            .await;
    }

    /// Performs the TLS handshake if TLS is configured. Returns `None` if the handshake fails.
    pub async fn tls_handshake(&self, socket: Socket, protocol: Protocol) -> Option<Stream> {
        self.access
            .tls_handshake(socket, protocol, |problem| self.report_refusal(Refusal::Tls, problem))
            .await
    }

    fn report_refusal(&self, refusal: Refusal, problem: String) {
        self.metrics.count_refusal(refusal);
        self.warnings.warn(problem);
    }
}
