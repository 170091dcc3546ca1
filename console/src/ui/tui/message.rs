//! What the console's loop hears from its other threads.

use anyhow::Result;
use qualm_common::time::Span;

use super::poller::Update;
use super::state::{Input, Notice};
use crate::base::observed::Observed;

pub enum Message {
    Input(Vec<Input>),
    /// The number is that of the poller that sent the update.
    Update(u32, Update),
    Answer(Notice),
    /// The live monitor's recording, and how far before its end to show it.
    Past(Result<(Observed, Span)>),
    HangUp,
    Suspend,
    Repaint,
    Quit,
}
