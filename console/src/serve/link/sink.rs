//! What a carrier needs of the hub that it feeds.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::runtime::Handle;

use super::intake::Resend;
use super::query::Remote;
use crate::base::server::Server;

/// Takes the frames of any number of sources.
pub trait Sink: Server {
    /// Adds a source, which stays until its input is dropped. Questions to it go through `remote`.
    fn add_source(&self, name: &str, remote: Arc<dyn Remote>) -> Result<Box<dyn SourceInput>>;

    /// Says that sources will be added as they are discovered, so that the start waits for them.
    fn expect_more_sources(&self);

    /// Carriers run here, on the thread of the sink's own timer, so that one stall delays both.
    fn runtime(&self) -> &Handle;
}

/// Takes one source's frames. No call waits for the network, so async code may make them all.
pub trait SourceInput: Send {
    /// What to ask the publisher for on connecting.
    fn wanted(&self) -> Resend;

    /// Whether the link that is about to be made may leave out minor votes. Call this first.
    fn offer_thinning(&mut self) -> bool;

    /// How often the source says that it is alive.
    fn keep_alive(&self) -> Duration;

    /// Takes one frame. Gives what to ask the publisher for if something before it is missing.
    fn receive(&mut self, frame: &[u8]) -> Result<Option<Resend>>;

    /// Reports that the link broke or could not be made. The next frame in order mends it.
    fn lost(&self, error: &anyhow::Error);
}
