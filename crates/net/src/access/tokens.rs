//! Bearer tokens and their roles. Only the tokens' SHA-256 digests are kept, so no token can reach
//! a log, and a comparison takes the same time whatever the token's length.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use http::{HeaderMap, header::AUTHORIZATION};
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::AccessError;
use crate::{FileError, read_text};

/// The number is limited because each request's token is compared with every known token.
const MAX_TOKENS_PER_FILE: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Reads and puts.
    Backend,
    /// Invalidates, and waits for the feed.
    Sync,
    /// Does everything, and reads statistics.
    Admin,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Backend => "a backend's or an admin's token",
            Self::Sync => "a sync job's or an admin's token",
            Self::Admin => "an admin's token",
        })
    }
}

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub enum Denied {
    #[error("the daemon wants a token, and none was given")]
    NoToken,
    #[error("the daemon does not know this token")]
    UnknownToken,
    #[error("this needs {0}")]
    WrongRole(Role),
}

/// The SHA-256 digest of a token.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TokenDigest([u8; 32]);

impl TokenDigest {
    fn of(token: &[u8]) -> Self {
        Self(Sha256::digest(token).into())
    }

    pub(super) fn in_headers(headers: &HeaderMap) -> Result<Self, Denied> {
        let value = headers.get(AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
        match value.split_at_checked("bearer ".len()) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer ") => {
                Ok(Self::of(token.trim_ascii()))
            }
            _ => Err(Denied::NoToken),
        }
    }
}

pub struct Tokens(Vec<(TokenDigest, Role)>);

impl Tokens {
    pub fn read(files: &[(PathBuf, Role)]) -> Result<Option<Self>, AccessError> {
        let mut tokens = Vec::new();
        for (path, role) in files {
            tokens.extend(read_file(path)?.into_iter().map(|credential| (credential, *role)));
        }
        Ok((!tokens.is_empty()).then_some(Self(tokens)))
    }

    pub fn check(&self, given: TokenDigest, needed: Role) -> Result<(), Denied> {
        let (mut is_known, mut is_allowed) = (Choice::from(0), Choice::from(0));
        for (credential, role) in &self.0 {
            let is_same = credential.0.ct_eq(&given.0);
            is_known |= is_same;
            is_allowed |= is_same & Choice::from(u8::from([needed, Role::Admin].contains(role)));
        }
        match (is_allowed.into(), is_known.into()) {
            (true, _) => Ok(()),
            (false, true) => Err(Denied::WrongRole(needed)),
            (false, false) => Err(Denied::UnknownToken),
        }
    }
}

/// Never returns an empty list. A file with no tokens is an error, because a file that is still
/// being written must not open the daemon to everyone.
fn read_file(path: &Path) -> Result<Vec<TokenDigest>, AccessError> {
    let unusable = |problem| AccessError::File(FileError::unusable(path, problem));
    let text = read_text(path)?;
    let tokens =
        epg_cache_proto::tokens::parse(&text).map_err(|error| unusable(error.to_string()))?;
    if tokens.len() > MAX_TOKENS_PER_FILE {
        return Err(unusable(format!("it holds over {MAX_TOKENS_PER_FILE} tokens")));
    }
    Ok(tokens.into_iter().map(|token| TokenDigest::of(token.as_bytes())).collect())
}
