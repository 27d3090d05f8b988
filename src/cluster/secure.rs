//! TLS 1.3 between nodes, in which both ends prove that they know `cluster.secret`.
//!
//! The secret gives one Ed25519 key, which every node holds and is the only one that any accepts
//! (RFC 7250 raw public keys). Each handshake is fresh, so nothing recorded can be replayed, and
//! no certificate dates are involved, so a box with a wrong clock can still join.

use std::num::NonZero;
use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::http::tls::provider;

/// Names the messages' version.
const PROTOCOL: &[u8] = b"vedge/1";
/// Whoever can connect sees the public key, and could test guesses of the secret against it.
const STRETCH: NonZero<u32> = NonZero::new(100_000).unwrap();
/// A PKCS #8 Ed25519 key, up to its 32 bytes of seed (RFC 8410 7).
const PKCS8_LEAD: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
/// Below this many characters, a secret is worth a warning.
const GUESSABLE: usize = 16;

pub struct ClusterKeys {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
}

impl ClusterKeys {
    pub fn derive(secret: &str) -> Result<ClusterKeys> {
        if secret.len() < GUESSABLE {
            tracing::warn!("`cluster.secret` is short enough to be guessed");
        }
        let mut seed = [0; 32];
        ring::pbkdf2::derive(
            ring::pbkdf2::PBKDF2_HMAC_SHA256,
            STRETCH,
            b"vedge cluster key",
            secret.as_bytes(),
            &mut seed,
        );
        let provider = provider();
        let private = provider
            .key_provider
            .load_private_key(PrivatePkcs8KeyDer::from([PKCS8_LEAD, &seed].concat()).into())?;
        let public = private.public_key().context("the cluster's key has no public half")?.to_vec();
        let key = Arc::new(CertifiedKey::new(vec![public.clone().into()], private));
        let verifier = Arc::new(SameKey { public, algorithms: provider.signature_verification_algorithms });

        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key.clone())));
        (server.alpn_protocols, server.send_tls13_tickets) = (vec![PROTOCOL.to_vec()], 0);
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier)
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key)));
        (client.alpn_protocols, client.resumption) = (vec![PROTOCOL.to_vec()], Resumption::disabled());
        Ok(ClusterKeys { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

#[derive(Debug)]
struct SameKey {
    public: Vec<u8>,
    algorithms: WebPkiSupportedAlgorithms,
}

type Proof = Result<HandshakeSignatureValid, Error>;

impl SameKey {
    fn check(&self, shown: &CertificateDer) -> Result<(), Error> {
        if **shown == *self.public { Ok(()) } else { Err(CertificateError::UnknownIssuer.into()) }
    }

    fn prove(&self, message: &[u8], signature: &DigitallySignedStruct) -> Proof {
        verify_tls13_signature_with_raw_key(
            message,
            &self.public.as_slice().into(),
            signature,
            &self.algorithms,
        )
    }
}

/// The part that rustls asks of both ends, in two traits.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(&self, _: &[u8], _: &CertificateDer, _: &DigitallySignedStruct) -> Proof {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Proof {
            self.prove(message, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for SameKey {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(shown).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for SameKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(shown).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}
