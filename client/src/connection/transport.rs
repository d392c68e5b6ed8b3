//! The two ways in which a `Pipeline` travels: in plain frames, or as a gRPC stream.

use std::sync::Mutex;

use epg_cache_proto::{PipelineRequest, PipelineResponse};
use tokio::sync::mpsc::UnboundedSender;
use tonic::Streaming;

use super::{framed::Framed, lock};
use crate::Error;

pub enum Transport {
    Framed(Framed),
    Grpc {
        /// `None` once the stream has been closed.
        requests: Mutex<Option<UnboundedSender<PipelineRequest>>>,
        /// [`Transport::run`] takes this.
        responses: Mutex<Option<Box<Streaming<PipelineResponse>>>>,
    },
}

/// Nothing here reports an error to a caller. If the connection has broken, the supervisor is about
/// to end the session.
impl Transport {
    pub fn grpc(
        requests: UnboundedSender<PipelineRequest>,
        responses: Option<Streaming<PipelineResponse>>,
    ) -> Self {
        Self::Grpc { requests: Some(requests).into(), responses: responses.map(Box::new).into() }
    }

    /// Fixes the request's place in the order. It goes out at the next [`Self::flush`], or sooner.
    pub fn queue(&self, request: PipelineRequest) {
        match self {
            Self::Framed(framed) => framed.queue(&request),
            Self::Grpc { requests, .. } => {
                _ = lock(requests).as_ref().map(|requests| requests.send(request).is_ok());
            }
        }
    }

    pub fn flush(&self) {
        self.framed().inspect(|framed| framed.flush());
    }

    pub fn framed(&self) -> Option<&Framed> {
        if let Self::Framed(framed) = self { Some(framed) } else { None }
    }

    /// Ends the stream, so that the daemon releases its leases.
    pub fn close(&self) {
        match self {
            Self::Framed(framed) => framed.close(),
            Self::Grpc { requests, .. } => drop(lock(requests).take()),
        }
    }

    /// Passes on the responses that no caller reads itself, and returns why the stream has ended.
    pub async fn run(&self, mut deliver: impl FnMut(PipelineResponse)) -> String {
        let responses = match self {
            Self::Framed(framed) => return framed.run(deliver).await,
            Self::Grpc { responses, .. } => lock(responses).take(),
        };
        let mut responses = responses.expect("a stream that is run once");
        loop {
            match responses.message().await {
                Ok(Some(response)) => deliver(response),
                Ok(None) => return "the daemon ended the stream".into(),
                Err(status) => return Error::status(status).into_reason(),
            }
        }
    }
}
