//! The settings for who may connect, and how.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{Config, ConfigError, Directive, Permission, file, parse};
use crate::net::tls::{Basis, ClientCertificate, ClientConfig, Identity, ServerConfig, Trust};

/// An empty path is none.
#[derive(Clone)]
pub struct AccessConfig {
    pub acl_file: PathBuf,
    /// The `user` lines of the configuration.
    pub(super) users: Arc<[Directive]>,
    pub log_len: usize,
    /// Whether a new user starts with every channel.
    pub grants_all_channels: bool,
    /// Who may move the server's files.
    pub protected_settings: Permission,
    pub socket: PathBuf,
    /// 0 leaves it to the umask.
    pub socket_mode: u32,
}

impl Default for AccessConfig {
    fn default() -> Self {
        Self {
            acl_file: PathBuf::new(),
            users: Arc::default(),
            log_len: 128,
            grants_all_channels: false,
            protected_settings: Permission::Nobody,
            socket: PathBuf::new(),
            socket_mode: 0,
        }
    }
}

#[derive(Clone, Default)]
pub struct TlsConfig {
    pub port: u16,
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// For connections to other servers, if not the two above.
    pub client_certificate: PathBuf,
    pub client_key: PathBuf,
    pub authority_file: PathBuf,
    pub authority_folder: PathBuf,
    pub client_check: ClientCertificate,
    pub protocols: Vec<u8>,
    pub suites: Vec<u8>,
    pub prefers_own_order: bool,
    pub for_replication: bool,
    pub for_cluster: bool,
    loaded: Loaded,
}

/// Each is there if the settings call for it.
#[derive(Clone, Default)]
struct Loaded {
    clients: Option<Arc<ServerConfig>>,
    /// Other nodes must always show a certificate.
    nodes: Option<Arc<ServerConfig>>,
    outgoing: Option<Arc<ClientConfig>>,
}

impl TlsConfig {
    pub fn accepting_clients(&self) -> Option<Arc<ServerConfig>> {
        self.loaded.clients.clone()
    }

    pub fn accepting_nodes(&self) -> Option<Arc<ServerConfig>> {
        self.loaded.nodes.clone()
    }

    pub fn calling_primary(&self) -> Option<Arc<ClientConfig>> {
        self.loaded.outgoing.clone().filter(|_| self.for_replication)
    }

    /// On the cluster port, and for MIGRATE.
    pub fn calling_nodes(&self) -> Option<Arc<ClientConfig>> {
        self.loaded.outgoing.clone().filter(|_| self.for_cluster)
    }
}

impl Config {
    /// Reads the certificates and keys, which new connections then get.
    pub(crate) fn load_tls(&mut self) -> Result<(), String> {
        let tls = &self.tls;
        if self.cluster.is_on
            && (tls.for_cluster != tls.for_replication || (tls.for_cluster && tls.port == 0))
        {
            return Err("in a cluster, 'tls-cluster' and 'tls-replication' go together, and need 'tls-port'".into());
        }
        let calls_out = tls.for_replication || tls.for_cluster;
        if tls.port == 0 && !calls_out {
            return Ok(());
        }
        let own = self.path(&tls.certificate).zip(self.path(&tls.key));
        let own = own.as_ref().ok_or("'tls-cert-file' and 'tls-key-file' are needed")?;
        let as_client = match (self.path(&tls.client_certificate), self.path(&tls.client_key)) {
            (Some(certificate), Some(key)) => (certificate, key),
            (None, None) => own.clone(),
            _ => return Err("'tls-client-cert-file' and 'tls-client-key-file' go together".into()),
        };
        let authorities = [&tls.authority_file, &tls.authority_folder].map(|it| self.path(it));
        let authorities: Vec<&Path> = authorities.iter().flatten().map(PathBuf::as_path).collect();
        let basis =
            Basis::new(&authorities, parse::text(&tls.protocols)?, parse::text(&tls.suites)?)?;
        let server = |check| {
            let mut server = basis.server(Identity(&own.0, &own.1), check)?;
            server.ignore_client_order = tls.prefers_own_order;
            Ok::<_, String>(Arc::new(server))
        };
        let client = || {
            basis.client(Some(Identity(&as_client.0, &as_client.1)), Trust::Signed).map(Arc::new)
        };
        self.tls.loaded = Loaded {
            clients: (tls.port > 0).then(|| server(tls.client_check)).transpose()?,
            nodes: tls.for_cluster.then(|| server(ClientCertificate::Required)).transpose()?,
            outgoing: calls_out.then(client).transpose()?,
        };
        Ok(())
    }

    /// The one at which replicas and other nodes reach this server's data.
    pub(crate) fn peer_port(&self) -> u16 {
        if self.tls.for_replication || self.port == 0 { self.tls.port } else { self.port }
    }

    /// What nodes prove to each other. The first is this node's own, and any is accepted.
    pub(crate) fn cluster_secrets(&self) -> Vec<&[u8]> {
        let secrets = parse::words(&self.cluster.secret);
        let passwords = [&self.replication.password[..], &self.password];
        if secrets.is_empty() {
            passwords.into_iter().filter(|it| !it.is_empty()).collect()
        } else {
            secrets
        }
    }

    pub(crate) fn acl_path(&self) -> Option<PathBuf> {
        self.path(&self.access.acl_file)
    }

    pub(crate) fn socket_path(&self) -> Option<PathBuf> {
        self.path(&self.access.socket)
    }

    /// Those of the `aclfile` as it is now, or else those of the configuration.
    pub(crate) fn user_lines(&self) -> Result<Vec<Directive>, ConfigError> {
        let Some(path) = self.acl_path() else { return Ok(self.access.users.to_vec()) };
        if let Some(line) = self.access.users.first() {
            return Err(line.origin.error("users go either here or in the 'aclfile', not in both"));
        }
        let lines = file::read(&path)?;
        match lines.iter().find(|line| !line.is_user()) {
            Some(line) => Err(line.origin.error("a line must start with 'user'")),
            None => Ok(lines),
        }
    }

    /// A relative path starts from `dir`.
    fn path(&self, path: &Path) -> Option<PathBuf> {
        (!path.as_os_str().is_empty()).then(|| self.dir.join(path))
    }
}
