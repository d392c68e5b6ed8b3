//! How to reach the daemon: its address, with the token and the certificates as they were last read.

use std::{error::Error as _, fs::File, io::Read, path::Path, time::Duration};

use epg_cache_proto::{Address, cache_client::CacheClient, limits::MAX_VALUE_BYTES, tokens};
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
const KEEP_ALIVE: Duration = Duration::from_secs(10);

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
    /// A certificate, and its key.
    identity: Option<(String, String)>,
}

impl Credentials {
    pub fn read(options: &Options) -> Result<Self, Error> {
        let token = match &options.token {
            None => None,
            Some(Token::Given(text)) => Some(header("the token", text)?),
            Some(Token::InFile(path)) => Some(header(&path.to_string_lossy(), &read(path)?)?),
        };
        let identity = match (&options.ca_file, &options.cert_file, &options.key_file) {
            (_, None, None) => None,
            (Some(_), Some(chain), key) => Some((
                pem(chain, "CERTIFICATE")?,
                pem(key.as_ref().unwrap_or(chain), "PRIVATE KEY")?,
            )),
            _ => {
                return Err(Error::Invalid(
                    "a client certificate needs cert_file and ca_file".into(),
                ));
            }
        };
        let ca = options.ca_file.as_deref().map(|it| pem(it, "CERTIFICATE")).transpose()?;
        Ok(Self { bearer: Bearer(token), ca, identity })
    }
}

fn read(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(|error| Error::Invalid(format!("cannot read {}: {error}", path.display())))?;
    // All that counts in these files is ASCII, which UTF-16 only pads with zeros.
    bytes.retain(|&byte| byte != 0);
    let text = String::from_utf8_lossy(&bytes);
    Ok(text.trim_start_matches(['\u{feff}', char::REPLACEMENT_CHARACTER]).replace('\r', "\n"))
}

fn pem(path: &Path, label: &str) -> Result<String, Error> {
    let missing = || Error::Invalid(format!("{} holds no {label} in PEM", path.display()));
    Some(read(path)?).filter(|it| it.contains(&format!("{label}-----"))).ok_or_else(missing)
}

fn header(source: &str, text: &str) -> Result<AsciiMetadataValue, Error> {
    let listed = tokens::parse(text).map_err(|it| Error::Invalid(format!("{source}: {it}")))?;
    let mut value = AsciiMetadataValue::try_from(format!("Bearer {}", listed[0]))
        .map_err(|it| Error::Invalid(format!("{source}: {it}")))?;
    value.set_sensitive(true);
    Ok(value)
}

pub struct Route {
    pub credentials: Credentials,
    endpoint: Endpoint,
    /// A second connection, made on first use, for what must not hold up the `Pipeline`.
    pub side: Stub,
}

impl Route {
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
        let patience = options.timeout.max(options.admin_timeout);
        let mut endpoint = Endpoint::from_shared(uri)
            .map_err(|error| Error::Invalid(format!("{address} is not an address: {error}")))?
            .connect_timeout(patience)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE.max(patience));
        if let Some(ca) = ca {
            let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
            // `connect_timeout` is for TCP alone, and a channel never gives up a handshake by itself.
            let tls = ClientTlsConfig::new()
                .timeout(patience)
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
        Ok(Self { side: stub(&endpoint, &credentials), endpoint, credentials })
    }

    /// A connection of its own, made on first use.
    pub fn new_stub(&self) -> Stub {
        stub(&self.endpoint, &self.credentials)
    }
}

fn stub(endpoint: &Endpoint, credentials: &Credentials) -> Stub {
    CacheClient::with_interceptor(endpoint.connect_lazy(), credentials.bearer.clone())
        .max_decoding_message_size(MAX_MESSAGE_BYTES)
}
