//! ECDSA on the curve P-521, which *ring* lacks.

use std::sync::{Arc, LazyLock};

use p521::{
    SecretKey,
    ecdsa::{
        self, Signature, VerifyingKey,
        signature::{Signer as _, hazmat::PrehashVerifier},
    },
    pkcs8::DecodePrivateKey,
};
use ring::digest;
use tokio_rustls::rustls::{
    self, SignatureAlgorithm, SignatureScheme,
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{
        AlgorithmIdentifier, InvalidSignature, PrivateKeyDer, SignatureVerificationAlgorithm,
        SubjectPublicKeyInfoDer, alg_id,
    },
    sign::{self, Signer, SigningKey},
};

const SCHEME: SignatureScheme = SignatureScheme::ECDSA_NISTP521_SHA512;

type Algorithm = &'static dyn SignatureVerificationAlgorithm;

static WITH_SHA256: Ecdsa = Ecdsa(&digest::SHA256, alg_id::ECDSA_SHA256);
static WITH_SHA384: Ecdsa = Ecdsa(&digest::SHA384, alg_id::ECDSA_SHA384);
static WITH_SHA512: Ecdsa = Ecdsa(&digest::SHA512, alg_id::ECDSA_SHA512);

/// Those of *ring*, and P-521.
pub static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> = LazyLock::new(|| {
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, as the manual says")]
    let ring = rustls::crypto::ring::default_provider().signature_verification_algorithms;
    let all = [ring.all, &[&WITH_SHA256, &WITH_SHA384, &WITH_SHA512]].concat();
    // In TLS 1.2 a scheme names only the hash, so any of ECDSA's may come with this curve. TLS 1.3
    // takes only the first algorithm of a scheme.
    let extend = |&(scheme, algorithms): &(SignatureScheme, &[Algorithm])| {
        let more: &[Algorithm] = match scheme {
            SignatureScheme::ECDSA_NISTP256_SHA256 => &[&WITH_SHA256],
            SignatureScheme::ECDSA_NISTP384_SHA384 => &[&WITH_SHA384],
            SCHEME => &[&WITH_SHA512],
            _ => &[],
        };
        (scheme, &*[algorithms, more].concat().leak())
    };
    let mapping: Vec<_> = ring.mapping.iter().chain([&(SCHEME, &[][..])]).map(extend).collect();
    WebPkiSupportedAlgorithms { all: all.leak(), mapping: mapping.leak() }
});

#[derive(Debug)]
struct Ecdsa(&'static digest::Algorithm, AlgorithmIdentifier);

impl SignatureVerificationAlgorithm for Ecdsa {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        // The hash counts as a number, so zeros in front change nothing. The crate may refuse a short one.
        let mut hash = [0; digest::SHA512_OUTPUT_LEN];
        hash[digest::SHA512_OUTPUT_LEN - self.0.output_len()..]
            .copy_from_slice(digest::digest(self.0, message).as_ref());
        VerifyingKey::from_sec1_bytes(key)
            .and_then(|key| key.verify_prehash(&hash, &Signature::from_der(signature)?))
            .map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_P521
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.1
    }
}

#[derive(Clone, Debug)]
struct Key(ecdsa::SigningKey);

/// `None` if it is a key of another kind.
pub fn load_key(key: &PrivateKeyDer<'_>) -> Option<Arc<dyn SigningKey>> {
    let secret = match key {
        PrivateKeyDer::Pkcs8(key) => SecretKey::from_pkcs8_der(key.secret_pkcs8_der()).ok()?,
        PrivateKeyDer::Sec1(key) => SecretKey::from_sec1_der(key.secret_sec1_der()).ok()?,
        _ => return None,
    };
    Some(Arc::new(Key(secret.into())))
}

impl SigningKey for Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&SCHEME).then(|| Box::new(self.clone()) as _)
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        let point = self.0.verifying_key().to_sec1_point(false);
        Some(sign::public_key_to_spki(&alg_id::ECDSA_P521, point))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ECDSA
    }
}

impl Signer for Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let signature: Result<Signature, _> = self.0.try_sign(message);
        let signature = signature.map_err(|error| rustls::Error::General(error.to_string()))?;
        Ok(signature.to_der().as_bytes().to_vec())
    }

    fn scheme(&self) -> SignatureScheme {
        SCHEME
    }
}
