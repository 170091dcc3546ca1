//! One file for each subcommand: its flags, and what it does with them.

pub mod agent;
pub mod attach;
pub mod check;
pub mod completions;
pub mod demo;
pub mod eval;
pub mod export;
pub mod forget;
pub mod hub;
pub mod init;
pub mod inject;
pub mod key;
pub mod maintain;
pub mod man;
pub mod monitor;
pub mod papers;
pub mod recover;
pub mod replay;
pub mod reset;
pub mod run;
pub mod status;
pub mod swarm;
pub mod tune;
pub mod watch;
pub mod why;
