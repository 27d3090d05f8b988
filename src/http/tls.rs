//! Certificates: ours toward viewers, and the roots by which origins are verified.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwapOption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

/// ring is small and cross-compiles with a C compiler alone. It has no post-quantum key exchange,
/// for which rustls deprecates it.
#[allow(deprecated)]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The certificate that new connections get. It can be replaced while serving.
#[derive(Debug, Default)]
pub struct ServerCertificate(ArcSwapOption<CertifiedKey>);

impl ServerCertificate {
    /// Reads PEM files, and checks that the key is the certificate's.
    pub fn read(cert: &Path, key: &Path) -> Result<CertifiedKey> {
        let private = PrivateKeyDer::from_pem_file(key)
            .with_context(|| format!("cannot read a private key from {}", key.display()))?;
        CertifiedKey::from_der(certificates(cert)?, private, &provider())
            .with_context(|| format!("{} is not the key of {}", key.display(), cert.display()))
    }

    /// Returns whether it differs from the one before.
    pub fn replace(&self, identity: CertifiedKey) -> bool {
        let identity = Arc::new(identity);
        self.0.swap(Some(identity.clone())).is_some_and(|old| old.cert != identity.cert)
    }

    pub fn acceptor(self: &Arc<Self>) -> Result<TlsAcceptor> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(self.clone());
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config).into())
    }
}

impl ResolvesServerCert for ServerCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.load_full()
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read certificates from {}", path.display()))?;
    ensure!(!found.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(found)
}

/// With a clock at 1970, every certificate would be from the future.
#[derive(Debug)]
struct CertificateClock;

impl rustls::time_provider::TimeProvider for CertificateClock {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(std::time::Duration::from_millis(
            crate::system::calendar::at_least().millis(),
        )))
    }
}

/// Trusts the system's roots, and those in `private_ca`.
pub fn client_config(private_ca: Option<&Path>) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if let Some(path) = private_ca {
        for certificate in certificates(path)? {
            roots.add(certificate).with_context(|| format!("{} holds a bad certificate", path.display()))?;
        }
    }
    let builder = ClientConfig::builder_with_details(provider(), Arc::new(CertificateClock))
        .with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
