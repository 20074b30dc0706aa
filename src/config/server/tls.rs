//! The certificate and the key of the TLS listeners.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, Error, RootCertStore, ServerConfig, SupportedProtocolVersion};

use crate::config::reader::{Table, Value, decode};

/// `listener` is one that needs them.
pub(super) fn read<'a>(
    table: &mut Table<'a>,
    section: &str,
    folder: &Path,
    listener: Option<Value<'a>>,
) -> Option<Arc<ServerConfig>> {
    let (certificate, key) = (table.get("certificate"), table.get("key"));
    let missing: Vec<_> = ["certificate", "key"].into_iter().filter(|key| table.omits(key)).collect();
    if let Some(place) = listener.or(certificate).or(key)
        && !missing.is_empty()
    {
        place.report(
            format!("TLS needs `{}` in [{section}]", missing.join("` and `")),
            "name both PEM files; `talkburst init` makes a self-signed pair",
        );
    }

    let chain = certificate.and_then(|value| read_chain(value, folder));
    let secret = key.and_then(|value| read_key(value, folder));
    match server_config(chain?, secret?) {
        Ok(config) => Some(Arc::new(config)),
        Err(Error::InconsistentKeys(_)) => key?.reject(
            "the key does not belong to the certificate",
            "use the key that the certificate was issued for, and put the server's \
             certificate first in its file",
        ),
        Err(Error::InvalidCertificate(reason)) => certificate?
            .reject(format!("the certificate cannot be used: {reason}"), "use an X.509 version 3 server certificate"),
        Err(error) => key?.reject(
            format!("the key cannot be used: {error}"),
            "use an ECDSA P-256 or P-384, Ed25519 or RSA (2048 to 4096 bits) key",
        ),
    }
}

/// For a command that has no configuration file.
pub(crate) fn load((certificate, key): (&Path, &Path)) -> anyhow::Result<Arc<ServerConfig>> {
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect).ok();
    let chain = chain.with_context(|| format!("cannot read a PEM certificate from {}", certificate.display()))?;
    let key = PrivateKeyDer::from_pem_file(key)
        .ok()
        .with_context(|| format!("cannot read a PEM private key from {}", key.display()))?;
    Ok(Arc::new(server_config(chain, key).context("the certificate and the key cannot be used")?))
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds everywhere")]
fn server_config(chain: Vec<CertificateDer<'static>>, key: PrivateKeyDer<'static>) -> Result<ServerConfig, Error> {
    ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
}

/// For both ends of links on which each shows a certificate that `roots` vouch for. `versions` are those that are taken.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds everywhere")]
pub(super) fn mutual(
    roots: Arc<RootCertStore>,
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    versions: &[&'static SupportedProtocolVersion],
) -> anyhow::Result<(ServerConfig, ClientConfig)> {
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
    let server = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions)?;
    let server = server.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), key.clone_key())?;
    let client = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok((server, client.with_root_certificates(roots).with_client_auth_cert(chain, key)?))
}

pub(crate) fn has_name(certificate: &CertificateDer, name: &ServerName) -> bool {
    ParsedCertificate::try_from(certificate).and_then(|it| rustls::client::verify_server_name(&it, name)).is_ok()
}

pub(super) fn read_chain(value: Value<'_>, folder: &Path) -> Option<Vec<CertificateDer<'static>>> {
    let pem = read_text(value, folder)?;
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Some(chain),
        _ => value.reject(
            "the file holds no intact PEM certificate",
            "name a file with a BEGIN CERTIFICATE block; convert DER or PKCS #12 with openssl",
        ),
    }
}

pub(super) fn read_key(value: Value<'_>, folder: &Path) -> Option<PrivateKeyDer<'static>> {
    let pem = read_text(value, folder)?;
    // The parser's own error can quote the key.
    PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok().or_else(|| {
        value.reject(
            "the file holds no intact PEM private key",
            "name a file with a BEGIN PRIVATE KEY block; remove a passphrase with `openssl pkey`",
        )
    })
}

/// A binary file reads as empty, and so as holding no PEM.
fn read_text(value: Value<'_>, folder: &Path) -> Option<String> {
    let path = super::path(value, folder)?;
    match std::fs::read(&path) {
        Ok(bytes) => Some(decode(bytes).unwrap_or_default()),
        Err(error) => value.reject(
            format!("cannot read {}: {error}", path.display()),
            "check the file's permissions, and its path, which starts at this file's folder",
        ),
    }
}
