//! The flags that monitors and hubs share, and how they are laid over a config.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::builder::BoolishValueParser;

use crate::base::draft;
use crate::config::{
    self, BusAddress, BusConfig, Config, HttpConfig, SubjectPart, parse_http_address,
};

/// Reads the config, if there is one, and lays the flags that were given over it.
pub fn load_config(
    file: Option<&Path>,
    realtime: bool,
    http: &HttpFlags,
    bus: &BusFlags,
) -> Result<Config> {
    draft::protect_inputs("config", file);
    let mut config = file.map(config::load).transpose()?.unwrap_or_default();
    config.realtime |= realtime;
    config.insecure |= http.insecure;
    http.apply(&mut config.http);
    bus.apply(&mut config.bus);
    Ok(config)
}

/// Reads a flag's value as the config reads the same setting.
fn checked<T: TryFrom<String>>(text: &str) -> Result<T, T::Error> {
    text.to_owned().try_into()
}

/// Replaces the setting if the flag was given.
pub fn overlay<T: Clone>(setting: &mut Option<T>, flag: &Option<T>) {
    *setting = flag.clone().or(setting.take());
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct HttpFlags {
    /// Serve status, events and metrics here [default: 127.0.0.1:7466]
    #[arg(long, value_name = "ADDR", env = "QUALM_HTTP", value_parser = parse_http_address)]
    pub(super) http: Option<SocketAddr>,
    /// Listen beyond loopback without keys, TLS or viewer tokens
    #[arg(long, env = "QUALM_INSECURE", value_parser = BoolishValueParser::new())]
    insecure: bool,
    /// The certificate chain for HTTPS, as PEM
    #[arg(long, value_name = "FILE", env = "QUALM_TLS_CERT")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, as PEM
    #[arg(long, value_name = "FILE", env = "QUALM_TLS_KEY")]
    tls_key: Option<PathBuf>,
    /// Tokens that may read and give commands, one a line
    #[arg(long, value_name = "FILE", env = "QUALM_OPERATOR_TOKEN_FILE")]
    operator_token_file: Option<PathBuf>,
    /// Tokens that may only read, one a line
    #[arg(long, value_name = "FILE", env = "QUALM_VIEWER_TOKEN_FILE")]
    viewer_token_file: Option<PathBuf>,
}

impl HttpFlags {
    pub fn apply(&self, config: &mut HttpConfig) {
        config.listen = self.http.unwrap_or(config.listen);
        config.insecure |= self.insecure;
        overlay(&mut config.cert_file, &self.tls_cert);
        overlay(&mut config.key_file, &self.tls_key);
        overlay(&mut config.operator_token_file, &self.operator_token_file);
        overlay(&mut config.viewer_token_file, &self.viewer_token_file);
    }
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct BusFlags {
    /// Join this NATS bus, where monitors publish and hubs subscribe (repeatable)
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    #[arg(env = "QUALM_BUS", hide_env_values = true, value_parser = checked::<BusAddress>)]
    bus: Vec<BusAddress>,
    /// A monitor's name on the bus [default: HOST-HTTPPORT]
    #[arg(long, value_name = "NAME", env = "QUALM_BUS_NAME", value_parser = checked::<SubjectPart>)]
    bus_name: Option<SubjectPart>,
    /// Begin every subject with this [default: qualm]
    #[arg(long, value_name = "WORD", env = "QUALM_BUS_PREFIX", value_parser = checked::<SubjectPart>)]
    bus_prefix: Option<SubjectPart>,
    /// A NATS .creds file
    #[arg(long, value_name = "FILE", env = "QUALM_BUS_CREDENTIALS_FILE")]
    bus_credentials_file: Option<PathBuf>,
    /// A NATS user
    #[arg(long, value_name = "NAME", env = "QUALM_BUS_USER")]
    bus_user: Option<String>,
    /// That user's password, or with no user the server's token
    #[arg(long, value_name = "FILE", env = "QUALM_BUS_PASSWORD_FILE")]
    bus_password_file: Option<PathBuf>,
    /// Insist on TLS, and check the NATS servers against this authority
    #[arg(long, value_name = "FILE", env = "QUALM_BUS_CA_FILE")]
    bus_ca_file: Option<PathBuf>,
    /// A client certificate for NATS
    #[arg(long, value_name = "FILE", env = "QUALM_BUS_CERT_FILE")]
    bus_cert_file: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE", env = "QUALM_BUS_KEY_FILE")]
    bus_key_file: Option<PathBuf>,
}

impl BusFlags {
    pub fn apply(&self, config: &mut BusConfig) {
        if !self.bus.is_empty() {
            config.servers.clone_from(&self.bus);
        }
        config.prefix = self.bus_prefix.as_ref().unwrap_or(&config.prefix).clone();
        overlay(&mut config.name, &self.bus_name);
        overlay(&mut config.credentials_file, &self.bus_credentials_file);
        overlay(&mut config.user, &self.bus_user);
        overlay(&mut config.password_file, &self.bus_password_file);
        overlay(&mut config.ca_file, &self.bus_ca_file);
        overlay(&mut config.cert_file, &self.bus_cert_file);
        overlay(&mut config.key_file, &self.bus_key_file);
    }
}
