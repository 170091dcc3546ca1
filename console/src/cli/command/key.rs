//! `qualm key`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use qualm_agent::key_file;
use qualm_common::model::id::Name;
use qualm_common::protocol::auth::ClusterKey;

use crate::base::output::{print, remark};
use crate::base::{draft, files};

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("job").required(true))]
pub struct Args {
    /// The name that its agent goes by
    #[arg(group = "job")]
    node: Option<Name>,
    /// The cluster key; of two, the first is used
    #[arg(long, value_name = "FILE", env = "QUALM_KEY_FILE")]
    key_file: PathBuf,
    /// Write the node's key here, readable by you alone, instead of printing it
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["rotate", "retire"])]
    output: Option<PathBuf>,
    /// Replace that file if it exists
    #[arg(long, requires = "output")]
    force: bool,
    /// Begin a rotation: put a new cluster key in the file, before the old
    #[arg(long, group = "job")]
    rotate: bool,
    /// End a rotation: take the old cluster key out of the file
    #[arg(long, group = "job")]
    retire: bool,
}

pub fn run(args: Args) -> Result<()> {
    let (path, shown) = (&args.key_file, args.key_file.display());
    let keys = key_file::read(path, ClusterKey::parse_file)?;
    match (args.node.as_ref(), keys.as_slice()) {
        (Some(node), [newest, ..]) => issue(&args, &newest.node_key(node).to_text())?,
        (None, [old]) if args.rotate => {
            replace(path, &[&ClusterKey::from_bytes(rand::random()), old])?;
            remark(
                "added a new key: copy the file to every monitor and send each SIGHUP, \
                 then give every agent a new node key, then run `qualm key --retire`",
            );
        }
        (None, [new, _]) if args.retire => {
            replace(path, &[new])?;
            remark("removed the old key: copy the file to every monitor and send each SIGHUP");
        }
        _ if args.rotate => {
            bail!("{shown} holds two keys already: end that rotation first, with --retire")
        }
        _ => bail!("{shown} holds only one key, so none can be retired"),
    }
    Ok(())
}

fn issue(args: &Args, key: &str) -> Result<()> {
    let Some(output) = &args.output else {
        return Ok(print(key.trim_end())?);
    };
    draft::protect_inputs("cluster key", [&args.key_file]);
    draft::check_not_input(output)?;
    files::write_private(output, key, args.force)
}

fn replace(path: &Path, keys: &[&ClusterKey]) -> Result<()> {
    let text: String = keys.iter().map(|key| key.to_text()).collect();
    files::write_private(&path.canonicalize()?, &text, true)
}
