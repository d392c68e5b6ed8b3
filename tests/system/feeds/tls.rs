//! Encrypted connections to the databases.

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};

use super::*;

fn certify(database: &Database, name: &str) {
    certificates(name).iter().for_each(|(file, pem)| database.write_private(file, pem));
}

/// Each case is a host, the URL's parameters, and a word of the problem that it should have.
fn check(database: &Database, cases: &[(&str, &str, &str)]) {
    for (host, params, cause) in cases {
        let params = params.replace('$', &database.path("").to_string_lossy());
        let daemon =
            follow(&format!("{}?{params}", database.url().replace("127.0.0.1", host)), "1h");
        let feed = daemon.client().stats().unwrap().feeds.remove(0);
        assert!(
            feed.healthy == cause.is_empty() && feed.problem.contains(cause),
            "{host} {params}: {feed:?}"
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_is_verified_as_far_as_sslmode_says() {
    let mut database = guide_database(Kind::Postgres, &[]);
    ["server", "other", "client"].iter().for_each(|name| certify(&database, name));
    check(
        &database,
        &[("localhost", "sslmode=verify-full&sslrootcert=$server.ca", "does not support TLS")],
    );

    let flags = [
        "--ssl=on",
        "--ssl_cert_file=../server.crt",
        "--ssl_key_file=../server.key",
        "--ssl_ca_file=../client.ca",
    ];
    let rules = |more| {
        format!(
            "host all postgres 127.0.0.1/32 trust\nhostssl all all 127.0.0.1/32 scram-sha-256 {more}"
        )
    };
    database.write_private("data/pg_hba.conf", &rules(""));
    database.restart_with(&flags);
    check(
        &database,
        &[
            ("localhost", "sslmode=verify-full&sslrootcert=$server.ca", ""),
            ("127.0.0.1", "sslmode=verify-full&sslrootcert=$server.ca", "not valid for name"),
            ("localhost", "sslmode=verify-full&sslrootcert=$other.ca", "UnknownIssuer"),
            ("127.0.0.1", "sslmode=verify-ca&sslrootcert=$server.ca", ""),
            ("127.0.0.1", "sslmode=require&sslrootcert=$other.ca", "UnknownIssuer"),
            ("127.0.0.1", "sslmode=require", ""),
            ("127.0.0.1", "", ""),
        ],
    );
    assert!(
        refusal_to_follow(&format!("{}?sslmode=disable", database.url())).contains("no encryption")
    );
    assert!(
        refusal_to_follow(&format!("{}?sslmode=verify-full&sslrootcert=/no/ca", database.url()))
            .contains("/no/ca")
    );

    database.write_private("data/pg_hba.conf", &rules("clientcert=verify-ca"));
    database.restart_with(&flags);
    check(&database, &[("localhost", "sslcert=$client.crt&sslkey=$client.key", "")]);
    assert!(refusal_to_follow(&database.url()).contains("client certificate"));

    database.write_private("data/pg_hba.conf", &rules("").replace("hostssl", "hostnossl"));
    database.restart_with(&flags);
    check(&database, &[("localhost", "", "")]);
    assert!(
        refusal_to_follow(&format!("{}?sslmode=require", database.url())).contains("pg_hba.conf")
    );
    assert!(refusal_to_follow(&format!("{}x", database.url())).contains("does not exist"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_certificate_that_only_openssl_takes_is_reported_with_its_remedy() {
    let mut params = CertificateParams::new(["localhost".into()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let (key, mut database) = (KeyPair::generate().unwrap(), guide_database(Kind::Postgres, &[]));
    database.write_private("data/server.crt", &params.self_signed(&key).unwrap().pem());
    database.write_private("data/server.key", &key.serialize_pem());
    database.restart_with(&["--ssl=on"]);
    let verified = "sslmode=verify-full&sslrootcert=$data/server.crt";
    check(&database, &[("localhost", "sslmode=require", ""), ("localhost", verified, "CA:FALSE")]);
}

#[test]
#[ignore = "needs MariaDB"]
fn mariadb_is_verified_against_ssl_ca() {
    let mut database = guide_database(Kind::MariaDb, &[]);
    ["server", "other"].iter().for_each(|name| certify(&database, name));
    database.connect().run("ALTER USER tv REQUIRE SSL");
    database.restart_with(&["--ssl-cert=../server.crt", "--ssl-key=../server.key"]);
    check(
        &database,
        &[
            ("localhost", "ssl_ca=$server.ca", ""),
            ("127.0.0.1", "ssl_ca=$server.ca", "not valid for name"),
            ("localhost", "ssl_ca=$other.ca", "UnknownIssuer"),
        ],
    );
}
