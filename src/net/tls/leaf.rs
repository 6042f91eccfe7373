//! The certificate that a peer shows as its own, in a form that webpki takes.
//!
//! webpki refuses two kinds that OpenSSL accepts and that its common recipes make: one of version 1
//! (`openssl x509 -req`), and one that is marked as an authority's (`openssl req -x509`). Neither is
//! unsafe here. Version 1 says no more than version 3 with no extensions, and whoever has an
//! authority's key could sign an ordinary certificate with it.
//!
//! So webpki is shown a stand-in, which has version 3 or lacks the mark, and is otherwise the same.
//! It makes all its checks on that. Only when it comes to the issuer's signature over the stand-in are
//! the original's bytes put back. A stand-in never has the mark, so it cannot pass as an issuer.

use der::{Decode, Encode, Tag, TagNumber, Tagged, asn1::AnyRef};
use tokio_rustls::rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
    TrustAnchor, UnixTime,
};
use webpki::{EndEntityCert, KeyUsage};

const VERSION_3: &[u8] = &[0xA0, 3, 2, 1, 2];
const VERSION_1_FIELDS: usize = 6;
const EXTENSIONS: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(3) };
/// The id of the extension that holds the mark, 2.5.29.19, as it starts that extension.
const BASIC_CONSTRAINTS: &[u8] = &[6, 3, 0x55, 0x1D, 0x13];

pub struct Leaf<'a> {
    pub certificate: CertificateDer<'a>,
    /// If that is a stand-in.
    bodies: Option<Bodies>,
}

/// The part of a certificate that its issuer signs.
#[derive(Debug)]
struct Bodies {
    stand_in: Vec<u8>,
    original: Vec<u8>,
}

impl<'a> Leaf<'a> {
    /// What cannot be parsed stays as it is, for webpki to refuse.
    pub fn new(original: &'a CertificateDer<'a>) -> Self {
        Self::stand_in(original)
            .unwrap_or_else(|| Self { certificate: original[..].into(), bodies: None })
    }

    fn stand_in(original: &[u8]) -> Option<Self> {
        let [body, algorithm, signature] = items(original)?.try_into().ok()?;
        let original = body.to_der().ok()?;
        let stand_in = plain_body(&original)?;
        let certificate = vec![AnyRef::from_der(&stand_in).ok()?, algorithm, signature];
        let certificate = certificate.to_der().ok()?.into();
        Some(Self { certificate, bodies: Some(Bodies { stand_in, original }) })
    }

    /// Checks that it leads to one of `authorities`, is in date, and is meant for `usage`.
    pub fn verify(
        &self,
        intermediates: &[CertificateDer<'_>],
        authorities: &[TrustAnchor<'_>],
        algorithms: &[&dyn SignatureVerificationAlgorithm],
        usage: KeyUsage,
        now: UnixTime,
    ) -> Result<(), webpki::Error> {
        let bodies = self.bodies.as_ref();
        let algorithms: Vec<_> = algorithms.iter().map(|&it| OverOriginal(it, bodies)).collect();
        let algorithms: Vec<_> = algorithms.iter().map(|it| it as _).collect();
        EndEntityCert::try_from(&self.certificate)?
            .verify_for_usage(&algorithms, authorities, intermediates, now, usage, None, None)
            .map(drop)
    }
}

/// `None` if it needs no change.
fn plain_body(body: &[u8]) -> Option<Vec<u8>> {
    let mut fields = items(body)?;
    if fields.len() == VERSION_1_FIELDS && fields[0].tag() == Tag::Integer {
        fields.insert(0, AnyRef::from_der(VERSION_3).ok()?);
        return fields.to_der().ok();
    }
    let mut extensions = items(fields.pop().filter(|last| last.tag() == EXTENSIONS)?.value())?;
    extensions.remove(extensions.iter().position(|it| it.value().starts_with(BASIC_CONSTRAINTS))?);
    if extensions.iter().any(|it| it.value().starts_with(BASIC_CONSTRAINTS)) {
        return None;
    }
    let extensions = extensions.to_der().ok()?;
    fields.push(AnyRef::new(EXTENSIONS, &extensions).ok()?);
    fields.to_der().ok()
}

fn items(sequence: &[u8]) -> Option<Vec<AnyRef<'_>>> {
    Vec::from_der(sequence).ok()
}

/// An algorithm that checks the original's signature when it is asked for the stand-in's.
#[derive(Debug)]
struct OverOriginal<'a>(&'a dyn SignatureVerificationAlgorithm, Option<&'a Bodies>);

impl SignatureVerificationAlgorithm for OverOriginal<'_> {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let message = self.1.filter(|it| it.stand_in == message).map_or(message, |it| &it.original);
        self.0.verify_signature(key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.0.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.0.signature_alg_id()
    }
}
