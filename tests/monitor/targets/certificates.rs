//! Which certificates and ciphers a target may have, and how its TLS is ended.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, mpsc};

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use tempfile::tempdir;

use super::PATIENT;
use crate::support::{Finished, Running, Server, qualm, text, wait_for};

fn table(name: &str, address: &str, ca_file: &str) -> String {
    format!("[[targets]]\nname = '{name}'\naddress = '{address}'\nca_file = '{ca_file}'\n")
}

fn watch(folder: &Path, tables: &str) -> Server {
    let config = folder.join("qualm.toml");
    fs::write(&config, tables).unwrap();
    Server::monitor(&[&["--config", text(&config)][..], &PATIENT].concat())
}

/// Serves a certificate that is its own authority, and says how each client ended its TLS.
fn self_signed(file: &Path, expiry_year: i32) -> (String, mpsc::Receiver<io::Result<usize>>) {
    let mut wanted = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    wanted.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    wanted.not_after = date_time_ymd(expiry_year, 1, 1);
    let key = KeyPair::generate().unwrap();
    let certificate = wanted.self_signed(&key).unwrap();
    fs::write(file, certificate.pem()).unwrap();
    let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
    // The product is built with one provider, so there is no choice to make.
    #[allow(deprecated)]
    let config = ServerConfig::builder().with_no_client_auth();
    let config = config.with_single_cert(vec![certificate.der().clone()], key);
    let config = Arc::new(config.unwrap());

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}/", listener.local_addr().unwrap());
    let (ended, endings) = mpsc::channel();
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let connection = ServerConnection::new(config.clone()).unwrap();
            let mut stream = StreamOwned::new(connection, socket);
            let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
            if lines.take_while(|line| !line.is_empty()).count() > 0 {
                let sent = stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok");
                let _ = ended.send(sent.and_then(|()| stream.read_to_end(&mut Vec::new())));
            }
        }
    });
    (url, endings)
}

#[test]
fn a_self_signed_certificate_is_good_only_where_it_is_trusted_and_tls_is_ended() {
    let folder = tempdir().unwrap();
    let (url, endings) = self_signed(&folder.path().join("own.pem"), 2400);
    let (expired, _) = self_signed(&folder.path().join("old.pem"), 2001);
    let path = |file: &str| text(&folder.path().join(file)).to_owned();
    let tables = [
        table("trusted", &url, "own.pem"),
        // The other certificate has the same subject, and another key.
        table("forged", &url, &path("old.pem")),
        table("expired", &expired, &path("old.pem")),
        table(
            "misnamed",
            &url.replace("127.0.0.1", "localhost"),
            &path("own.pem"),
        ),
        format!("[[targets]]\nname = 'unknown'\naddress = '{url}'"),
    ];
    let monitor = watch(folder.path(), &tables.concat());
    monitor.wait_for_state("trusted", "up");
    for (name, words) in [
        ("forged", "unknown authority"),
        ("expired", "has expired"),
        ("misnamed", "for another name"),
        ("unknown", "unknown authority"),
    ] {
        let evidence = monitor.wait_for_diagnosis(name, "down", "failing");
        assert!(evidence.contains(words), "{name}: {evidence}");
    }
    assert_eq!(endings.recv().unwrap().unwrap(), 0);
}

#[test]
fn a_missing_file_of_authorities_is_an_error_at_the_start() {
    let folder = tempdir().unwrap();
    let config = folder.path().join("qualm.toml");
    fs::write(&config, table("shop", "https://127.0.0.1:1/", "absent.pem")).unwrap();
    let ports = ["monitor", "--listen=127.0.0.1:0", "--http=127.0.0.1:0"];
    Finished::of(qualm(&ports).args(["--config", text(&config)])).refused(&["shop", "absent.pem"]);
    let mut command = qualm(&ports);
    command.arg("https://127.0.0.1:1/");
    Finished::of(command.env("SSL_CERT_FILE", "absent.pem")).refused(&["SSL_CERT_FILE"]);
}

#[test]
#[ignore = "needs openssl"]
fn what_openssl_makes_is_good_and_what_is_refused_is_named() {
    let folder = tempdir().unwrap();
    let openssl = |words: &str| {
        let mut command = Command::new("openssl");
        command.args(words.split_whitespace()).current_dir(&folder);
        command
    };
    let make = |words: String| Finished::of(&mut openssl(&words)).succeeded();
    let curve = |bits: u16| format!("-newkey ec -pkeyopt ec_paramgen_curve:P-{bits}");
    let listed = "-addext subjectAltName=DNS:localhost";
    for (name, options) in [
        ("plain", "-newkey rsa:2048".to_owned()),
        ("p521", format!("{} {listed}", curve(521))),
        ("p384", format!("{} -sha512", curve(384))),
        ("other", format!("{} {listed}.example", curve(256))),
        (
            "client",
            format!("{} -addext extendedKeyUsage=clientAuth", curve(256)),
        ),
    ] {
        make(format!(
            "req -x509 -nodes -subj /CN=localhost/O={name} {options} -keyout {name}.key -out {name}.pem"
        ));
    }
    // With no extension, OpenSSL before 3.2 makes a certificate of version 1.
    for (name, authority, options) in [
        ("bare", "plain", ""),
        ("under521", "p521", listed),
        ("under384", "p384", listed),
    ] {
        make(format!(
            "req -new -nodes -subj /CN=localhost {} {options} -keyout {name}.key -out {name}.csr",
            curve(256)
        ));
        let hash = if authority == "p384" { "-sha512" } else { "" };
        make(format!(
            "x509 -req -in {name}.csr -CA {authority}.pem -CAkey {authority}.key -copy_extensions copy {hash} -out {name}.pem"
        ));
    }

    let cases = [
        ("plain", "plain", "", None),
        ("p521", "p521", "", None),
        ("p521", "p521", "-tls1_2", None),
        ("p384", "p384", "-groups P-521", None),
        ("bare", "plain", "", None),
        ("bare", "plain", "-tls1_2", None),
        ("under521", "p521", "", None),
        ("under384", "p384", "", None),
        ("bare", "p521", "", Some("unknown authority")),
        ("other", "other", "", Some("for another name")),
        ("client", "client", "", Some("not meant for a server")),
        (
            "plain",
            "plain",
            "-tls1_2 -cipher ECDHE-RSA-AES128-SHA",
            Some("CBC"),
        ),
        (
            "plain",
            "plain",
            "-tls1_1 -cipher ALL:@SECLEVEL=0",
            Some("TLS 1.1"),
        ),
        ("plain", "plain", "-Verify 1", Some("client certificate")),
    ];
    let (mut servers, mut tables) = (Vec::new(), String::new());
    for (index, (name, authority, options, _)) in cases.iter().enumerate() {
        let words = format!("s_server -accept 127.0.0.1:0 -www -cert {name}.pem -key {name}.key");
        let server = Running::start(&mut openssl(&format!("{words} {options}")));
        let port: u16 = wait_for("the port", || {
            let mut lines = server.timed_lines().into_iter();
            lines.find_map(|(_, line)| line.strip_prefix("ACCEPT 127.0.0.1:")?.parse().ok())
        });
        let ca_file = folder.path().join(format!("{authority}.pem"));
        let url = format!("https://localhost:{port}/");
        tables += &table(&format!("t{index}"), &url, text(&ca_file));
        servers.push(server);
    }
    let monitor = watch(folder.path(), &tables);
    for (index, case) in cases.iter().enumerate() {
        let node = wait_for(&format!("a verdict on {case:?}"), || {
            let node = monitor.node(&format!("t{index}"));
            (node["state"] == "up" || node["state"] == "down").then_some(node)
        });
        let is_right = match case.3 {
            None => node["state"] == "up",
            Some(words) => node["detail"].to_string().contains(words),
        };
        assert!(is_right, "{case:?}: {} {}", node["state"], node["detail"]);
    }
}
