//! Whose fault a probe's error is: the target's, the path's or the monitor's own.

use std::io::{self, ErrorKind};

use nix::errno::Errno::{
    self, EADDRNOTAVAIL, EAFNOSUPPORT, EHOSTDOWN, EMFILE, ENFILE, ENOBUFS, ENOMEM,
};
use qualm_common::model::input::TargetNews::{self, Failing, Unprobed, Unreachable};
use qualm_common::text::printable;
use rustls::CertificateError;

/// `otherwise` takes the text of an error that has no wording here.
pub fn blame(cause: &io::Error, otherwise: fn(String) -> TargetNews) -> TargetNews {
    match cause.get_ref().and_then(|it| it.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(flaw)) => return Failing(of_certificate(flaw)),
        Some(error) => return Failing(format!("TLS failed: {error}")),
        None => {}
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
        (ErrorKind::UnexpectedEof, _) => Failing("it hung up with no answer".into()),
        _ => otherwise(cause.to_string()),
    }
}

fn of_certificate(flaw: &CertificateError) -> String {
    match flaw {
        CertificateError::UnknownIssuer => "its certificate is from an unknown authority".into(),
        // The library's own texts count the seconds, and so would be news at every probe.
        CertificateError::ExpiredContext { .. } => "its certificate has expired".into(),
        CertificateError::NotValidYetContext { .. } => "its certificate is not valid yet".into(),
        flaw => format!(
            "its certificate is bad: {:.200}",
            printable(&flaw.to_string())
        ),
    }
}
