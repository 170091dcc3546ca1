//! The operator token that a server with none configured leaves for its own user.
//!
//! Each is filed under the address that its server holds, so servers on one machine do not mix.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use reqwest::Url;

use super::token;
use crate::base::files;

/// Its file is removed when it is dropped.
pub struct LocalToken {
    pub secret: String,
    path: PathBuf,
}

fn folder() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let state = state.filter(|path| path.is_absolute());
    let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?;
    Some(state.join("qualm/tokens"))
}

fn file(folder: &Path, server: SocketAddr) -> PathBuf {
    folder.join(format!("{}-{}.token", server.ip(), server.port()))
}

fn secret_in(path: &Path) -> Option<String> {
    Some(token::read(path).ok()?.swap_remove(0).secret)
}

impl LocalToken {
    pub fn write(server: SocketAddr) -> Result<Self> {
        let folder = folder().context("neither XDG_STATE_HOME nor HOME is set")?;
        files::create_folder(&folder)?;
        // Nobody else can hold these while this server runs, so they were left by a crash.
        for stale in rivals(server.ip()) {
            let _ = std::fs::remove_file(file(&folder, (stale, server.port()).into()));
        }
        let (secret, path) = (token::generate(), file(&folder, server));
        files::write_private(&path, &format!("{secret}\n"), true)?;
        Ok(Self { secret, path })
    }
}

impl Drop for LocalToken {
    fn drop(&mut self) {
        // A successor may already have taken the address.
        if secret_in(&self.path).as_ref() == Some(&self.secret) {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

/// The addresses that a client would look under first.
fn rivals(ip: IpAddr) -> Vec<IpAddr> {
    match ip {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => vec![Ipv4Addr::LOCALHOST.into()],
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => vec![Ipv6Addr::LOCALHOST.into()],
        _ => Vec::new(),
    }
}

/// The token of this user's server at `url`, and the one address to which it may be sent.
///
/// `localhost` has two addresses, and another user may be listening on the other.
pub fn find(url: &Url) -> Option<(IpAddr, String)> {
    let (folder, port) = (folder()?, url.port_or_known_default()?);
    let targets: Vec<IpAddr> = match url.host_str()? {
        "localhost" => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
        host => vec![host.trim_matches(['[', ']']).parse().ok()?],
    };
    targets.into_iter().find_map(|target| {
        let any: IpAddr = match target {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let under = |ip| secret_in(&file(&folder, SocketAddr::new(ip, port)));
        let secret = under(target).or_else(|| under(any).filter(|_| target.is_loopback()))?;
        Some((target, secret))
    })
}
