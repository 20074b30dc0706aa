//! Whose certificates a TLS client believes.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

/// Adds the remedy to a failure to connect, if the server's certificate was the cause.
pub(crate) fn explain(error: anyhow::Error) -> anyhow::Error {
    let cause = error.downcast_ref::<std::io::Error>().and_then(|error| error.get_ref()?.downcast_ref());
    match cause {
        Some(rustls::Error::InvalidCertificate(_)) => {
            anyhow!("{error:#}; give the server's certificate with --ca, and use a host name that it lists")
        }
        _ => error,
    }
}

fn roots(files: &[PathBuf]) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for file in files {
        let certificates = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let certificates = certificates.with_context(|| format!("cannot read {}", file.display()))?;
        ensure!(roots.add_parsable_certificates(certificates).0 > 0, "{} holds no PEM certificate", file.display());
    }
    if files.is_empty() {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        ensure!(!roots.is_empty(), "this system trusts no certificate; give the server's certificate with --ca");
    }
    Ok(roots)
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds everywhere")]
pub(crate) fn client_config(files: &[PathBuf]) -> anyhow::Result<ClientConfig> {
    Ok(ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots(files)?)
        .with_no_client_auth())
}
