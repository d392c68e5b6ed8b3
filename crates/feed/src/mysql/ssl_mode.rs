//! Parses the TLS parameters of a MySQL URL.
//!
//! Three spellings are accepted: that of the `mysql` client (`ssl-mode`), of libpq (`sslmode`) and
//! of the driver (`require_ssl`). All are translated to libpq's, which [`Tls`] reads.

use crate::{
    FeedError,
    tls::{Roots, Tls},
    url::ServerUrl,
};

/// Each parameter's name in lower case and without hyphens or underscores, paired with libpq's name
/// for it.
const NAMES: [(&str, &str); 5] = [
    ("sslmode", "sslmode"),
    ("sslca", "sslrootcert"),
    ("sslrootcert", "sslrootcert"),
    ("sslcert", "sslcert"),
    ("sslkey", "sslkey"),
];
/// The driver's boolean parameters. The last three have an effect only if `require_ssl` is true.
const SWITCHES: [&str; 4] = ["require_ssl", "verify_ca", "verify_identity", "built_in_roots"];

/// Removes the TLS parameters from the URL, and returns the settings that they describe.
pub fn take_from(server: &mut ServerUrl) -> Result<Tls, FeedError> {
    let flag = server.flag;
    for (name, value) in &mut server.params {
        let normalised = name.replace(['-', '_'], "").to_ascii_lowercase();
        if let Some((_, libpq_name)) = NAMES.iter().find(|(known, _)| *known == normalised) {
            *name = (*libpq_name).into();
        }
        if name == "sslmode" {
            *value = libpq_mode(value).map(String::from).ok_or_else(|| {
                flag.invalid(
                    "ssl-mode must be DISABLED, PREFERRED, REQUIRED, VERIFY_CA or VERIFY_IDENTITY",
                )
            })?;
        }
    }
    let [is_required, verifies_ca, verifies_identity, has_built_in_roots] = SWITCHES.map(|name| {
        let switch = server.take_param(name).map(|value| value.parse::<bool>()).transpose();
        switch.map_err(|_| flag.invalid(format!("{name} must be true or false")))
    });
    let switches = [is_required?, verifies_ca?, verifies_identity?, has_built_in_roots?];
    let has = |wanted: &str| server.params.iter().any(|(name, _)| name == wanted);
    let (has_mode, has_ca_file) = (has("sslmode"), has("sslrootcert"));
    match switches {
        _ if has_mode && switches != [None; 4] => {
            Err(flag.invalid(format!("ssl-mode does not go with any of {}", SWITCHES.join(", "))))
        }
        [Some(true), verifies_ca, verifies_identity, has_built_in_roots] => {
            let mut tls = Tls::take_from(server, Some("verify-full"))?;
            tls.checks_name = verifies_identity != Some(false);
            if verifies_ca == Some(false) {
                (tls.roots, tls.checks_name) = (None, false);
            } else if !has_ca_file && has_built_in_roots == Some(false) {
                return Err(flag.invalid("built_in_roots=false needs ssl-ca=FILE"));
            } else if !has_ca_file {
                tls.roots = Some(Roots::BuiltIn);
            }
            Ok(tls)
        }
        _ if has_ca_file => Tls::take_from(server, Some("verify-full")),
        [Some(false), ..] => Tls::take_from(server, Some("disable")),
        [None, ..] => Tls::take_from(server, None),
    }
}

fn libpq_mode(mode: &str) -> Option<&'static str> {
    Some(match &*mode.to_ascii_lowercase().replace('_', "-") {
        "disabled" | "disable" => "disable",
        "preferred" | "prefer" | "allow" => "prefer",
        "required" | "require" => "require",
        "verify-ca" => "verify-ca",
        "verify-identity" | "verify-full" => "verify-full",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Database,
        database::Location,
        tls::{
            Mode,
            Mode::{Disable, Prefer, Require},
        },
    };

    fn parse(params: &str) -> Result<(Mode, Option<Roots>, bool), FeedError> {
        let url = format!("mysql://tv@db/tv?{params}");
        let Location::MySql(mut server) = Database::new(&url, None)?.location else {
            unreachable!()
        };
        let tls = take_from(&mut server)?;
        assert_eq!(server.params, []);
        Ok((tls.mode, tls.roots, tls.checks_name))
    }

    #[test]
    fn the_parameters_decide_how_much_is_verified() {
        let file = || Some(Roots::File("ca".into()));
        for (params, expected) in [
            ("", (Prefer, None, false)),
            ("require_ssl=false", (Disable, None, false)),
            ("require_ssl=true", (Require, Some(Roots::BuiltIn), true)),
            ("require_ssl=true&verify_ca=false", (Require, None, false)),
            ("require_ssl=true&verify_identity=false&ssl_ca=ca", (Require, file(), false)),
            ("ssl_ca=ca", (Require, file(), true)),
            ("ssl_ca=ca&require_ssl=false&verify_ca=false", (Require, file(), true)),
            ("ssl-mode=DISABLED", (Disable, None, false)),
            ("sslMode=Required", (Require, None, false)),
            ("ssl_mode=VERIFY_CA&ssl-ca=ca", (Require, file(), false)),
            ("ssl-mode=VERIFY_IDENTITY", (Require, Some(Roots::System), true)),
            ("sslmode=verify-full&sslrootcert=ca", (Require, file(), true)),
        ] {
            assert_eq!(parse(params), Ok(expected), "{params}");
        }
    }

    #[test]
    fn an_invalid_parameter_is_named_in_the_error() {
        for (params, named) in [
            ("ssl-mode=VERIFY", "VERIFY_IDENTITY"),
            ("require_ssl=1", "true or false"),
            ("require_ssl=true&ssl-mode=DISABLED", "does not go with"),
            ("require_ssl=true&built_in_roots=false", "ssl-ca"),
        ] {
            assert!(parse(params).unwrap_err().to_string().contains(named), "{params}");
        }
    }
}
