//! The flags that allow real faults.

use std::path::PathBuf;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Class {
    /// crash and pause
    Process,
    /// delay, jitter, loss and partition
    Network,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Real faults")]
pub struct RealFlags {
    /// Obey orders that really kill or stop services, or delay and drop packets. It implies
    /// --allow-faults
    #[arg(
        long = "allow-real-faults",
        value_name = "WHICH",
        env = "QUALM_ALLOW_REAL_FAULTS"
    )]
    #[arg(value_delimiter = ',', ignore_case = true)]
    pub allowed: Vec<Class>,
    /// Ports that no fault touches, besides qualm's own. Giving any replaces the default
    #[arg(long = "spare-port", value_name = "PORT", env = "QUALM_SPARE_PORT")]
    #[arg(value_delimiter = ',', default_value = "22")]
    pub spared_ports: Vec<u16>,
    /// The socket of qualm-thaw.socket, which holds paused processes outside the agent's unit
    #[arg(long, value_name = "PATH", env = "QUALM_THAW_SOCKET")]
    pub thaw_socket: Option<PathBuf>,
}
