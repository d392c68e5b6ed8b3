//! Makes gRPC stubs and TLS settings from the daemon's address, and from the token and certificates as they were
//! last read.

use std::{
    error::Error as _,
    fs::File,
    io::{self, Read},
    path::Path,
    sync::Arc,
};

use epg_cache_proto::{
    Address,
    cache_client::CacheClient,
    framing::{self, KEEP_ALIVE},
    limits::MAX_VALUE_BYTES,
    tokens,
};
use rustls::{
    ClientConfig, RootCertStore,
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
};
use tokio_rustls::TlsConnector;
use tonic::{
    Request, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};

use crate::{Error, Options, options::Token};

pub type Stub = CacheClient<InterceptedService<Channel, Bearer>>;

const MAX_MESSAGE_BYTES: usize = MAX_VALUE_BYTES + (1 << 20);
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Adds the `authorization` header to each request, if there is a token.
#[derive(Clone, PartialEq)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}

#[derive(PartialEq)]
pub struct Credentials {
    bearer: Bearer,
    ca: Option<String>,
    /// The client certificate and its private key, in PEM.
    identity: Option<(String, String)>,
}

impl Credentials {
    pub fn read(options: &Options) -> Result<Self, Error> {
        let token = match &options.token {
            None => None,
            Some(Token::Literal(text)) => Some(bearer_header("the token", text)?),
            Some(Token::File(path)) => {
                Some(bearer_header(&path.to_string_lossy(), &read_text(path)?)?)
            }
        };
        let identity = match (&options.ca_file, &options.cert_file, &options.key_file) {
            (_, None, None) => None,
            (Some(_), Some(chain), key) => Some((
                read_pem(chain, "CERTIFICATE")?,
                read_pem(key.as_ref().unwrap_or(chain), "PRIVATE KEY")?,
            )),
            _ => {
                return Err(Error::Invalid(
                    "a client certificate needs cert_file and ca_file".into(),
                ));
            }
        };
        let ca =
            options.ca_file.as_deref().map(|path| read_pem(path, "CERTIFICATE")).transpose()?;
        Ok(Self { bearer: Bearer(token), ca, identity })
    }

    /// The value of the `authorization` header, which is empty if there is no token.
    pub fn authorization(&self) -> &[u8] {
        self.bearer.0.as_ref().map_or(&[], AsciiMetadataValue::as_bytes)
    }

    fn tls_config(
        &self,
        ca: &str,
    ) -> Result<ClientConfig, Box<dyn std::error::Error + Send + Sync>> {
        let certificates = |pem: &str| {
            CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>()
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(ca)?);
        let provider = CryptoProvider::get_default().cloned();
        let provider = provider.unwrap_or_else(|| Arc::new(aws_lc_rs::default_provider()));
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let mut config = match &self.identity {
            None => builder.with_no_client_auth(),
            Some((chain, key)) => builder.with_client_auth_cert(
                certificates(chain)?,
                PrivateKeyDer::from_pem_slice(key.as_bytes())?,
            )?,
        };
        // A server that knew none of the offered protocols would fail the handshake, and log that.
        config.alpn_protocols = vec![framing::ALPN.into(), b"h2".into()];
        Ok(config)
    }
}

fn read_text(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(|error| Error::Invalid(format!("cannot read {}: {error}", path.display())))?;
    // Everything that matters in these files is ASCII, so removing the zero bytes also decodes
    // UTF-16.
    bytes.retain(|&byte| byte != 0);
    let text = String::from_utf8_lossy(&bytes);
    Ok(text.trim_start_matches(['\u{feff}', char::REPLACEMENT_CHARACTER]).replace('\r', "\n"))
}

fn read_pem(path: &Path, label: &str) -> Result<String, Error> {
    let missing = || Error::Invalid(format!("{} holds no {label} in PEM", path.display()));
    Some(read_text(path)?)
        .filter(|text| text.contains(&format!("{label}-----")))
        .ok_or_else(missing)
}

fn bearer_header(source: &str, text: &str) -> Result<AsciiMetadataValue, Error> {
    let listed =
        tokens::parse(text).map_err(|error| Error::Invalid(format!("{source}: {error}")))?;
    let mut value = AsciiMetadataValue::try_from(format!("Bearer {}", listed[0]))
        .map_err(|error| Error::Invalid(format!("{source}: {error}")))?;
    value.set_sensitive(true);
    Ok(value)
}

pub struct Connector {
    pub credentials: Credentials,
    endpoint: Endpoint,
    /// The secondary connection, for calls that must not delay the `Pipeline`. It connects on first
    /// use.
    pub secondary: Stub,
}

impl Connector {
    pub fn new(
        address: &Address,
        options: &Options,
        credentials: Credentials,
    ) -> Result<Self, Error> {
        let (uri, ca) = match (address, &credentials.ca) {
            (Address::Tcp(authority), Some(ca)) => (format!("https://{authority}"), Some(ca)),
            (Address::Tcp(authority), None) => (format!("http://{authority}"), None),
            (Address::Unix(_), _) => (address.to_string(), None),
        };
        let timeout = options.timeout.max(options.admin_timeout);
        let mut endpoint = Endpoint::from_shared(uri)
            .map_err(|error| Error::Invalid(format!("{address} is not an address: {error}")))?
            .connect_timeout(timeout)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE.max(timeout));
        if let Some(ca) = ca {
            let host = host(&endpoint);
            // `connect_timeout` covers only the TCP connect. Without its own timeout, a stalled TLS
            // handshake would never be abandoned.
            let tls = ClientTlsConfig::new()
                .timeout(timeout)
                .domain_name(host)
                .ca_certificate(Certificate::from_pem(ca));
            let identity =
                credentials.identity.iter().map(|(chain, key)| Identity::from_pem(chain, key));
            endpoint = endpoint.tls_config(identity.fold(tls, ClientTlsConfig::identity)).map_err(
                |error| {
                    let cause =
                        error.source().map_or_else(|| error.to_string(), ToString::to_string);
                    Error::Invalid(format!("cannot use the TLS files: {cause}"))
                },
            )?;
        }
        Ok(Self { secondary: stub(&endpoint, &credentials), endpoint, credentials })
    }

    /// The TLS settings and the server's name for a TCP connection, or `None` if it is not to use TLS.
    pub fn tls_for_frames(&self) -> io::Result<Option<(TlsConnector, ServerName<'static>)>> {
        let Some(ca) = &self.credentials.ca else { return Ok(None) };
        let config = self.credentials.tls_config(ca).map_err(io::Error::other)?;
        let name = host(&self.endpoint).to_owned().try_into().map_err(io::Error::other)?;
        Ok(Some((Arc::new(config).into(), name)))
    }

    /// Returns a stub with a new connection, which connects on first use.
    pub fn new_stub(&self) -> Stub {
        stub(&self.endpoint, &self.credentials)
    }
}

fn host(endpoint: &Endpoint) -> &str {
    endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']'])
}

fn stub(endpoint: &Endpoint, credentials: &Credentials) -> Stub {
    CacheClient::with_interceptor(endpoint.connect_lazy(), credentials.bearer.clone())
        .max_decoding_message_size(MAX_MESSAGE_BYTES)
}
