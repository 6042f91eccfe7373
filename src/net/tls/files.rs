//! Reading certificates and keys. An error names the file.

use std::{
    fmt::Display,
    fs,
    path::{Path, PathBuf},
};

use der::{Decode, SliceReader, asn1::AnyRef};
use tokio_rustls::rustls::{
    self, InconsistentKeys, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, TrustAnchor, alg_id, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};

use super::{
    leaf::Leaf,
    p521::{self, ALGORITHMS},
};

type Result<T> = std::result::Result<T, String>;

pub const KINDS_OF_KEY: &str =
    "RSA of 2048 to 4096 bits, ECDSA on P-256, P-384 or P-521, or Ed25519";

/// The files of a certificate and of its key.
#[derive(Clone, Copy)]
pub struct Identity<'a>(pub &'a Path, pub &'a Path);

impl Identity<'_> {
    pub(super) fn read(self, provider: &CryptoProvider) -> Result<SingleCertAndKey> {
        let (chain, key) = (certificates(self.0)?, private_key(self.1)?);
        let key = (provider.key_provider.load_private_key(key.clone_key()).ok())
            .or_else(|| p521::load_key(&key))
            .ok_or_else(|| about(self.1)(format!("the key must be {KINDS_OF_KEY}")))?;
        let leaf = Leaf::new(&chain[0]).certificate.into_owned();
        match CertifiedKey::new(vec![leaf], key.clone()).keys_match() {
            Ok(()) => Ok(CertifiedKey::new(chain, key).into()),
            Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
                Err(about(self.0)(format!("it does not go with the key in {}", self.1.display())))
            }
            Err(error) => Err(about(self.0)(error)),
        }
    }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let text = fs::read(path).map_err(about(path))?;
    PrivateKeyDer::from_pem_slice(&text).map_err(|_| {
        about(path)(match memchr::memmem::find(&text, b"ENCRYPTED") {
            Some(_) => "the key is encrypted; `openssl pkey` can write it without its passphrase",
            None => "it has no private key in PEM form",
        })
    })
}

/// Each of `paths` is a file or a directory.
pub fn authorities(paths: &[&Path]) -> Result<RootCertStore> {
    let mut store = RootCertStore::empty();
    for path in paths {
        let before = store.len();
        for certificate in certificates_under(path)? {
            store.add(certificate).map_err(about(path))?;
        }
        if !store.roots[before..].iter().all(can_vouch) {
            let path = path.display();
            tracing::warn!("{path}: ignoring an authority whose key is not {KINDS_OF_KEY}");
        }
    }
    Ok(store)
}

/// Whether a signature by it can be checked.
pub fn can_vouch(authority: &TrustAnchor<'_>) -> bool {
    const MIN_RSA_BYTES: usize = 2048 / 8;
    let read = || {
        let mut reader = SliceReader::new(&authority.subject_public_key_info)?;
        der::Result::Ok((
            AnyRef::decode(&mut reader)?.value(),
            AnyRef::decode(&mut reader)?.value(),
        ))
    };
    read().is_ok_and(|(kind, key)| {
        ALGORITHMS.all.iter().any(|it| *it.public_key_alg_id() == *kind)
            && (*kind != *alg_id::RSA_ENCRYPTION || key.len() > MIN_RSA_BYTES)
    })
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
