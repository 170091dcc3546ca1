//! What the user's input does to the `App`.

mod clock;
mod dialog;
mod input;
mod keys;
mod orders;
mod selection;
