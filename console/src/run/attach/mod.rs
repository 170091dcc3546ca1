//! What `qualm attach` shows: the picture of one server, or a merge of several.

mod download;
mod merged;
mod one_server;
mod roster;

pub use download::Download;
pub use merged::MergedServers;
pub use one_server::OneServer;
