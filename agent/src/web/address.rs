//! TCP and HTTP addresses, as users type them and as redirects give them.

use std::str::FromStr;

use http::Uri;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Tcp,
    Http,
    Https,
}

impl Scheme {
    fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    fn usual_port(self) -> Option<u16> {
        match self {
            Self::Tcp => None,
            Self::Http => Some(80),
            Self::Https => Some(443),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub scheme: Scheme,
    /// `USER` or `USER:PASSWORD`, as typed.
    pub login: Option<String>,
    /// An IPv6 address keeps its brackets.
    pub host: String,
    pub port: u16,
    /// This has the query too.
    pub path: String,
}

/// An error never quotes the address, since any part of one that is malformed may be a secret.
impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const NO_HOST: &str =
            "its address has no host: write it as tcp://HOST:PORT or http://HOST:PORT/PATH";
        let (scheme, rest) = text.split_once("://").ok_or(NO_HOST)?;
        let scheme = [Scheme::Tcp, Scheme::Http, Scheme::Https]
            .into_iter()
            .find(|known| known.name().eq_ignore_ascii_case(scheme))
            .ok_or("its scheme is not tcp://, http:// or https://")?;
        // The login is taken off first, because passwords hold characters that a URI may not.
        let (login, rest) = Self::split_login(rest);
        let uri: Uri = format!("{}://{rest}", scheme.name())
            .parse()
            .map_err(|why| format!("it is no valid address: {why}"))?;
        let authority = uri
            .authority()
            .filter(|authority| !authority.host().is_empty())
            .ok_or(NO_HOST)?;
        let port = if authority.as_str() == authority.host() {
            scheme.usual_port()
        } else {
            authority.port_u16().filter(|&port| port > 0)
        };
        let port = port.ok_or("it needs a port from 1 to 65535")?;
        let path = uri.path_and_query().map_or("/", |path| path.as_str());
        if scheme == Scheme::Tcp && (path != "/" || login.is_some()) {
            return Err("tcp:// takes no path and no user".into());
        }
        Ok(Self {
            scheme,
            login: login.map(str::to_owned),
            host: authority.host().to_owned(),
            port,
            path: format!("/{}", path.strip_prefix('/').unwrap_or(path)),
        })
    }
}

impl Address {
    /// Parts what follows `://` into the login, if there is one, and all that follows its `@`.
    pub fn split_login(text: &str) -> (Option<&str>, &str) {
        let end = text.find(['/', '?', '#']).unwrap_or(text.len());
        match text[..end].rfind('@') {
            Some(at) => (Some(&text[..at]), &text[at + 1..]),
            None => (None, text),
        }
    }

    /// Gives the host as a resolver or a certificate has it.
    pub fn bare_host(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }

    /// Gives the value of the `Host` header.
    pub fn authority(&self) -> String {
        if self.scheme.usual_port() == Some(self.port) {
            self.host.clone()
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }

    pub fn path_without_query(&self) -> &str {
        self.path.split('?').next().unwrap_or_default()
    }

    pub fn has_host_of(&self, other: &Self) -> bool {
        self.host.eq_ignore_ascii_case(&other.host)
    }

    pub fn has_origin_of(&self, other: &Self) -> bool {
        self.has_host_of(other) && (self.scheme, self.port) == (other.scheme, other.port)
    }

    /// Gives the HTTP or HTTPS address that a `Location` header in an answer from here leads to.
    /// This address's login is never carried over.
    pub fn follow(&self, location: &[u8]) -> Option<Self> {
        let location = escaped(location.trim_ascii());
        let location = location.split('#').next().unwrap_or_default();
        let first_part = location.split(['/', '?']).next().unwrap_or_default();
        let origin = format!("{}://{}", self.scheme.name(), self.authority());
        let path = self.path_without_query();
        let whole = match location.as_bytes() {
            _ if first_part.ends_with(':') => location.to_owned(),
            [b'/', b'/', ..] => format!("{}:{location}", self.scheme.name()),
            [b'/', ..] => format!("{origin}{location}"),
            [b'?', ..] => format!("{origin}{path}{location}"),
            [] => format!("{origin}{}", self.path),
            _ => format!("{origin}{}/{location}", path.rsplit_once('/')?.0),
        };
        let mut next: Self = whole.parse().ok()?;
        let (path, query) = next.path.split_at(next.path_without_query().len());
        next.path = without_dots(path) + query;
        (next.scheme != Scheme::Tcp).then_some(next)
    }
}

/// Servers put spaces and raw UTF-8 into a `Location`, which a request line cannot carry.
fn escaped(bytes: &[u8]) -> String {
    let mut text = String::new();
    for &byte in bytes {
        if byte.is_ascii_graphic() && !b"\"<>`".contains(&byte) {
            text.push(char::from(byte));
        } else {
            text += &format!("%{byte:02X}");
        }
    }
    text
}

/// Resolves each `.` and `..` of a path that starts with a slash.
fn without_dots(path: &str) -> String {
    let mut kept = Vec::new();
    for part in path.split('/').skip(1) {
        match part {
            "." => {}
            ".." => drop(kept.pop()),
            part => kept.push(part),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Most of these are the examples of RFC 3986, section 5.4.
    #[test]
    fn a_location_is_resolved_against_its_address_and_takes_no_login_along() {
        let base: Address = "http://me:p^w@a/b/c/d;p?q".parse().unwrap();
        for (location, wanted) in [
            ("g", "http://a/b/c/g"),
            ("./g/", "http://a/b/c/g/"),
            ("/g", "http://a/g"),
            ("//g", "http://g/"),
            ("?y", "http://a/b/c/d;p?y"),
            ("#s", "http://a/b/c/d;p?q"),
            ("g?y/../x#s", "http://a/b/c/g?y/../x"),
            ("..", "http://a/b/"),
            ("../../../g", "http://a/g"),
            ("/in?to=http://b/", "http://a/in?to=http://b/"),
            (" /é x ", "http://a/%C3%A9%20x"),
            ("HTTPS://[::1]:8443?x", "https://[::1]:8443/?x"),
        ] {
            let found = base.follow(location.as_bytes());
            assert_eq!(found, Some(wanted.parse().unwrap()), "{location}");
        }
        for location in ["ftp://a/", "tcp://a:1", "file:///etc", "http://a:x/"] {
            assert_eq!(base.follow(location.as_bytes()), None, "{location}");
        }
    }
}
