//! The operator token that a server with none configured leaves for its own user.
//!
//! Each is filed under the address that its server holds, so servers on one machine do not mix.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::Result;
use reqwest::Url;

use super::token;
use crate::base::{files, state_home};

/// Its file is removed when it is dropped.
pub struct LocalToken {
    pub secret: String,
    path: PathBuf,
}

fn folder() -> Result<PathBuf> {
    Ok(state_home::folder()?.join("tokens"))
}

fn file(folder: &Path, server: SocketAddr) -> PathBuf {
    folder.join(format!("{}-{}.token", server.ip(), server.port()))
}

impl LocalToken {
    pub fn write(server: SocketAddr) -> Result<Self> {
        let folder = folder()?;
        files::create_folder(&folder)?;
        // Clients look under loopback first. Nobody else can hold that address while this server
        // runs, so a token there was left by a crash.
        let _ = std::fs::remove_file(file(&folder, reachable(server)));
        let (secret, path) = (token::generate(), file(&folder, server));
        files::write_private(&path, &format!("{secret}\n"), true)?;
        Ok(Self { secret, path })
    }
}

impl Drop for LocalToken {
    fn drop(&mut self) {
        // A successor may already have taken the address.
        if token::read_first(&self.path).is_ok_and(|found| found == self.secret) {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

/// Replaces the address that stands for all of them with loopback, which a certificate can name.
pub fn reachable(bound: SocketAddr) -> SocketAddr {
    match bound {
        _ if !bound.ip().is_unspecified() => bound,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, bound.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, bound.port()).into(),
    }
}

/// Gives the token of this user's server at `url`, and the one address to which it may be sent.
///
/// `localhost` has two addresses, and another user may be listening on the other.
pub fn find(url: &Url) -> Option<(IpAddr, String)> {
    let (folder, port) = (folder().ok()?, url.port_or_known_default()?);
    let targets: Vec<IpAddr> = match url.host_str()? {
        "localhost" => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
        host => vec![host.trim_matches(['[', ']']).parse().ok()?],
    };
    targets.into_iter().find_map(|target| {
        let any: IpAddr = match target {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let under = |ip| token::read_first(&file(&folder, SocketAddr::new(ip, port))).ok();
        let secret = under(target).or_else(|| under(any).filter(|_| target.is_loopback()))?;
        Some((target, secret))
    })
}
