//! Where the agent's log lines go.

use std::sync::Arc;

use qualm_common::secrets::redact;
use qualm_common::text::printable;

#[derive(Clone)]
pub struct Log(pub Arc<dyn Fn(&str) + Send + Sync>);

impl Log {
    pub fn none() -> Self {
        Self(Arc::new(|_| {}))
    }

    pub fn write(&self, message: impl std::fmt::Display) {
        self.0(&printable(&redact(&message.to_string())));
    }
}

impl std::fmt::Debug for Log {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Log")
    }
}
