//! Where a daemon listens: `HOST:PORT` or `unix:PATH`.

use std::{fmt, path::PathBuf, str::FromStr};

use http::uri::Authority;

/// The default address, both for a daemon to listen on and for its clients to connect to.
pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7411";

/// The address of a daemon.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    /// `HOST:PORT`, with the host not yet resolved.
    Tcp(String),
    /// The path of a Unix socket.
    Unix(PathBuf),
}

/// The error for text that is not a valid [`Address`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an address; write HOST:PORT, such as {DEFAULT_ADDRESS}, or unix:PATH")]
pub struct AddressError(String);

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        let address = if let Some(path) = text.strip_prefix("unix:") {
            // gRPC's own tools write unix:///path.
            let path = path.strip_prefix("//").unwrap_or(path);
            (!path.is_empty()).then(|| Self::Unix(path.into()))
        } else {
            let bare = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
            Authority::from_str(bare)
                .ok()
                .filter(|authority| {
                    authority.port().is_some()
                        && !authority.host().is_empty()
                        && !bare.contains('@')
                })
                .map(|_| Self::Tcp(bare.to_owned()))
        };
        address.ok_or_else(|| AddressError(text.to_owned()))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(authority) => f.write_str(authority),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_are_read() {
        for (text, read) in [
            ("127.0.0.1:7411", "127.0.0.1:7411"),
            (" http://cache.example:80/ ", "cache.example:80"),
            ("[::1]:7411", "[::1]:7411"),
            ("unix:/run/cache.sock", "unix:/run/cache.sock"),
            ("unix:///run/cache.sock", "unix:/run/cache.sock"),
            ("unix:cache.sock", "unix:cache.sock"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), read);
        }
    }

    #[test]
    fn other_text_is_refused() {
        for text in ["", "7411", ":7411", "host", "host:99999", "unix:", "https://a:1", "a@b:1"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
