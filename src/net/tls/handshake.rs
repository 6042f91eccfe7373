//! Answering a handshake, and telling the server log why one has failed.

use std::{io, sync::Arc, time::Duration};

use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{self, CertificateError, InvalidMessage, OtherError, ServerConfig},
    server::TlsStream,
};

use crate::throttle::Throttle;

static REFUSALS: Throttle = Throttle::new();

/// One who leaves or stays silent without sending a byte, as a probe of the port does, is not logged.
pub async fn accept(
    stream: TcpStream,
    config: Arc<ServerConfig>,
    patience: Duration,
) -> io::Result<TlsStream<TcpStream>> {
    let (peer, port, mut has_spoken) = (stream.peer_addr()?, stream.local_addr()?.port(), false);
    let handshake = async {
        has_spoken = stream.peek(&mut [0]).await? > 0;
        TlsAcceptor::from(config).accept(stream).await
    };
    let outcome = timeout(patience, handshake).await.map_err(io::Error::from).flatten();
    outcome.inspect_err(|error| {
        if has_spoken {
            let event = format_args!("the TLS handshake of {peer} on port {port} has failed");
            REFUSALS.warn(event, &cause(error));
        }
    })
}

fn cause(error: &io::Error) -> String {
    use rustls::Error::*;
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(error)) => format!("its certificate {}", fault(error)),
        Some(NoCertificatesPresented) => {
            "it showed no certificate; give it one, or see 'tls-auth-clients'".to_owned()
        }
        Some(InvalidMessage(self::InvalidMessage::InvalidContentType)) => {
            "it does not speak TLS; turn TLS on in the client, as with redis-cli --tls".to_owned()
        }
        Some(AlertReceived(alert)) => format!(
            "it gave up with the alert {alert:?}; check that it trusts this server's certificate"
        ),
        Some(PeerIncompatible(why)) => format!(
            "the two sides have too little in common ({why:?}); see 'tls-protocols' and 'tls-ciphersuites'"
        ),
        None if error.kind() == io::ErrorKind::TimedOut => "it took too long".to_owned(),
        None if error.kind() == io::ErrorKind::UnexpectedEof => "it hung up midway".to_owned(),
        _ => error.to_string().escape_debug().to_string(),
    }
}

fn fault(error: &CertificateError) -> String {
    use webpki::Error::*;
    const ALGORITHM: &str = "has a key or a signature of an unsupported kind, such as SHA-1";
    match error {
        CertificateError::Expired => "has expired",
        CertificateError::NotValidYet => "is not valid yet; check the clocks",
        CertificateError::UnknownIssuer => {
            "is not from an authority in 'tls-ca-cert-file' or 'tls-ca-cert-dir'"
        }
        CertificateError::BadSignature => {
            "has a bad signature: another authority of the same name made it, or a key is wrong or too short"
        }
        CertificateError::InvalidPurpose => "has an extended key usage that lacks clientAuth",
        CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => ALGORITHM,
        CertificateError::Other(OtherError(inner)) => match inner.downcast_ref() {
            Some(
                UnsupportedSignatureAlgorithmContext(_)
                | UnsupportedSignatureAlgorithmForPublicKeyContext(_),
            ) => ALGORITHM,
            _ => return format!("is not valid ({inner})"),
        },
        other => return format!("is not valid ({other})"),
    }
    .to_owned()
}
