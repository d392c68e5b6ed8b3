//! A `Pipeline` over gRPC, through the client that tonic generates, as a backend in another language
//! would use it.

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use epg_cache_proto::{
    BatchGetRequest, Key, PipelineRequest, PipelineResponse, PutOutcome, PutRequest,
    cache_client::CacheClient, get_response, pipeline_request::Request,
    pipeline_response::Response,
};
use futures_util::stream;
use tokio::sync::mpsc::{self, UnboundedSender};
use tonic::Streaming;

use super::daemon;

pub struct StockPipeline {
    requests: UnboundedSender<PipelineRequest>,
    responses: Streaming<PipelineResponse>,
}

/// The key that [`daemon::key`] gives for this name.
pub fn key(name: &str) -> Key {
    let key = daemon::key(name);
    Key {
        page_id: key.page_id(),
        func_id: key.func_id(),
        params: Bytes::copy_from_slice(key.params()),
    }
}

impl StockPipeline {
    pub async fn connect(address: &str) -> Result<Self> {
        let scheme = if address.starts_with("unix:") { "" } else { "http://" };
        let mut stub = CacheClient::connect(format!("{scheme}{address}")).await?;
        let (requests, mut queue) = mpsc::unbounded_channel();
        let queue = stream::poll_fn(move |context| queue.poll_recv(context));
        Ok(Self { requests, responses: stub.pipeline(queue).await?.into_inner() })
    }

    pub async fn get(
        &mut self,
        names: &[&str],
    ) -> Result<impl Iterator<Item = Option<Bytes>> + use<>> {
        let keys = names.iter().copied().map(key).collect();
        self.send(Request::BatchGet(BatchGetRequest { keys, lease_ms: 0 }))?;
        let Response::BatchGet(batch) = self.receive().await? else { bail!("a batch has failed") };
        ensure!(batch.results.len() == names.len(), "a batch has the wrong number of results");
        Ok(batch.results.into_iter().map(|found| match found.result {
            Some(get_response::Result::Hit(hit)) => Some(hit.value),
            _ => None,
        }))
    }

    pub async fn put(&mut self, entries: &[(&str, &[u8])]) -> Result<()> {
        for &(name, value) in entries {
            let (key, value) = (Some(key(name)), Bytes::copy_from_slice(value));
            self.send(Request::Put(PutRequest { key, value, ..PutRequest::default() }))?;
        }
        for _ in entries {
            let response = self.receive().await?;
            let is_stored =
                matches!(&response, Response::Put(put) if put.outcome() == PutOutcome::Stored);
            ensure!(is_stored, "a put got {response:?}");
        }
        Ok(())
    }

    fn send(&self, request: Request) -> Result<()> {
        Ok(self.requests.send(PipelineRequest { id: 1, request: Some(request) })?)
    }

    async fn receive(&mut self) -> Result<Response> {
        self.responses.message().await?.and_then(|message| message.response).context("no response")
    }
}
