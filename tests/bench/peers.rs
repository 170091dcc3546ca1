//! Serf, the peer that qualm is measured against, and keys for runs with authentication on.

use std::net::TcpListener;
use std::process::Command;

use qualm_common::protocol::auth::ClusterKey;
use tempfile::TempDir;

use crate::support::{Running, text, wait_until};

pub fn has_serf() -> bool {
    let found = Command::new("serf").arg("version").output().is_ok();
    if !found {
        println!(
            "Serf is not installed (Debian: `apt-get install serf`), so its rows are missing.\n"
        );
    }
    found
}

fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string()
}

/// Agents on its default LAN profile, which have all met.
pub fn serf_cluster(size: usize) -> Vec<Running> {
    let first = free_address();
    let start = |index: usize| {
        let bind = if index == 0 {
            first.clone()
        } else {
            free_address()
        };
        let mut command = Command::new("serf");
        command.args(["agent", "-node", &format!("n{index}"), "-bind", &bind]);
        command.args([
            "-rpc-addr",
            &free_address(),
            "-retry-join",
            &first,
            "-retry-interval",
            "1s",
        ]);
        Running::start(&mut command)
    };
    let agents: Vec<_> = (0..size).map(start).collect();
    wait_until("Serf's agents to meet", || {
        let joins = |agent: &Running| {
            agent
                .timed_lines()
                .iter()
                .filter(|l| l.1.contains("EventMemberJoin"))
                .count()
        };
        agents.iter().all(|agent| joins(agent) >= size)
    });
    agents
}

pub struct Keys {
    folder: TempDir,
    cluster: ClusterKey,
}

impl Keys {
    pub fn new() -> Self {
        Self {
            folder: tempfile::tempdir().unwrap(),
            cluster: ClusterKey::from_bytes(rand::random()),
        }
    }

    fn write(&self, name: &str, key: &str) -> String {
        let path = self.folder.path().join(name);
        std::fs::write(&path, key).unwrap();
        text(&path).to_owned()
    }

    pub fn cluster_file(&self) -> String {
        self.write("cluster.key", &self.cluster.to_text())
    }

    pub fn node_file(&self, node: &str) -> String {
        self.write(
            node,
            &self.cluster.node_key(&node.parse().unwrap()).to_text(),
        )
    }
}
