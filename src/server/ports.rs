//! Binds the daemon's addresses, and checks that none is exposed to the network by mistake.

use epg_cache_net::{Access, Listener};
use epg_cache_proto::Address;

use super::StartError;
use crate::config::{DEFAULT_HTTP_ADDRESS, Http, Options};

pub struct Ports {
    pub grpc: Vec<Listener>,
    pub memcached: Vec<Listener>,
    pub http: Option<Listener>,
}

impl Ports {
    /// Binds every address in the options. This must be called inside a Tokio runtime.
    pub fn bind(options: &Options, access: &Access) -> Result<Self, StartError> {
        let group_id = options.group.map(|group| group.0);
        let bind = |address: &Address, flag| Listener::bind(address, group_id, flag);
        let bind_all = |addresses: &[Address], flag| {
            addresses.iter().map(|address| bind(address, flag)).collect::<Result<_, _>>()
        };
        let ports = Self {
            grpc: bind_all(&options.listen(), "--listen")?,
            memcached: bind_all(&options.memcached, "--memcached")?,
            http: match &options.http {
                Some(Http::Off) => None,
                Some(Http::At(address)) => Some(bind(address, "--http")?),
                // Failing to bind the default address is not fatal, so that several daemons can
                // share a host without extra flags.
                None => bind(&Address::Tcp(DEFAULT_HTTP_ADDRESS.into()), "--http")
                    .inspect_err(|error| tracing::warn!("going on without HTTP: {error}"))
                    .ok(),
            },
        };
        ports.check_exposure(access, options.insecure == Some(true))?;
        Ok(ports)
    }

    /// Refuses a port that other hosts can reach without authentication, unless `--insecure` is
    /// set. The check uses the bound addresses, because a host name may resolve to any address.
    fn check_exposure(&self, access: &Access, is_insecure: bool) -> Result<(), StartError> {
        let has_tokens = access.requires_tokens();
        let grpc = (
            has_tokens || access.requires_client_certificates(),
            "configure tokens or --tls-client-ca",
        );
        let ports = [
            (&self.grpc[..], grpc),
            (self.http.as_slice(), (has_tokens, "configure --admin-token-file")),
            (
                &self.memcached,
                (false, "memcached's protocol has no login, so keep it on this host"),
            ),
        ];
        for (listeners, (is_authenticated, remedy)) in ports {
            for address in
                listeners.iter().filter(|listener| !listener.is_local()).map(Listener::address)
            {
                match (is_authenticated, is_insecure) {
                    (false, false) => return Err(StartError::Exposed(address.clone(), remedy)),
                    (false, true) => tracing::warn!("anyone who can reach {address} can use it"),
                    _ if access.has_tls() => {}
                    _ => tracing::warn!("tokens reach {address} in the clear; see --tls-cert"),
                }
            }
        }
        if has_tokens && !self.memcached.is_empty() {
            tracing::warn!("the memcached port asks for no token, and can read, write and flush");
        }
        Ok(())
    }
}
