//! What an agent's checks and a monitor's targets share: TCP and HTTP addresses, and HTTP itself.

use std::io;
use std::str::FromStr;

use http::Uri;

/// The status line and the headers may take this much. The body is not read.
const MAX_HEAD_BYTES: usize = 16 * 1024;
const MAX_HEADERS: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Tcp,
    Http,
    Https,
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

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let uri: Uri = (text.parse()).map_err(|why| format!("it is no valid address: {why}"))?;
        let has_host = |it: &&http::uri::Authority| !it.host().is_empty();
        let (scheme, authority) = (uri.scheme_str().zip(uri.authority().filter(has_host)))
            .ok_or("it has no host: write it as tcp://HOST:PORT or http://HOST:PORT/PATH")?;
        let (scheme, usual_port) = match scheme.to_ascii_lowercase().as_str() {
            "tcp" => (Scheme::Tcp, None),
            "http" => (Scheme::Http, Some(80)),
            "https" => (Scheme::Https, Some(443)),
            other => return Err(format!("{other}:// is not tcp://, http:// or https://")),
        };
        let login = authority.as_str().rsplit_once('@').map(|(login, _)| login);
        let names_no_port = authority.as_str().rsplit('@').next() == Some(authority.host());
        let port = (authority.port_u16().filter(|&port| port > 0))
            .or(usual_port.filter(|_| names_no_port))
            .ok_or("it needs a port from 1 to 65535")?;
        let path = uri.path_and_query().map_or("/", |it| it.as_str());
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
    /// Each of `headers` is a whole line, with its line end.
    pub fn request(&self, headers: &str) -> String {
        let Self { host, path, .. } = self;
        let port = match (self.scheme, self.port) {
            (Scheme::Http, 80) | (Scheme::Https, 443) => String::new(),
            (_, port) => format!(":{port}"),
        };
        format!("GET {path} HTTP/1.1\r\nHost: {host}{port}\r\n{headers}Connection: close\r\n\r\n")
    }
}

/// The start of an HTTP answer, as it arrives.
pub struct Head {
    bytes: Vec<u8>,
    length: usize,
}

impl Default for Head {
    fn default() -> Self {
        Self {
            bytes: vec![0; MAX_HEAD_BYTES],
            length: 0,
        }
    }
}

impl Head {
    /// Where to read into next.
    pub fn room(&mut self) -> &mut [u8] {
        &mut self.bytes[self.length..]
    }

    /// Takes what a read gave. True once the head is whole and its status is from 200 to 399.
    pub fn take(&mut self, read: usize) -> io::Result<bool> {
        if read == 0 {
            return Err(io::Error::other("it hung up with no answer"));
        }
        self.length += read;
        loop {
            let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
            let mut response = httparse::Response::new(&mut headers);
            let parsed = (response.parse(&self.bytes[..self.length]))
                .map_err(|why| io::Error::other(format!("its answer is not HTTP: {why}")))?;
            match (parsed, response.code) {
                // An interim answer, such as 103, comes before the real one.
                (httparse::Status::Complete(end), Some(..200)) => {
                    self.bytes.copy_within(end..self.length, 0);
                    self.length -= end;
                }
                (httparse::Status::Complete(_), Some(..400)) => return Ok(true),
                (httparse::Status::Complete(_), Some(status)) => {
                    return Err(io::Error::other(format!("HTTP status {status}")));
                }
                _ if self.length == MAX_HEAD_BYTES => {
                    return Err(io::Error::other("its headers are over the limit of 16 KiB"));
                }
                _ => return Ok(false),
            }
        }
    }
}
