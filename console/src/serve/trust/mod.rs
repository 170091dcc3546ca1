//! Which TLS servers a client believes: those that curl would, as far as sound ciphers go.

mod curves;
mod verifier;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::{ClientConfig, RootCertStore};

use self::verifier::Verifier;
use super::tls;

/// Gives the system's authorities, or those in `SSL_CERT_FILE`. They take a while to read.
pub fn system_authorities() -> RootCertStore {
    let mut authorities = RootCertStore::empty();
    authorities.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    authorities
}

/// A bad `SSL_CERT_FILE` would otherwise leave no authority, and make every server look bad.
pub fn check_system_file() -> Result<()> {
    if let Some(path) = std::env::var_os("SSL_CERT_FILE").filter(|path| !path.is_empty()) {
        tls::certificates(Path::new(&path), "certificate").context("SSL_CERT_FILE")?;
    }
    Ok(())
}

pub fn client_config(authorities: RootCertStore) -> Result<ClientConfig, rustls::Error> {
    let provider = curves::PROVIDER.clone();
    let verifier = Verifier::new(authorities, provider.signature_verification_algorithms);
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}
