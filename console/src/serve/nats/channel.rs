//! The subjects on the bus.

use std::fmt::Display;

use crate::config::SubjectPart;

/// Each has a subject of its own, so that NATS's permissions can tell them apart.
#[derive(Clone, Copy)]
pub enum Channel {
    /// Carries a monitor's frames.
    Link,
    /// Carries a hub's request for frames that it has missed.
    Resend,
    /// Carries questions and commands to a monitor.
    Ask,
    Reply,
    /// Carries a client's messages to itself.
    Echo,
}

impl Channel {
    pub fn subject(self, prefix: &SubjectPart, last: impl Display) -> String {
        let channel = match self {
            Self::Link => "link",
            Self::Resend => "resend",
            Self::Ask => "ask",
            Self::Reply => "reply",
            Self::Echo => "echo",
        };
        format!("{prefix}.{channel}.{last}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::BusConfig;

    #[test]
    fn nothing_that_users_write_can_widen_a_subject() {
        for table in ["prefix = 'a.b'", "name = '>'", "name = 'a b'", "name = ''"] {
            assert!(toml::from_str::<BusConfig>(table).is_err(), "{table}");
        }
        let host = SubjectPart::sanitised("db.example *");
        let subject = Channel::Link.subject(&BusConfig::default().prefix, host);
        assert_eq!(subject, "qualm.link.db-example--");
    }
}
