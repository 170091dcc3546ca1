//! Why a client's request came to nothing, and what the user can do about it.

use std::error::Error;
use std::{fmt, io};

use anyhow::anyhow;
use reqwest::StatusCode;
use rustls::{CertificateError, InvalidMessage};
use serde::Deserialize;

/// The credentials are wrong, so trying again will not help.
#[derive(Debug)]
pub struct Denied(String);

impl fmt::Display for Denied {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Error for Denied {}

pub enum RequestFailure {
    Unreachable {
        cause: String,
        is_untrusted: bool,
    },
    Refused {
        code: StatusCode,
        why: String,
    },
    /// The answer is not one that qualm gives.
    Foreign(StatusCode),
}

impl RequestFailure {
    pub fn of_transport(error: &reqwest::Error) -> Self {
        let cause = root_cause(error);
        let tls = cause.downcast_ref::<rustls::Error>();
        let io_kind = cause.downcast_ref().map(io::Error::kind);
        let advice = match (tls, io_kind) {
            (Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)), _) => {
                ": pass --ca-file"
            }
            (Some(rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType)), _) => {
                ": it may be serving plain http"
            }
            (_, Some(io::ErrorKind::ConnectionRefused)) => ": is a monitor or a hub running there?",
            _ => "",
        };
        Self::Unreachable {
            cause: format!("{cause}{advice}"),
            is_untrusted: matches!(
                tls,
                Some(rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented)
            ),
        }
    }

    pub fn of_answer(code: StatusCode, body: &[u8]) -> Self {
        #[derive(Deserialize)]
        struct Body {
            error: String,
        }
        match serde_json::from_slice(body) {
            Ok(Body { error }) => Self::Refused { code, why: error },
            Err(_) => Self::Foreign(code),
        }
    }

    /// Words the failure with the server's name in it.
    pub fn at(&self, server: &str) -> anyhow::Error {
        match self {
            Self::Unreachable {
                cause,
                is_untrusted,
            } => {
                let message = format!("cannot reach {server}: {cause}");
                if *is_untrusted {
                    Denied(message).into()
                } else {
                    anyhow!(message)
                }
            }
            Self::Refused {
                code: StatusCode::UNAUTHORIZED,
                why,
            } => Denied(format!("{server} refused: {why} (see --token-file)")).into(),
            Self::Refused { why, .. } => anyhow!("{server} refused: {why}"),
            Self::Foreign(code) => {
                anyhow!("{server} answered {code}: is it a qualm monitor or hub?")
            }
        }
    }

    /// Words the failure for a link's status, which names the server by itself.
    pub fn of_link(&self) -> anyhow::Error {
        match self {
            Self::Unreachable { cause, .. } => anyhow!("{cause}"),
            Self::Refused { .. } | Self::Foreign(_) => self.at("it"),
        }
    }
}

/// An `io::Error` leaves the error that it wraps out of its chain of sources, so this looks inside it.
fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    if let Some(wrapped) = error.downcast_ref().and_then(io::Error::get_ref) {
        return root_cause(wrapped);
    }
    error.source().map_or(error, root_cause)
}
