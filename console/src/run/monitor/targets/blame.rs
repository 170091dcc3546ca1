//! Whose fault a probe's error is: the target's, the path's or the monitor's own.

use std::fmt::Display;
use std::io::{self, ErrorKind};

use nix::errno::Errno::{
    self, EADDRNOTAVAIL, EAFNOSUPPORT, EHOSTDOWN, EMFILE, ENFILE, ENOBUFS, ENOMEM,
};
use qualm_agent::web::Flaw;
use qualm_common::model::input::TargetNews::{self, Failing, Unprobed, Unreachable};
use rustls::{AlertDescription, CertificateError, PeerIncompatible};

pub fn failing(why: impl Display) -> TargetNews {
    Failing(why.to_string())
}

/// `otherwise` takes the text of an error that has no wording here.
pub fn blame(cause: &io::Error, otherwise: fn(String) -> TargetNews) -> TargetNews {
    if let Some(error) = cause.get_ref().and_then(|inner| inner.downcast_ref()) {
        return Failing(of_tls(error));
    }
    match (cause.kind(), cause.raw_os_error().map(Errno::from_raw)) {
        (_, Some(EMFILE | ENFILE | ENOBUFS | ENOMEM | EADDRNOTAVAIL | EAFNOSUPPORT)) => {
            Unprobed(format!("the monitor cannot probe it: {cause}"))
        }
        (
            ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable | ErrorKind::NetworkDown,
            _,
        )
        | (_, Some(EHOSTDOWN)) => Unreachable("there is no route to it".into()),
        (ErrorKind::PermissionDenied, _) => {
            Unreachable("a rule on the way forbids the probe".into())
        }
        (ErrorKind::TimedOut, _) => Unreachable(cause.to_string()),
        (ErrorKind::ConnectionRefused, _) => Failing("the connection was refused".into()),
        (ErrorKind::ConnectionReset | ErrorKind::BrokenPipe, _) => {
            Failing("the connection was reset".into())
        }
        (ErrorKind::UnexpectedEof, _) => failing(Flaw::NoAnswer),
        _ => otherwise(cause.to_string()),
    }
}

fn of_tls(error: &rustls::Error) -> String {
    use AlertDescription as Alert;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    let why = match error {
        InvalidCertificate(flaw) => return format!("its certificate {}", of_certificate(flaw)),
        AlertReceived(Alert::ProtocolVersion)
        | rustls::Error::PeerIncompatible(PeerIncompatible::ServerDoesNotSupportTls12Or13) => {
            "it speaks only TLS 1.1 or older, which qualm refuses"
        }
        // A server does not say which ciphers it would have taken.
        AlertReceived(Alert::HandshakeFailure | Alert::InsufficientSecurity) => {
            "it shares no cipher with qualm, which needs ECDHE with AES-GCM or ChaCha20 and \
             refuses CBC, DHE and RSA key exchange, or else it wants a client certificate"
        }
        AlertReceived(Alert::CertificateRequired | Alert::BadCertificate) => {
            "it wants a client certificate"
        }
        AlertReceived(Alert::UnrecognisedName) => "it serves no site of that name",
        AlertReceived(Alert::NoApplicationProtocol) => "it does not speak HTTP/1.1",
        AlertReceived(Alert::InternalError) => "it reports an internal error",
        InvalidMessage(_) => "its answer is not TLS, so it may want http://",
        error => return format!("TLS failed: {error}"),
    };
    format!("TLS failed: {why}")
}

/// The library's own texts name the host, or count seconds and so would be news at every probe.
fn of_certificate(flaw: &CertificateError) -> &'static str {
    use CertificateError as Cert;
    match flaw {
        Cert::UnknownIssuer => "is from an unknown authority: name that in ca_file",
        Cert::Expired | Cert::ExpiredContext { .. } => "has expired",
        Cert::NotValidYet | Cert::NotValidYetContext { .. } => "is not valid yet",
        Cert::NotValidForName | Cert::NotValidForNameContext { .. } => "is for another name",
        Cert::InvalidPurpose | Cert::InvalidPurposeContext { .. } => "is not meant for a server",
        Cert::BadSignature => {
            "is not signed by the authority that it names, or has an RSA key under 2,048 bits"
        }
        Cert::UnsupportedSignatureAlgorithmContext { .. }
        | Cert::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "uses a signature that qualm refuses, such as SHA-1, DSA or Ed448"
        }
        Cert::BadEncoding => "is malformed",
        _ => "or its chain breaks the rules for authorities, versions or extensions",
    }
}
