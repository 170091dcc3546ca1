//! Checks a server's certificate by the rules of the web, and then by those of a private setup.
//!
//! The web's rules refuse what `openssl` makes by default: a certificate that is its own authority,
//! one of version 1, and one that names its host only as its common name. Such a certificate is
//! taken if it is itself trusted, or if a trusted authority signed it with none in between.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, TrustAnchor, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::db::rfc5280::ID_KP_SERVER_AUTH;
use x509_cert::der::{self, Decode, Encode, Tag};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{ExtendedKeyUsage, SubjectAltName};
use x509_cert::{Certificate, SubjectPublicKeyInfo, TbsCertificate, Version};

#[derive(Debug)]
pub struct Verifier {
    authorities: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(authorities: RootCertStore, algorithms: WebPkiSupportedAlgorithms) -> Self {
        Self {
            authorities,
            algorithms,
        }
    }

    fn check_as_on_the_web(
        &self,
        encoded: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let parsed = ParsedCertificate::try_from(encoded)?;
        verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.authorities,
            intermediates,
            now,
            self.algorithms.all,
        )?;
        verify_server_name(&parsed, name)
    }

    /// An authority that is limited to some names is left out, since its limits are not read here.
    fn is_trusted_directly(&self, certificate: &Certificate) -> der::Result<bool> {
        let body = certificate.tbs_certificate();
        let subject = contents(body.subject())?;
        let issuer = contents(body.issuer())?;
        let key = contents(body.subject_public_key_info())?;
        for authority in &self.authorities.roots {
            if authority.name_constraints.is_some() {
                continue;
            }
            if *authority.subject == *subject && *authority.subject_public_key_info == *key {
                return Ok(true);
            }
            if *authority.subject == *issuer && self.has_signed(authority, certificate)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn has_signed(&self, authority: &TrustAnchor, certificate: &Certificate) -> der::Result<bool> {
        let key = AnyRef::new(Tag::Sequence, &authority.subject_public_key_info)?.to_der()?;
        let used = contents(certificate.signature_algorithm())?;
        let algorithms = self.algorithms.all.iter().copied();
        is_signed(
            algorithms.filter(|algorithm| *algorithm.signature_alg_id() == *used),
            &SubjectPublicKeyInfo::from_der(&key)?,
            &certificate.tbs_certificate().to_der()?,
            certificate.signature().raw_bytes(),
        )
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        encoded: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Err(refusal) = self.check_as_on_the_web(encoded, intermediates, name, now) else {
            return Ok(ServerCertVerified::assertion());
        };
        let Ok(certificate) = Certificate::from_der(encoded) else {
            return Err(refusal);
        };
        if self.is_trusted_directly(&certificate).unwrap_or(false) {
            let body = certificate.tbs_certificate();
            check_use(body, now)?;
            check_name(encoded, body, name)?;
            return Ok(ServerCertVerified::assertion());
        }
        match refusal {
            // Its form is refused before its authority is looked for, but the authority is what lacks.
            Error::InvalidCertificate(CertificateError::Other(_)) if intermediates.is_empty() => {
                Err(CertificateError::UnknownIssuer.into())
            }
            refusal => Err(refusal),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        encoded: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = key_of_version_1(encoded) else {
            return crypto::verify_tls12_signature(message, encoded, signed, &self.algorithms);
        };
        let mapping = self.algorithms.mapping.iter();
        let algorithms = mapping
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| algorithms.iter().copied());
        match is_signed(algorithms, &key, message, signed.signature()) {
            Ok(true) => Ok(HandshakeSignatureValid::assertion()),
            _ => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        encoded: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = key_of_version_1(encoded) else {
            return crypto::verify_tls13_signature(message, encoded, signed, &self.algorithms);
        };
        let key = key.to_der().map_err(malformed)?.into();
        crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn malformed(_: der::Error) -> CertificateError {
    CertificateError::BadEncoding
}

/// Gives a value's encoding less its tag and length, which is the form that rustls keeps.
fn contents(value: &impl Encode) -> der::Result<Vec<u8>> {
    Ok(AnyRef::from_der(&value.to_der()?)?.value().to_vec())
}

/// rustls reads the keys of later versions itself.
fn key_of_version_1(encoded: &CertificateDer<'_>) -> Option<SubjectPublicKeyInfo> {
    if ParsedCertificate::try_from(encoded).is_ok() {
        return None;
    }
    let certificate = Certificate::from_der(encoded).ok()?;
    let body = certificate.tbs_certificate();
    (body.version() == Version::V1).then(|| body.subject_public_key_info().clone())
}

fn is_signed(
    algorithms: impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm>,
    key: &SubjectPublicKeyInfo,
    message: &[u8],
    signature: &[u8],
) -> der::Result<bool> {
    let kind = contents(&key.algorithm)?;
    let key = key.subject_public_key.raw_bytes();
    Ok(algorithms
        .filter(|algorithm| *algorithm.public_key_alg_id() == *kind)
        .any(|algorithm| algorithm.verify_signature(key, message, signature).is_ok()))
}

/// Checks that the certificate is valid now, and is meant for a server.
fn check_use(body: &TbsCertificate, now: UnixTime) -> Result<(), CertificateError> {
    let validity = body.validity();
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet);
    }
    if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired);
    }
    match body.get_extension().map_err(malformed)? {
        Some((_, ExtendedKeyUsage(uses))) if !uses.contains(&ID_KP_SERVER_AUTH) => {
            Err(CertificateError::InvalidPurpose)
        }
        _ => Ok(()),
    }
}

/// As in curl, the common name counts only if the certificate lists no host or address.
fn check_name(
    encoded: &CertificateDer<'_>,
    body: &TbsCertificate,
    name: &ServerName<'_>,
) -> Result<(), Error> {
    if body.version() != Version::V1 {
        // Parsing also refuses a critical extension that is not understood.
        let parsed = ParsedCertificate::try_from(encoded)?;
        let is_host = |listed: &GeneralName| {
            matches!(listed, GeneralName::DnsName(_) | GeneralName::IpAddress(_))
        };
        if let Some((_, SubjectAltName(listed))) = body.get_extension().map_err(malformed)?
            && listed.iter().any(is_host)
        {
            return verify_server_name(&parsed, name);
        }
    }
    let common_name = body.subject().common_name().map_err(malformed)?;
    if common_name.is_some_and(|common_name| covers(&common_name.value(), name)) {
        Ok(())
    } else {
        Err(CertificateError::NotValidForName.into())
    }
}

/// A `*` stands for the first label of a host's name, before two or more others.
fn covers(common_name: &str, name: &ServerName<'_>) -> bool {
    let host = name.to_str();
    match (common_name.strip_prefix("*."), name, host.split_once('.')) {
        (Some(domain), ServerName::DnsName(_), Some((_, rest))) => {
            domain.contains('.') && domain.eq_ignore_ascii_case(rest)
        }
        _ => common_name.eq_ignore_ascii_case(&host),
    }
}
