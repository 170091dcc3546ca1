//! Who may read, and who may command.

use std::collections::HashMap;
use std::net::IpAddr;

use anyhow::{Result, ensure};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use qualm_common::model::id::Name;

use crate::config::HttpConfig;
use crate::serve::token;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Viewer,
    Operator,
}

/// The status of an answer that is not a success, and the reason.
pub struct ErrorAnswer(pub StatusCode, pub String);

struct Grant {
    role: Role,
    holder: Option<Name>,
}

/// Who may read with no token.
enum Public {
    Nobody,
    /// Programs on this machine, which know it by an address, as `localhost` or by these names.
    Local(Vec<String>),
    Anyone,
}

pub struct Access {
    /// The keys are the hashes of tokens, which compare in constant time.
    grants: HashMap<blake3::Hash, Grant>,
    public: Public,
}

impl Access {
    /// `local` is the operator's token when the config names none.
    pub fn load(config: &HttpConfig, local: Option<&str>) -> Result<Self> {
        let grant =
            |secret: &str, role, holder| (blake3::hash(secret.as_bytes()), Grant { role, holder });
        let local = local.filter(|_| !config.has_tokens());
        let mut grants =
            HashMap::from_iter(local.map(|secret| grant(secret, Role::Operator, None)));
        for (file, role) in [
            (&config.operator_token_file, Role::Operator),
            (&config.viewer_token_file, Role::Viewer),
        ] {
            let Some(path) = file else { continue };
            for token in token::read(path)? {
                let (hash, new) = grant(&token.secret, role, token.holder);
                ensure!(
                    grants.entry(hash).or_insert(new).role == role,
                    "{} holds an operator's token, so its viewers could give commands",
                    path.display()
                );
            }
        }
        let public = match config {
            _ if config.viewer_token_file.is_some() => Public::Nobody,
            _ if config.is_loopback() => Public::Local(config.hosts.clone()),
            _ if config.insecure => Public::Anyone,
            _ => Public::Nobody,
        };
        Ok(Self { grants, public })
    }

    pub fn operators(&self) -> Vec<(blake3::Hash, Option<Name>)> {
        let operators = self.grants.iter().filter(|(_, g)| g.role == Role::Operator);
        operators
            .map(|(&hash, g)| (hash, g.holder.clone()))
            .collect()
    }

    /// Gives the name of the token's holder, if it has one.
    pub fn admit(&self, headers: &HeaderMap, needed: Role) -> Result<Option<Name>, ErrorAnswer> {
        let shown = bearer(headers).map(|secret| blake3::hash(secret.as_bytes()));
        let grant = shown.and_then(|hash| self.grants.get(&hash));
        let unauthorized = |why: &str| Err(ErrorAnswer(StatusCode::UNAUTHORIZED, why.into()));
        let forbidden = |why: &str| Err(ErrorAnswer(StatusCode::FORBIDDEN, why.into()));
        match (grant, needed, &self.public) {
            (Some(grant), ..) if grant.role >= needed => Ok(grant.holder.clone()),
            (Some(_), ..) => {
                forbidden("a viewer's token may only read: this needs an operator's token")
            }
            (None, Role::Viewer, Public::Anyone) => Ok(None),
            (None, Role::Viewer, Public::Local(hosts)) if is_local(headers, hosts) => Ok(None),
            (None, Role::Viewer, Public::Local(_)) => forbidden(
                "with no token this server answers no web page, and only to localhost, an IP address or a name in `hosts` under [http]",
            ),
            _ if shown.is_some() => unauthorized("the token is not one of this server's"),
            (None, Role::Viewer, _) => unauthorized("this needs a viewer's or operator's token"),
            (None, Role::Operator, _) => unauthorized("this needs an operator's token"),
        }
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, secret) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| secret.trim())
}

/// A web page can point its own name at loopback and then read what is there (DNS rebinding),
/// but its browser still sends that name as the host.
fn is_local(headers: &HeaderMap, hosts: &[String]) -> bool {
    let is_known = |authority: Authority| {
        let host = authority.host();
        let mut names = hosts.iter().map(String::as_str).chain(["localhost"]);
        host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || names.any(|name| name.eq_ignore_ascii_case(host))
    };
    let host = headers.get(header::HOST);
    !headers.contains_key(header::ORIGIN)
        && host.is_none_or(|host| Authority::try_from(host.as_bytes()).is_ok_and(is_known))
}
