//! An authority of our own, and a certificate from it for `localhost`.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "authority");
        let authority =
            CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        let (key, own) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["localhost".to_owned()]));
        let own = own.unwrap().signed_by(&key, &authority).unwrap();
        let made = Self(TempDir::new().unwrap());
        for (name, text) in
            [("ca", authority.pem()), ("cert", own.pem()), ("key", key.serialize_pem())]
        {
            fs::write(made.path(name), text).unwrap();
        }
        made
    }

    /// `name` is `ca`, `cert` or `key`.
    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// For a server.
    pub fn settings(&self) -> String {
        let [ca, cert, key] = ["ca", "cert", "key"].map(|name| self.path(name));
        format!("--tls-ca-cert-file {ca} --tls-cert-file {cert} --tls-key-file {key}")
    }

    /// For redis-cli or keysweep.
    pub fn options(&self) -> String {
        let [ca, cert, key] = ["ca", "cert", "key"].map(|name| self.path(name));
        format!("--tls --cacert {ca} --cert {cert} --key {key}")
    }
}
