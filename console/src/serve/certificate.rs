//! A private authority, and the certificates that it signs when a cluster is set up.

use anyhow::Result;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose, date_time_ymd,
};
use rustls::pki_types::ServerName;

const YEARS: i32 = 10;

/// Each is PEM text.
pub struct Issued {
    pub authority: String,
    pub certificate: String,
    pub key: String,
}

pub fn parse_host(text: &str) -> Result<String, String> {
    let host = text.trim().trim_matches(['[', ']']).to_ascii_lowercase();
    match ServerName::try_from(host.strip_prefix("*.").unwrap_or(&host)) {
        Ok(_) => Ok(host),
        Err(_) => Err("expected a host name, a wildcard or an IP address, with no port".to_owned()),
    }
}

fn parameters(common_name: &str, hosts: Vec<String>) -> Result<CertificateParams> {
    let today = TimeZone::UTC.to_datetime(Timestamp::now()).date();
    let midnight = |day: Date| date_time_ymd(day.year().into(), day.month() as u8, day.day() as u8);
    let mut parameters = CertificateParams::new(hosts)?;
    parameters.distinguished_name = DistinguishedName::new();
    (parameters.distinguished_name).push(DnType::CommonName, common_name);
    // Some client's clock will be behind.
    parameters.not_before = midnight(today.yesterday()?);
    parameters.not_after = midnight(today.checked_add(YEARS.years())?);
    Ok(parameters)
}

/// Its key is never written down, so it cannot be stolen.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn generate() -> Result<Self> {
        // Each authority has its own name, so that an old and a new authority can be trusted side by side.
        let name = format!("qualm authority {:08x}", rand::random::<u32>());
        let mut authority = parameters(&name, Vec::new())?;
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(Self(CertifiedIssuer::self_signed(
            authority,
            KeyPair::generate()?,
        )?))
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// Issues a certificate that is valid for `hosts` and for loopback.
    pub fn issue(&self, hosts: &[String]) -> Result<Issued> {
        let mut names = Vec::from(["localhost", "127.0.0.1", "::1"].map(String::from));
        names.extend_from_slice(hosts);
        names.sort();
        names.dedup();
        let mut server = parameters("qualm server", names)?;
        server.use_authority_key_identifier_extension = true;
        server.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        Ok(Issued {
            certificate: server.signed_by(&key, &self.0)?.pem(),
            authority: self.0.pem(),
            key: key.serialize_pem(),
        })
    }
}
