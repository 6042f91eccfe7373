//! Judging the certificate of the other side.

use std::sync::Arc;

use tokio_rustls::rustls::{
    self, CertificateError, DigitallySignedStruct, DistinguishedName, OtherError, RootCertStore,
    SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{
        ParsedCertificate,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
};
use webpki::KeyUsage;

use super::{leaf::Leaf, p521::ALGORITHMS};

type Result<T> = std::result::Result<T, rustls::Error>;

/// Whether one who connects must show a certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientCertificate {
    #[default]
    Required,
    Optional,
    Unasked,
}

/// What a certificate must be for the server that shows it to be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    /// As in Redis, whose users' certificates often name no host.
    Signed,
    SignedAndNamed,
}

/// `P` is the policy: [`ClientCertificate`] to judge clients, and [`Trust`] to judge servers.
#[derive(Debug)]
pub struct Verifier<P> {
    authorities: Arc<RootCertStore>,
    names: Vec<DistinguishedName>,
    policy: P,
}

impl<P> Verifier<P> {
    pub fn new(authorities: &Arc<RootCertStore>, policy: P) -> Arc<Self> {
        Arc::new(Self { authorities: authorities.clone(), names: authorities.subjects(), policy })
    }

    fn check(
        &self,
        leaf: &Leaf<'_>,
        intermediates: &[CertificateDer<'_>],
        usage: KeyUsage,
        now: UnixTime,
    ) -> Result<()> {
        use webpki::Error::*;
        let verdict =
            leaf.verify(intermediates, &self.authorities.roots, ALGORITHMS.all, usage, now);
        // The kind decides which alert the other side gets.
        Ok(verdict.map_err(|error| match error {
            CertExpired { .. } => CertificateError::Expired,
            CertNotValidYet { .. } => CertificateError::NotValidYet,
            UnknownIssuer => CertificateError::UnknownIssuer,
            InvalidSignatureForPublicKey => CertificateError::BadSignature,
            RequiredEkuNotFoundContext(_) => CertificateError::InvalidPurpose,
            other => CertificateError::Other(OtherError(Arc::new(other))),
        })?)
    }
}

/// What the two traits have in common: checking that the peer holds its certificate's key.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid> {
            let leaf = Leaf::new(certificate);
            crypto::verify_tls12_signature(message, &leaf.certificate, signature, &ALGORITHMS)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid> {
            let leaf = Leaf::new(certificate);
            crypto::verify_tls13_signature(message, &leaf.certificate, signature, &ALGORITHMS)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            ALGORITHMS.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier<Trust> {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified> {
        let leaf = Leaf::new(certificate);
        self.check(&leaf, intermediates, KeyUsage::server_auth(), now)?;
        if self.policy == Trust::SignedAndNamed {
            verify_server_name(&ParsedCertificate::try_from(&leaf.certificate)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Verifier<ClientCertificate> {
    fn offer_client_auth(&self) -> bool {
        self.policy != ClientCertificate::Unasked
    }

    fn client_auth_mandatory(&self) -> bool {
        self.policy == ClientCertificate::Required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.names
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified> {
        self.check(&Leaf::new(certificate), intermediates, KeyUsage::client_auth(), now)
            .map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}
