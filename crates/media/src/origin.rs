//! The HTTP client for the origin, which is the only server that the proxy ever contacts. Redirects
//! are left for the viewer to follow.

use std::{
    error::Error,
    iter,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use epg_cache_arena::{Clock, SystemClock};
use futures_util::Stream;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri, header};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs};
use tokio::time;

use super::{
    http::ViewerRequest,
    metrics::{Counter, Metrics},
};
use crate::OriginUrl;

const MAX_IDLE_CONNECTIONS: usize = 256;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BUFFER_BYTES: usize = 128 << 10;

/// Why the bytes that a viewer asked for cannot be delivered.
#[derive(Debug, Clone, thiserror::Error)]
pub enum FetchError {
    #[error("the origin was silent or too slow; see --origin-timeout")]
    Timeout,
    #[error("the origin failed: {0}")]
    Broken(String),
    #[error("the origin answered {0} for a part of a file")]
    Refused(StatusCode),
    #[error("the file has changed or was purged")]
    Changed,
    #[error("too many requests to the origin are under way")]
    Busy,
}

impl FetchError {
    fn broken(error: &(dyn Error + 'static)) -> Self {
        let cause = iter::successors(Some(error), |&error| error.source()).last();
        Self::Broken(cause.unwrap_or(error).to_string())
    }
}

pub struct Origin {
    url: OriginUrl,
    client: Client<HttpsConnector<HttpConnector>, Empty<Bytes>>,
    pub timeout: Duration,
    requests: Counter,
    bytes: Counter,
}

pub struct OriginResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub requested_at: Instant,
    pub requested_unix_ms: u64,
    body: Incoming,
    timeout: Duration,
    bytes: Counter,
}

impl Origin {
    pub fn new(url: OriginUrl, roots: RootCertStore, timeout: Duration, metrics: &Metrics) -> Self {
        let tls = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .expect("the provider's own versions")
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(timeout));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .http1_max_buf_size(MAX_BUFFER_BYTES)
            .build(connector.enable_http1().wrap_connector(tcp));
        let (requests, bytes) = (metrics.origin_requests.clone(), metrics.origin_bytes.clone());
        Self { url, client, timeout, requests, bytes }
    }

    /// Rewrites a redirect to one of the origin's own files, so that it leads through the proxy.
    pub fn rewrite_location(&self, headers: &mut HeaderMap) {
        let proxy_path = headers.get(header::LOCATION).and_then(|value| {
            let location = value.to_str().ok()?;
            let path =
                location.strip_prefix(&self.url.0).or(location.strip_prefix(self.url.folder()))?;
            let is_path = path.starts_with('/') && !path[1..].starts_with(['/', '\\']);
            HeaderValue::from_str(path).ok().filter(|_| is_path)
        });
        if let Some(path) = proxy_path {
            headers.insert(header::LOCATION, path);
        }
    }

    pub async fn get(
        &self,
        request: &ViewerRequest,
        bytes: Option<Range<u64>>,
        extra_headers: HeaderMap,
    ) -> Result<OriginResponse, FetchError> {
        let mut headers = request.headers.clone();
        headers.extend(extra_headers);
        if let Some(Range { start, end }) = bytes {
            let range = format!("bytes={start}-{}", end - 1).try_into().expect("only ASCII");
            headers.insert(header::RANGE, range);
        }
        self.send(Method::GET, &request.target, headers).await
    }

    /// `target` starts with a slash, so it cannot change the host.
    pub async fn send(
        &self,
        method: Method,
        target: &str,
        headers: HeaderMap,
    ) -> Result<OriginResponse, FetchError> {
        let uri = Uri::try_from(format!("{}{target}", self.url.0))
            .map_err(|error| FetchError::broken(&error))?;
        let (requested_at, requested_unix_ms) = (Instant::now(), SystemClock.unix_ms());
        let attempt = || {
            let mut request = Request::new(Empty::new());
            (*request.method_mut(), *request.uri_mut()) = (method.clone(), uri.clone());
            *request.headers_mut() = headers.clone();
            self.requests.add(1);
            self.client.request(request)
        };
        let with_retry = async {
            match attempt().await {
                // The origin may close a keep-alive connection just as a request is sent on it, so
                // retry once.
                Err(error) if !error.is_connect() => attempt().await,
                result => result,
            }
        };
        let response =
            time::timeout(self.timeout, with_retry).await.map_err(|_| FetchError::Timeout)?;
        let (mut head, body) = response.map_err(|error| FetchError::broken(&error))?.into_parts();
        if head.headers.contains_key(header::TRANSFER_ENCODING) {
            head.headers.remove(header::CONTENT_LENGTH);
        }
        let (timeout, bytes) = (self.timeout, self.bytes.clone());
        Ok(OriginResponse {
            status: head.status,
            headers: head.headers,
            requested_at,
            requested_unix_ms,
            body,
            timeout,
            bytes,
        })
    }
}

impl OriginResponse {
    /// Whether the file is gone for everybody. A 404 does not show that if the request had
    /// credentials, because some origins answer 404 to an expired login.
    pub fn is_file_gone(&self, request: &ViewerRequest) -> bool {
        self.status == StatusCode::GONE
            || self.status == StatusCode::NOT_FOUND && !request.has_credentials
    }

    /// Returns the next bytes of the body, or `None` at its end.
    pub async fn piece(&mut self) -> Result<Option<Bytes>, FetchError> {
        while let Some(frame) =
            time::timeout(self.timeout, self.body.frame()).await.map_err(|_| FetchError::Timeout)?
        {
            if let Ok(piece) = frame.map_err(|error| FetchError::broken(&error))?.into_data() {
                self.bytes.add(piece.len());
                return Ok(Some(piece));
            }
        }
        Ok(None)
    }

    pub fn into_pieces(self) -> impl Stream<Item = Result<Bytes, FetchError>> {
        futures_util::stream::try_unfold(self, async |mut response| {
            Ok(response.piece().await?.map(|piece| (piece, response)))
        })
    }
}
