//! The cluster keys, and the rule that nothing listens beyond loopback without them.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use qualm_agent::key_file;
use qualm_common::protocol::auth::ClusterKey;

use crate::config::Config;

pub fn keys_for(listen: SocketAddr, config: &Config) -> Result<Vec<ClusterKey>> {
    if let Some(path) = &config.key_file {
        return Ok(key_file::read(path, ClusterKey::parse_file)?);
    }
    ensure!(
        listen.ip().to_canonical().is_loopback() || config.insecure,
        "taking beats on {listen}, beyond loopback, needs a key: give --key-file \
         (`qualm init DIR` writes one), or pass --insecure to do without"
    );
    Ok(Vec::new())
}
