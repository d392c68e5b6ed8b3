//! TLS connections to the databases and to Redis, and how strictly their certificates are verified.

use epg_cache_testkit::{PASSWORD, RedisServer, free_port};
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, SigningKey};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use x509_cert::{
    Certificate, Version,
    der::{Decode, Encode, asn1::BitString},
};

use super::*;

fn write_certificates(database: &Database, name: &str) {
    certificates(name).iter().for_each(|(file, pem)| database.write_private(file, pem));
}

/// Writes a self-signed X.509 version 1 certificate and its key. `openssl x509 -req` made version 1
/// certificates before OpenSSL 3.2.
fn write_x509_v1_certificate(database: &Database, name: &str) {
    let key = KeyPair::generate().unwrap();
    let newer = CertificateParams::default().self_signed(&key).unwrap();
    let mut certificate = Certificate::from_der(newer.der()).unwrap();
    let signed = &mut certificate.tbs_certificate;
    (signed.version, signed.extensions) = (Version::V1, None);
    let signature = key.sign(&signed.to_der().unwrap()).unwrap();
    certificate.signature = BitString::from_bytes(&signature).unwrap();
    database.write_private(
        &format!("{name}.crt"),
        &pem::encode(&pem::Pem::new("CERTIFICATE", certificate.to_der().unwrap())),
    );
    database.write_private(&format!("{name}.key"), &key.serialize_pem());
}

/// Each case is a host, the URL's parameters, and part of the problem that the feed should report,
/// which is empty if the feed should be healthy. In the parameters, `$` stands for the database's
/// folder.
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
    ["server", "other", "client"].iter().for_each(|name| write_certificates(&database, name));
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
        failed_start_message(&format!("{}?sslmode=disable", database.url()))
            .contains("no encryption")
    );
    assert!(
        failed_start_message(&format!("{}?sslmode=verify-full&sslrootcert=/no/ca", database.url()))
            .contains("/no/ca")
    );

    database.write_private("data/pg_hba.conf", &rules("clientcert=verify-ca"));
    database.restart_with(&flags);
    check(&database, &[("localhost", "sslcert=$client.crt&sslkey=$client.key", "")]);
    assert!(failed_start_message(&database.url()).contains("client certificate"));

    database.write_private("data/pg_hba.conf", &rules("").replace("hostssl", "hostnossl"));
    database.restart_with(&flags);
    check(&database, &[("localhost", "", "")]);
    assert!(
        failed_start_message(&format!("{}?sslmode=require", database.url()))
            .contains("pg_hba.conf")
    );
    assert!(failed_start_message(&format!("{}x", database.url())).contains("does not exist"));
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
    ["server", "other"].iter().for_each(|name| write_certificates(&database, name));
    let authority = CertificateDer::from_pem_file(database.path("server.ca")).unwrap();
    std::fs::write(database.path("server.der"), authority).unwrap();
    check(&database, &[("localhost", "ssl-mode=REQUIRED", "does not support TLS")]);
    database.connect().run("ALTER USER tv REQUIRE SSL");
    database.restart_with(&["--ssl-cert=../server.crt", "--ssl-key=../server.key"]);
    check(
        &database,
        &[
            ("localhost", "ssl_ca=$server.ca", ""),
            ("127.0.0.1", "ssl_ca=$server.ca", "not valid for name"),
            ("localhost", "ssl_ca=$other.ca", "UnknownIssuer"),
            ("localhost", "ssl_ca=$other.ca&verify_ca=false", "UnknownIssuer"),
            ("localhost", "ssl_ca=$server.der", ""),
            ("localhost", "require_ssl=true", "UnknownIssuer"),
            ("localhost", "ssl-mode=PREFERRED&ssl-ca=$other.ca", "UnknownIssuer"),
            ("localhost", "ssl-mode=VERIFY_IDENTITY&ssl-ca=$server.ca", ""),
            ("127.0.0.1", "ssl-mode=VERIFY_IDENTITY&ssl-ca=$server.ca", "not valid for name"),
            ("127.0.0.1", "ssl-mode=VERIFY_CA&ssl-ca=$server.ca", ""),
            ("127.0.0.1", "ssl-mode=VERIFY_CA&ssl-ca=$other.ca", "UnknownIssuer"),
            ("127.0.0.1", "compression=fast", ""),
        ],
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_x509_v1_certificate_works_with_postgres_where_it_is_not_verified() {
    let mut database = guide_database(Kind::Postgres, &[]);
    ["data/server", "client"].iter().for_each(|name| write_x509_v1_certificate(&database, name));
    let rules = |more| {
        format!(
            "host all postgres 127.0.0.1/32 trust\nhostssl all all 127.0.0.1/32 scram-sha-256 {more}"
        )
    };
    database.write_private("data/pg_hba.conf", &rules(""));
    for newest in ["--ssl_max_protocol_version=TLSv1.2", "--ssl_max_protocol_version=TLSv1.3"] {
        database.restart_with(&["--ssl=on", newest]);
        check(
            &database,
            &[
                ("localhost", "", ""),
                ("localhost", "sslmode=require", ""),
                ("localhost", "sslmode=verify-ca&sslrootcert=$data/server.crt", "version 3"),
            ],
        );
    }
    database.write_private("data/pg_hba.conf", &rules("clientcert=verify-ca"));
    database.restart_with(&["--ssl=on", "--ssl_ca_file=../client.crt"]);
    check(&database, &[("localhost", "sslcert=$client.crt&sslkey=$client.key", "")]);
    let [certificate, key] = ["client.crt", "data/server.key"].map(|name| database.path(name));
    let url =
        format!("{}?sslcert={}&sslkey={}", database.url(), certificate.display(), key.display());
    assert!(failed_start_message(&url).contains("is not the key of"));
}

#[test]
#[ignore = "needs Redis"]
fn an_x509_v1_certificate_works_with_redis_where_it_is_not_verified() {
    let (files, port) = (Database::start(Kind::Sqlite), free_port());
    write_x509_v1_certificate(&files, "server");
    let [certificate, key] = ["server.crt", "server.key"].map(|name| files.path(name));
    let (certificate, key) = (certificate.display(), key.display());
    let _server = RedisServer::start(&format!(
        "tls-port {port}\ntls-cert-file {certificate}\ntls-key-file {key}\ntls-auth-clients no"
    ));
    for (params, is_healthy) in [("sslmode=require", true), ("", false)] {
        let url = format!("rediss://:{PASSWORD}@localhost:{port}?{params}");
        let daemon = Daemon::start_with("8M", &["--fleet", &url]);
        assert_eq!(daemon.client().stats().unwrap().feeds[0].healthy, is_healthy, "{params}");
    }
}

#[test]
#[ignore = "needs MariaDB"]
fn mariadb_is_followed_when_it_begins_to_require_tls_with_an_x509_v1_certificate() {
    let mut site = Site::start(Kind::MariaDb);
    ["server", "client"].iter().for_each(|name| write_x509_v1_certificate(&site.database, name));
    let flags = ["--ssl-cert=../server.crt", "--ssl-key=../server.key", "--ssl-ca=../client.crt"];
    site.database.restart_with(&flags);
    site.sql = site.database.connect();
    site.commit("ALTER USER tv REQUIRE SSL; SET GLOBAL require_secure_transport = ON");
    let large =
        "ALTER TABLE channel ADD logo LONGBLOB; UPDATE channel SET logo = repeat('a', 9000000)";
    assert_eq!(site.survivors(&ALL, large), ["programme", "showing"]);
    check(
        &site.database,
        &[
            ("127.0.0.1", "", ""),
            ("127.0.0.1", "sslmode=require", ""),
            ("127.0.0.1", "require_ssl=true&verify_ca=false", ""),
        ],
    );
    site.sql.run("ALTER USER tv REQUIRE X509");
    check(&site.database, &[("127.0.0.1", "ssl-cert=$client.crt&ssl-key=$client.key", "")]);
    let refusal = failed_start_message(&site.database.url());
    assert!(refusal.contains("Access denied"), "{refusal}");
}

#[test]
#[ignore = "needs MySQL"]
fn an_auto_generated_certificate_works_with_mysql_where_its_name_is_not_verified() {
    let database = guide_database(Kind::MySql, &[]);
    database.connect().run("SET GLOBAL require_secure_transport = ON");
    check(
        &database,
        &[
            ("127.0.0.1", "", ""),
            ("127.0.0.1", "ssl-mode=REQUIRED", ""),
            ("127.0.0.1", "ssl-mode=VERIFY_CA&ssl-ca=$data/ca.pem", ""),
            ("127.0.0.1", "ssl_ca=$data/ca.pem", "ssl-mode=VERIFY_CA"),
            ("127.0.0.1", "require_ssl=true", "ssl-mode=REQUIRED"),
        ],
    );
    let refusal = failed_start_message(&format!("{}?ssl-mode=DISABLED", database.url()));
    assert!(refusal.contains("ssl-mode=REQUIRED"), "{refusal}");
}
