//! Making rustls's settings out of files, and answering handshakes with them.

mod files;
mod handshake;
mod leaf;
mod p521;
#[cfg(test)]
mod tests;
mod verify;

use std::{io, path::Path, sync::Arc};

pub use files::Identity;
pub(super) use handshake::accept;
use tokio_rustls::rustls::{
    self, RootCertStore, SupportedProtocolVersion,
    crypto::{self, CryptoProvider},
    pki_types::ServerName,
};
pub use tokio_rustls::rustls::{ClientConfig, ServerConfig};
use verify::Verifier;
pub use verify::{ClientCertificate, Trust};

type Result<T> = std::result::Result<T, String>;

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
        let authorities = files::authorities(authorities)?.into();
        Ok(Self { provider: provider(suites)?.into(), versions, authorities })
    }

    pub fn server(
        &self,
        identity: Identity<'_>,
        client: ClientCertificate,
    ) -> Result<ServerConfig> {
        let identity = identity.read(&self.provider)?;
        match client {
            ClientCertificate::Required => self.require_authority()?,
            ClientCertificate::Optional if self.authorities.is_empty() => Err(NO_AUTHORITY)?,
            _ => {}
        }
        Ok(ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&self.versions)
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(Verifier::new(&self.authorities, client))
            .with_cert_resolver(Arc::new(identity)))
    }

    pub fn client(&self, identity: Option<Identity<'_>>, trust: Trust) -> Result<ClientConfig> {
        self.require_authority()?;
        let builder = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&self.versions)
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Verifier::new(&self.authorities, trust));
        let Some(identity) = identity else { return Ok(builder.with_no_client_auth()) };
        Ok(builder.with_client_cert_resolver(Arc::new(identity.read(&self.provider)?)))
    }

    /// Fails if no certificate at all could be accepted.
    fn require_authority(&self) -> Result<()> {
        match &self.authorities.roots[..] {
            [] => Err(NO_AUTHORITY.to_owned()),
            roots if roots.iter().any(files::can_vouch) => Ok(()),
            _ => Err(format!("the authority's key must be {}", files::KINDS_OF_KEY)),
        }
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
