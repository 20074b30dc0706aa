//! Whose certificates a TLS client believes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

/// Adds the remedy to a failure to connect, if the server's certificate was the cause.
pub(crate) fn explain(error: anyhow::Error) -> anyhow::Error {
    explain_with(error, "give the server's certificate with --ca, and use a host name that it lists")
}

pub(super) fn explain_with(error: anyhow::Error, remedy: &str) -> anyhow::Error {
    let cause = error.downcast_ref::<std::io::Error>().and_then(|error| error.get_ref()?.downcast_ref());
    let Some(rustls::Error::InvalidCertificate(fault)) = cause else { return error };
    let fault = match fault {
        CertificateError::UnknownIssuer | CertificateError::BadSignature => "is not one that is trusted".into(),
        CertificateError::NotValidForNameContext { expected, .. } => format!("does not list {}", expected.to_str()),
        // rustls does not export this error's type.
        CertificateError::Other(other) if format!("{other:?}").contains("CaUsedAsEndEntity") => {
            "is an authority's (CA:TRUE), which a server's own must not be".into()
        }
        other => format!("is refused: {other}"),
    };
    anyhow!("the server's certificate {fault}; {remedy}")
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

pub(crate) fn client_config(files: &[PathBuf]) -> anyhow::Result<ClientConfig> {
    trusting(roots(files)?.into())
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds everywhere")]
fn trusting(roots: Arc<RootCertStore>) -> anyhow::Result<ClientConfig> {
    Ok(ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}

/// As `client_config`, and the holder of this certificate is believed under any name.
pub(crate) fn client_config_knowing(certificate: &Path, files: &[PathBuf]) -> anyhow::Result<ClientConfig> {
    let roots = Arc::new(roots(&[files, &[certificate.to_owned()]].concat())?);
    let mut config = trusting(roots.clone())?;
    let others = WebPkiServerVerifier::builder_with_provider(roots, config.crypto_provider().clone()).build()?;
    let known = Known { certificate: CertificateDer::from_pem_file(certificate)?, others };
    config.dangerous().set_certificate_verifier(Arc::new(known));
    Ok(config)
}

#[derive(Debug)]
struct Known {
    certificate: CertificateDer<'static>,
    others: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for Known {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if *shown == self.certificate {
            return Ok(ServerCertVerified::assertion());
        }
        self.others.verify_server_cert(shown, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.others.verify_tls12_signature(message, shown, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.others.verify_tls13_signature(message, shown, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.others.supported_verify_schemes()
    }
}
