//! An authority of our own, and a certificate from it for `localhost`.

use std::{fs, process::Command};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use super::run;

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
        Self::holding(authority.pem(), own.pem(), key.serialize_pem())
    }

    /// One self-signed certificate that is its own authority.
    pub fn all_in_one() -> Self {
        let mut params = CertificateParams::new(["localhost".to_owned()]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let own = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        Self::holding(own.pem(), own.pem(), own.key().serialize_pem())
    }

    /// Those that a shell script writes to the files `ca`, `cert` and `key`.
    pub fn made_by(script: &str) -> Self {
        let made = Self(TempDir::new().unwrap());
        run(Command::new("sh").current_dir(&made.0).args(["-ec", script]), b"");
        made
    }

    fn holding(ca: String, cert: String, key: String) -> Self {
        let made = Self(TempDir::new().unwrap());
        for (name, text) in [("ca", ca), ("cert", cert), ("key", key)] {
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
