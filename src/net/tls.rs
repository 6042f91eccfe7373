//! Making rustls's settings out of files. An error names the file.

use std::{
    fmt::Display,
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use tokio_rustls::rustls::{
    self, DigitallySignedStruct, RootCertStore, SignatureScheme, SupportedProtocolVersion,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor,
    },
    crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier},
};
pub use tokio_rustls::rustls::{ClientConfig, ServerConfig};

type Result<T> = std::result::Result<T, String>;

/// Whether one who connects must show a certificate.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ClientCertificate {
    #[default]
    Required,
    Optional,
    Unasked,
}

/// What a certificate must be for the server that shows it to be trusted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    /// As in Redis, whose users' certificates often name no host.
    Signed,
    SignedAndNamed,
}

/// The files of a certificate and of its key.
#[derive(Clone, Copy)]
pub struct Identity<'a>(pub &'a Path, pub &'a Path);

/// What both sides of a connection are built from.
pub struct Basis {
    provider: Arc<CryptoProvider>,
    versions: Vec<&'static SupportedProtocolVersion>,
    authorities: Arc<RootCertStore>,
}

impl Basis {
    /// Each of `authorities` is a file or a directory. `protocols` and `suites` are as OpenSSL names
    /// them, and empty for all that rustls has.
    pub fn new(authorities: &[&Path], protocols: &str, suites: &str) -> Result<Self> {
        let version = |name: &str| match &*name.to_ascii_lowercase() {
            "tlsv1.2" => Ok(&rustls::version::TLS12),
            "tlsv1.3" => Ok(&rustls::version::TLS13),
            _ => Err(format!("'{}' is not TLSv1.2 or TLSv1.3", name.escape_debug())),
        };
        let mut versions = protocols.split_whitespace().map(version).collect::<Result<Vec<_>>>()?;
        if versions.is_empty() {
            versions = rustls::DEFAULT_VERSIONS.into();
        }
        let mut store = RootCertStore::empty();
        for path in authorities {
            for certificate in certificates_under(path)? {
                store.add(certificate).map_err(about(path))?;
            }
        }
        Ok(Self { provider: provider(suites)?.into(), versions, authorities: store.into() })
    }

    pub fn server(
        &self,
        identity: Identity<'_>,
        client: ClientCertificate,
    ) -> Result<ServerConfig> {
        let verifier = WebPkiClientVerifier::builder_with_provider(
            self.authorities.clone(),
            self.provider.clone(),
        );
        let verifier = match client {
            ClientCertificate::Required => verifier.build(),
            ClientCertificate::Optional => verifier.allow_unauthenticated().build(),
            ClientCertificate::Unasked => Ok(WebPkiClientVerifier::no_client_auth()),
        };
        let (chain, key) = identity.read()?;
        ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&self.versions)
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier.map_err(|_| NO_AUTHORITY)?)
            .with_single_cert(chain, key)
            .map_err(about(identity.0))
    }

    pub fn client(&self, identity: Option<Identity<'_>>, trust: Trust) -> Result<ClientConfig> {
        if self.authorities.is_empty() {
            return Err(NO_AUTHORITY.to_owned());
        }
        let builder = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&self.versions)
            .map_err(|error| error.to_string())?;
        let builder = match trust {
            Trust::SignedAndNamed => builder.with_root_certificates(self.authorities.clone()),
            Trust::Signed => {
                builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyName {
                    authorities: self.authorities.clone(),
                    algorithms: self.provider.signature_verification_algorithms,
                }))
            }
        };
        let Some(identity) = identity else { return Ok(builder.with_no_client_auth()) };
        let (chain, key) = identity.read()?;
        builder.with_client_auth_cert(chain, key).map_err(about(identity.0))
    }
}

const NO_AUTHORITY: &str = "the certificate of an authority is needed, to check the other side's";

pub fn server_name(host: &str) -> io::Result<ServerName<'static>> {
    ServerName::try_from(host.to_owned()).map_err(io::Error::other)
}

/// `suites` narrows those of TLS 1.3, and puts them in order.
fn provider(suites: &str) -> Result<CryptoProvider> {
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, as the manual says")]
    let mut provider = crypto::ring::default_provider();
    let find = |name: &str| {
        let own_name = name.replacen("TLS_", "TLS13_", 1);
        let found = provider.cipher_suites.iter().find(|it| it.suite().as_str() == Some(&own_name));
        found
            .copied()
            .ok_or_else(|| format!("'{}' is no suite that rustls has", name.escape_debug()))
    };
    let mut chosen = suites.split_terminator(':').map(find).collect::<Result<Vec<_>>>()?;
    if !chosen.is_empty() {
        chosen.extend(provider.cipher_suites.iter().filter(|suite| suite.tls13().is_none()));
        provider.cipher_suites = chosen;
    }
    Ok(provider)
}

impl Identity<'_> {
    fn read(self) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
        Ok((certificates(self.0)?, PrivateKeyDer::from_pem_file(self.1).map_err(about(self.1))?))
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    let found: Vec<_> = found.map_err(about(path))?;
    if found.is_empty() { Err(about(path)("it has no certificate in PEM form")) } else { Ok(found) }
}

/// In a directory, files of other kinds are passed over.
fn certificates_under(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    if !path.is_dir() {
        return certificates(path);
    }
    let files = fs::read_dir(path).and_then(|files| files.map(|file| Ok(file?.path())).collect());
    let files: Vec<PathBuf> = files.map_err(about(path))?;
    Ok(files.iter().flat_map(|file| certificates(file).unwrap_or_default()).collect())
}

fn about<E: Display>(path: &Path) -> impl Fn(E) -> String {
    move |error| format!("{}: {error}", path.display())
}

/// Checks all that rustls does, but for the name.
#[derive(Debug)]
struct AnyName {
    authorities: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> std::result::Result<ServerCertVerified, rustls::Error> {
        let certificate = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(
            &certificate,
            &self.authorities,
            intermediates,
            now,
            self.algorithms.all,
        )
        .map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> std::result::Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> std::result::Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
