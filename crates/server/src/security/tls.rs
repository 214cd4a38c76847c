//! A node's certificates, from its PEM files.

use std::fmt::Display;
use std::path::Path;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tonic::transport::{Certificate, ClientTlsConfig};

use crate::config::Tls;
use crate::config::text::read_pem;

/// The TLS settings of a node's ports.
pub(super) fn server_tls(tls: &Tls) -> Result<ServerConfig, String> {
    let chain = certificates(&tls.cert, &read_pem(&tls.cert)?)?;
    // Discard the parser's message, which could quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(&read_pem(&tls.key)?)
        .map_err(|_| unusable(&tls.key, "it has no PEM private key without a passphrase"))?;
    ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            format!("cannot use {} with {}: {error}", tls.cert.display(), tls.key.display())
        })
}

/// The TLS settings with which a node calls its peers.
pub(super) fn peer_tls(tls: &Tls) -> Result<ClientTlsConfig, String> {
    let Some(path) = &tls.ca else { return Ok(ClientTlsConfig::new().with_native_roots()) };
    let pem = read_pem(path)?;
    // Validate now: tonic would fail only at the first call, without naming the file.
    certificates(path, &pem)?;
    Ok(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)))
}

fn certificates(path: &Path, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => Err(unusable(path, "it has no PEM certificate")),
        Ok(chain) => Ok(chain),
        Err(_) => Err(unusable(path, "a PEM block in it is damaged or cut short")),
    }
}

fn unusable(path: &Path, why: impl Display) -> String {
    format!("cannot use {}: {why}", path.display())
}
