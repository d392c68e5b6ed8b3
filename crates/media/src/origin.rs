//! The one server that the proxy ever contacts. Redirects are the viewer's to follow.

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
    http::Ask,
    metrics::{Counter, Meters},
};
use crate::OriginUrl;

const MAX_IDLE_CONNECTIONS: usize = 256;
const IDLE: Duration = Duration::from_secs(30);
const MAX_BUFFER_BYTES: usize = 128 << 10;

/// Why a viewer cannot have its bytes.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Failure {
    #[error("the origin was silent or too slow; see --origin-timeout")]
    Stalled,
    #[error("the origin failed: {0}")]
    Broken(String),
    #[error("the origin answered {0} for a part of a file")]
    Refused(StatusCode),
    #[error("the file has changed or was purged")]
    Changed,
    #[error("too many requests to the origin are under way")]
    Busy,
}

impl Failure {
    fn broken(error: &(dyn Error + 'static)) -> Self {
        let cause = iter::successors(Some(error), |&it| it.source()).last();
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

pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub asked: Instant,
    pub asked_unix_ms: u64,
    body: Incoming,
    timeout: Duration,
    bytes: Counter,
}

impl Origin {
    pub fn new(url: OriginUrl, roots: RootCertStore, timeout: Duration, meters: &Meters) -> Self {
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
            .pool_idle_timeout(IDLE)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .http1_max_buf_size(MAX_BUFFER_BYTES)
            .build(connector.enable_http1().wrap_connector(tcp));
        let (requests, bytes) = (meters.origin_requests.clone(), meters.origin_bytes.clone());
        Self { url, client, timeout, requests, bytes }
    }

    /// Makes a redirect to the origin's own files lead through the proxy.
    pub fn relocate(&self, headers: &mut HeaderMap) {
        let own = headers.get(header::LOCATION).and_then(|it| {
            let location = it.to_str().ok()?;
            let path =
                location.strip_prefix(&self.url.0).or(location.strip_prefix(self.url.folder()))?;
            let is_path = path.starts_with('/') && !path[1..].starts_with(['/', '\\']);
            HeaderValue::from_str(path).ok().filter(|_| is_path)
        });
        if let Some(path) = own {
            headers.insert(header::LOCATION, path);
        }
    }

    pub async fn get(
        &self,
        ask: &Ask,
        bytes: Option<Range<u64>>,
        more: HeaderMap,
    ) -> Result<Answer, Failure> {
        let mut headers = ask.headers.clone();
        headers.extend(more);
        if let Some(Range { start, end }) = bytes {
            let range = format!("bytes={start}-{}", end - 1).try_into().expect("only ASCII");
            headers.insert(header::RANGE, range);
        }
        self.send(Method::GET, &ask.target, headers).await
    }

    /// `target` starts with a slash, so it cannot change the host.
    pub async fn send(
        &self,
        method: Method,
        target: &str,
        headers: HeaderMap,
    ) -> Result<Answer, Failure> {
        let uri =
            Uri::try_from(format!("{}{target}", self.url.0)).map_err(|it| Failure::broken(&it))?;
        let (asked, asked_unix_ms) = (Instant::now(), SystemClock.unix_ms());
        let attempt = || {
            let mut request = Request::new(Empty::new());
            (*request.method_mut(), *request.uri_mut()) = (method.clone(), uri.clone());
            *request.headers_mut() = headers.clone();
            self.requests.add(1);
            self.client.request(request)
        };
        let answer = async {
            match attempt().await {
                // The origin may close a kept connection just as a request goes out on it.
                Err(error) if !error.is_connect() => attempt().await,
                result => result,
            }
        };
        let response = time::timeout(self.timeout, answer).await.map_err(|_| Failure::Stalled)?;
        let (mut head, body) = response.map_err(|it| Failure::broken(&it))?.into_parts();
        if head.headers.contains_key(header::TRANSFER_ENCODING) {
            head.headers.remove(header::CONTENT_LENGTH);
        }
        let (timeout, bytes) = (self.timeout, self.bytes.clone());
        Ok(Answer {
            status: head.status,
            headers: head.headers,
            asked,
            asked_unix_ms,
            body,
            timeout,
            bytes,
        })
    }
}

impl Answer {
    /// Whether the file is gone for everybody. Some origins hide one from a login that has expired.
    pub fn says_gone(&self, ask: &Ask) -> bool {
        self.status == StatusCode::GONE || self.status == StatusCode::NOT_FOUND && !ask.is_personal
    }

    /// The next bytes of its body; `None` at the end.
    pub async fn piece(&mut self) -> Result<Option<Bytes>, Failure> {
        while let Some(frame) =
            time::timeout(self.timeout, self.body.frame()).await.map_err(|_| Failure::Stalled)?
        {
            if let Ok(piece) = frame.map_err(|it| Failure::broken(&it))?.into_data() {
                self.bytes.add(piece.len());
                return Ok(Some(piece));
            }
        }
        Ok(None)
    }

    pub fn into_pieces(self) -> impl Stream<Item = Result<Bytes, Failure>> {
        futures_util::stream::try_unfold(self, async |mut it| {
            Ok(it.piece().await?.map(|piece| (piece, it)))
        })
    }
}
