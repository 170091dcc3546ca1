//! `qualm init`.

mod folders;
mod git;
mod machines;
mod shell;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use qualm_common::protocol::auth::ClusterKey;
use qualm_common::protocol::wire::DEFAULT_PORT;

use self::machines::MachineFlags;
use self::shell::{quoted, with_port};
use crate::base::draft::Draft;
use crate::base::files;
use crate::base::output::print;
use crate::config::DEFAULT_HTTP_PORT;
use crate::serve::certificate::{self, Authority};
use crate::serve::token;

const CONFIG: &str = include_str!("qualm.toml");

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
    git::ignore_secrets(&args.dir)?;
    // The keys belong together, so none is replaced until all are written.
    let draft =
        |(name, text): &(&str, String)| Draft::private(&args.dir.join(name), args.force, text);
    let drafts: Vec<Draft> = files.iter().map(draft).collect::<Result<_>>()?;
    drafts.into_iter().try_for_each(Draft::finish)?;
    let host = args.hosts.iter().find(|host| !host.starts_with('*'));
    let host = host.map_or("localhost", String::as_str);
    Ok(print(next_steps(&args.dir, host))?)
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
  qualm monitor --config {config}

Derive a key for each node, copy only that key to it, and start its agent:
  qualm key node-1 --key-file {key} -o node-1.key
  qualm-agent --name node-1 --key-file node-1.key --monitor {monitor}

Look, from anywhere that has ca.pem and a token (viewer.token only reads):
  qualm attach {url} --ca-file {authority} --token-file {operator}"
    )
}
