//! The released build and today's, together as real processes. `.ci/build-release` makes the former.

use std::process::Command;

use Version::{New, Old};
use nix::sys::signal::Signal;

use super::read;
use crate::cluster::tools::{PATIENT, wait_for_event};
use crate::servers::nats::Nats;
use crate::support::{
    Finished, Running, Server, cache, project, qualm, shielded, text, wait_until,
};
use crate::terminal::pty::Pty;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Version {
    Old,
    New,
}

impl Version {
    fn qualm(self, args: &[&str]) -> Command {
        match self {
            Old => released("qualm", args),
            New => qualm(args),
        }
    }

    fn agent(self, args: &[&str]) -> Command {
        match self {
            Old => released("qualm-agent", args),
            New => qualm(&[&["agent"], args].concat()),
        }
    }
}

pub fn released(program: &str, args: &[&str]) -> Command {
    let commit = read(&project("tests/release/commit"));
    let path = cache(&format!("release/{}/bin/{program}", commit.trim()));
    let advice = "is absent: run .ci/build-release";
    assert!(path.is_file(), "{} {advice}", path.display());
    shielded(&path, args)
}

/// Which version plays a role, and the flags that it gets beyond those that every test needs.
#[derive(Clone, Copy)]
struct Role<'a> {
    version: Version,
    flags: &'a [&'a str],
}

const OLD: Role = Role {
    version: Old,
    flags: &[],
};
const NEW: Role = Role {
    version: New,
    flags: &[],
};

#[derive(Clone, Copy)]
struct Roles<'a> {
    agent: Role<'a>,
    monitor: Role<'a>,
    hub: Role<'a>,
    /// This version runs `attach`, `status` and the commands.
    client: Version,
}

#[derive(Clone, Copy, PartialEq)]
enum Carrier {
    Http,
    Nats,
}

struct Cluster {
    agent: Running,
    monitor: Server,
    hub: Server,
    client: Version,
    _bus: Option<Nats>,
    keys: tempfile::TempDir,
}

impl Cluster {
    /// Starts the node `db-1` with a key, its monitor and a hub, and waits until both see it `up`.
    fn start(roles: Roles, carrier: Carrier) -> Self {
        let keys = tempfile::tempdir().unwrap();
        let in_keys = |mut command: Command| {
            command.current_dir(keys.path());
            command
        };
        // Each end holds a key that its own version made.
        let init = roles.monitor.version.qualm(&["init", "."]);
        let derive = ["key", "db-1", "--key-file", "cluster.key", "-o", "db-1.key"];
        for command in [init, roles.agent.version.qualm(&derive)] {
            Finished::of(&mut in_keys(command)).succeeded();
        }

        let bus = (carrier == Carrier::Nats).then(Nats::alone);
        let serve = |role: Role, name: &str, flags: &[&str]| {
            let mut command = in_keys(role.version.qualm(&[name, "--http", "127.0.0.1:0"]));
            command.args(["--operator-token-file", "operator.token"]);
            command.args(bus.iter().flat_map(|bus| ["--bus".to_owned(), bus.url()]));
            Server::start(command.args(flags).args(role.flags))
        };
        let beats = ["--listen", "127.0.0.1:0", "--key-file", "cluster.key"];
        // `lafd` makes the monitor probe a healthy agent.
        let flags = [&beats[..], &PATIENT, &["--detector", "lafd"]].concat();
        let monitor = serve(roles.monitor, "monitor", &flags);
        let mut link = vec!["--token-file", "operator.token"];
        if carrier == Carrier::Http {
            link.extend(["--from", &monitor.url]);
        }
        let hub = serve(roles.hub, "hub", &link);

        let flags = ["--name", "db-1", "--key-file", "db-1.key", "--allow-faults"];
        let mut agent = in_keys(roles.agent.version.agent(&flags));
        agent.args(["--label", "rack=r7", "--monitor", &monitor.udp]);
        let cluster = Self {
            agent: Running::start(agent.args(roles.agent.flags)),
            monitor,
            hub,
            client: roles.client,
            _bus: bus,
            keys,
        };
        cluster.wait_for_state("up");
        cluster
    }

    #[track_caller]
    fn wait_for_state(&self, state: &str) {
        self.monitor.wait_for_state("db-1", state);
        self.hub.wait_for_state("db-1", state);
    }

    fn client(&self, words: &[&str]) -> Command {
        let mut command = self.client.qualm(words);
        let token = self.keys.path().join("operator.token");
        command.args(["--token-file", text(&token)]);
        command
    }

    fn order(&self, server: &Server, words: &[&str]) -> Finished {
        Finished::of(self.client(words).args(["--url", &server.url]))
    }

    fn attach(&self, server: &Server) -> Pty {
        let console = Pty::start(&self.client(&["attach", &server.url]), 120, 40);
        console.wait_for(&["▶ db-1", "● up"]);
        console
    }
}

/// Checks what must work in any mix. A new feature adds a test that switches it on in `roles`.
fn work_together(roles: Roles, carrier: Carrier) {
    let cluster = Cluster::start(roles, carrier);
    let Cluster { monitor, hub, .. } = &cluster;
    for server in [monitor, hub] {
        wait_until("beats, a report and an answered probe", || {
            let node = server.node("db-1");
            node["beats"].as_u64() >= Some(10)
                && node["sched_ms"]["max"].as_f64() > Some(0.0)
                && node["rtt_ms"].is_number()
        });
        let status = cluster.order(server, &["status", "--json"]);
        assert_eq!(
            status.succeeded().json()["nodes"][0]["labels"]["rack"],
            "r7"
        );
    }
    let mut consoles = [monitor, hub].map(|server| cluster.attach(server));
    let all_show = |consoles: &[Pty], state: &str, shown: &str| {
        cluster.wait_for_state(state);
        consoles.iter().for_each(|c| c.wait_for(&["▶ db-1", shown]));
    };

    // A command goes from the client through the hub and the monitor to the agent.
    let crash = ["inject", "db-1", "crash", "--for", "5m"];
    cluster.order(hub, &crash).succeeded();
    all_show(&consoles, "down", "✗ down");
    let began = wait_for_event(hub, "the fault", |e| e["phase"] == "began");
    assert_eq!(began["fault"]["kind"], "crash");
    consoles[1].send("X");
    all_show(&consoles, "up", "● up");
    wait_until("the restart", || hub.count("restarted", "db-1") == 1);

    cluster.agent.signal(Signal::SIGKILL);
    all_show(&consoles, "down", "✗ down");
    for server in [monitor, hub] {
        wait_until("both crashes", || server.count("down", "db-1") == 2);
        assert_eq!(cluster.order(server, &["status"]).code, Some(1));
    }
    assert_eq!(monitor.status()["monitor"]["rejected"], 0);
    assert!(hub.status()["sources"][0]["error"].is_null());
    for console in &mut consoles {
        console.send("q");
        assert_eq!(console.wait_for_exit(), 0);
    }
}

/// The monitor is of one version, and everything that reads it is of the other.
fn under(monitor: Role<'static>, hub: Role<'static>) -> Roles<'static> {
    Roles {
        agent: monitor,
        monitor,
        hub,
        client: hub.version,
    }
}

const WITH_SERVICES: Role = Role {
    version: New,
    flags: &["--service", "good=exec:true", "--service", "bad=exec:false"],
};

#[test]
#[ignore = "needs the released build"]
fn an_agent_with_services_troubles_no_old_monitor() {
    let roles = Roles {
        agent: WITH_SERVICES,
        ..under(OLD, NEW)
    };
    work_together(roles, Carrier::Http);
}

#[test]
#[ignore = "needs the released build and nats-server"]
fn an_old_hub_sees_neither_services_nor_their_groups() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("groups.toml");
    let groups = "groups = [
        { name = 'services', subsets = [{ threshold = 1, members = ['db-1/good', 'service=bad'] }] },
        { name = 'hosts', subsets = [{ threshold = 1, members = 'rack=r7' }] }]";
    std::fs::write(&config, groups).unwrap();
    for (carrier, hub) in [
        (Carrier::Http, OLD),
        (Carrier::Nats, OLD),
        (Carrier::Nats, NEW),
    ] {
        let monitor = Role {
            version: New,
            flags: &["--config", text(&config)],
        };
        let roles = Roles {
            agent: WITH_SERVICES,
            monitor,
            hub,
            client: Old,
        };
        let cluster = Cluster::start(roles, carrier);
        cluster.monitor.wait_for_state("db-1/bad", "down");
        let names = |list: &str| {
            let status = cluster.hub.status();
            let all = status[list].as_array().unwrap().iter();
            Vec::from_iter(all.map(|it| it["name"].as_str().unwrap())).join(" ")
        };
        let expected = match hub.version {
            Old => ["db-1", "hosts"],
            New => ["db-1 db-1/bad db-1/good", "services hosts"],
        };
        wait_until(expected[0], || ["nodes", "groups"].map(names) == expected);
        let console = cluster.attach(&cluster.monitor);
        assert_eq!(cluster.order(&cluster.monitor, &["status"]).code, Some(1));

        cluster.agent.signal(Signal::SIGKILL);
        cluster.wait_for_state("down");
        console.wait_for(&["▶ db-1", "✗ down"]);
        assert!(cluster.hub.status()["sources"][0]["error"].is_null());
    }
}

#[test]
#[ignore = "needs the released build"]
fn an_agent_of_the_mesh_troubles_no_old_monitor_or_hub() {
    let agent = Role {
        version: New,
        flags: &["--mesh-listen", "127.0.0.1:0"],
    };
    for others in [under(OLD, NEW), under(NEW, OLD)] {
        work_together(Roles { agent, ..others }, Carrier::Http);
    }
}

#[test]
#[ignore = "needs the released build"]
fn an_old_agent_beats_to_a_new_monitor() {
    let roles = Roles {
        agent: OLD,
        ..under(NEW, NEW)
    };
    work_together(roles, Carrier::Http);
}

#[test]
#[ignore = "needs the released build"]
fn a_new_agent_beats_to_an_old_monitor() {
    let roles = Roles {
        agent: NEW,
        ..under(OLD, OLD)
    };
    work_together(roles, Carrier::Http);
}

#[test]
#[ignore = "needs the released build"]
fn an_old_hub_and_attach_follow_a_new_monitor_over_http() {
    work_together(under(NEW, OLD), Carrier::Http);
}

#[test]
#[ignore = "needs the released build"]
fn a_new_hub_and_attach_follow_an_old_monitor_over_http() {
    work_together(under(OLD, NEW), Carrier::Http);
}

#[test]
#[ignore = "needs the released build and nats-server"]
fn an_old_hub_follows_a_new_monitor_over_nats() {
    work_together(under(NEW, OLD), Carrier::Nats);
}

#[test]
#[ignore = "needs the released build and nats-server"]
fn a_new_hub_follows_an_old_monitor_over_nats() {
    work_together(under(OLD, NEW), Carrier::Nats);
}

#[test]
#[ignore = "needs the released build"]
fn an_old_attach_follows_a_new_hub() {
    let roles = Roles {
        client: Old,
        ..under(NEW, NEW)
    };
    work_together(roles, Carrier::Http);
}

#[test]
#[ignore = "needs the released build"]
fn a_new_attach_follows_an_old_hub() {
    let roles = Roles {
        client: New,
        ..under(OLD, OLD)
    };
    work_together(roles, Carrier::Http);
}

#[test]
#[ignore = "needs the released build"]
fn an_old_server_or_agent_refuses_a_real_fault_and_an_old_hub_ends_one() {
    let service = crate::support::idle_process();
    let watch = format!("--service=app=pid:{}", service.id());
    let able = Role {
        version: New,
        flags: &["--allow-real-faults=process", &watch],
    };
    let pause = ["inject", "db-1", "pause", "--for", "5m", "--real"];
    for (agent, monitor, hub) in [(OLD, NEW, NEW), (able, OLD, NEW), (able, NEW, OLD)] {
        let roles = Roles {
            agent,
            monitor,
            hub,
            client: New,
        };
        let cluster = Cluster::start(roles, Carrier::Http);
        cluster
            .order(&cluster.hub, &pause)
            .refused(&["refused", "too old"]);
        assert_eq!(cluster.monitor.count("fault", "db-1"), 0);
        if hub.version == Old {
            cluster.monitor.wait_for_real_faults("db-1/app");
            cluster.order(&cluster.monitor, &pause).succeeded();
            cluster.hub.wait_for_state("db-1", "down");
            assert!(crate::support::is_stopped(service.id()));
            cluster.order(&cluster.hub, &["recover"]).succeeded();
            assert!(!crate::support::is_stopped(service.id()));
            cluster.wait_for_state("up");
        }
    }
}
