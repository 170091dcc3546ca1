//! `qualm init`.

mod folders;
mod machines;
mod shell;

use std::fs::OpenOptions;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use qualm_common::protocol::auth::ClusterKey;
use qualm_common::protocol::wire::DEFAULT_PORT;

use self::machines::MachineFlags;
use self::shell::{quoted, with_port};
use crate::base::files;
use crate::base::output::print;
use crate::config::DEFAULT_HTTP_PORT;
use crate::serve::certificate::{self, Authority};
use crate::serve::token;

const CONFIG: &str = include_str!("qualm.toml");
const SECRETS: &str = "# qualm's secrets.\n*.key\n*.token\n";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder to write into; it is made if need be
    dir: PathBuf,
    /// A name or address of a monitor or hub, or a wildcard such as *.example.com, for the
    /// certificate; repeat it for more [default: this host's name]
    #[arg(long = "host", value_name = "NAME", value_parser = certificate::parse_host)]
    hosts: Vec<String>,
    /// Replace the files that are there, so that every key derived from them stops working
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    machines: MachineFlags,
}

pub fn run(mut args: Args) -> Result<()> {
    if args.machines.names_any() {
        return folders::write(&args.dir, &args.machines, &args.hosts, args.force);
    }
    if args.hosts.is_empty() {
        let own = nix::unistd::gethostname()?;
        (args.hosts).extend(certificate::parse_host(&own.to_string_lossy()));
    }
    let issued = Authority::generate()?.issue(&args.hosts)?;
    let cluster_key = ClusterKey::from_bytes(rand::random());
    let files = [
        ("qualm.toml", CONFIG.to_owned()),
        ("cluster.key", cluster_key.to_text()),
        ("operator.token", token::generate() + "\n"),
        ("viewer.token", token::generate() + "\n"),
        ("ca.pem", issued.authority),
        ("server.pem", issued.certificate),
        ("server.key", issued.key),
    ];
    let mut paths = files.iter().map(|(name, _)| args.dir.join(name));
    if let Some(taken) = paths.find(|path| !args.force && path.symlink_metadata().is_ok()) {
        bail!(
            "{} already exists: choose another folder, or pass --force to replace its keys",
            taken.display()
        );
    }
    files::create_folder(&args.dir)?;
    keep_out_of_git(&args.dir)?;
    for (name, text) in &files {
        files::write_private(&args.dir.join(name), text, args.force)?;
    }
    let host = args.hosts.iter().find(|host| !host.starts_with('*'));
    let host = host.map_or("localhost", String::as_str);
    Ok(print(next_steps(&args.dir, host))?)
}

/// The folder may be a project's own, so this adds to what is there and names only secrets.
fn keep_out_of_git(dir: &Path) -> Result<()> {
    let path = dir.join(".gitignore");
    let add = || {
        let mut options = OpenOptions::new();
        let mut file = options
            .read(true)
            .append(true)
            .create(true)
            .mode(0o600)
            .open(&path)?;
        let mut present = Vec::new();
        file.read_to_end(&mut present)?;
        match String::from_utf8_lossy(&present).contains(SECRETS) {
            true => Ok(()),
            false => write!(file, "\n{SECRETS}"),
        }
    };
    add().with_context(|| format!("cannot write {}", path.display()))
}

fn next_steps(dir: &Path, host: &str) -> String {
    let file = |name: &str| quoted(&dir.join(name).to_string_lossy());
    let [config, key, operator, authority] =
        ["qualm.toml", "cluster.key", "operator.token", "ca.pem"].map(file);
    let monitor = quoted(&with_port(host, DEFAULT_PORT));
    let url = quoted(&format!("https://{}", with_port(host, DEFAULT_HTTP_PORT)));
    let dir = quoted(&dir.to_string_lossy());
    format!(
        "Wrote a config, keys, tokens and a certificate to {dir}, readable by you alone.

Copy the folder to each monitor, and start it:
  qualm monitor --config {config} --state-dir qualm-state

Derive a key for each node, copy only that key to it, and start its agent:
  qualm key node-1 --key-file {key} -o node-1.key
  qualm-agent --name node-1 --key-file node-1.key --monitor {monitor}

Look, from anywhere that has ca.pem and a token (viewer.token only reads):
  qualm attach {url} --ca-file {authority} --token-file {operator}"
    )
}
