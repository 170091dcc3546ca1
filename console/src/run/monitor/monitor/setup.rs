//! Turns a config into a running monitor, at the start and on each reload.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread;

use anyhow::{Context, Result, ensure};
use qualm_agent::sys::{self, BatchSocket, Clock};
use qualm_common::engine::Engine;
use qualm_common::model::id::MonitorId;
use qualm_common::model::input::Input;
use qualm_common::model::settings::Settings;
use qualm_common::protocol::auth::ClusterKey;
use qualm_common::protocol::gateway::Gateway;
use qualm_common::protocol::wire::DEFAULT_PORT;
use qualm_common::time::Moment;

use super::{Loader, Monitor, lock};
use crate::base::clock::wall_clock;
use crate::base::health::Health;
use crate::config::Config;
use crate::recording::{Recorder, Target};
use crate::run::monitor::driver::{Driver, Errand};
use crate::run::monitor::keys::keys_for;
use crate::run::monitor::pipeline::Pipeline;
use crate::run::monitor::state::StateDir;
use crate::run::services::Services;

const QUEUED_ERRANDS: usize = 1_024;
/// Above the agent's, as in Gillen's design, and below the kernel's own threads.
const PRIORITY: i32 = 40;

/// What is open and checked, and waits for the engine's thread.
pub struct Ready {
    socket: (BatchSocket, Clock),
    keys: Vec<ClusterKey>,
    state: Option<StateDir>,
    errands: Receiver<Errand>,
}

fn open_forward(config: &Config) -> Result<Option<(UdpSocket, SocketAddr)>> {
    let open = |to: SocketAddr| {
        let any = if to.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
        socket.set_nonblocking(true).map(|()| (socket, to))
    };
    config
        .forward
        .map(open)
        .transpose()
        .context("cannot open a socket for --forward")
}

fn raise_priority(health: &Health) {
    if let Err(error) = sys::use_realtime_priority(PRIORITY) {
        let warning = format!(
            "real-time priority is not permitted ({error}): it needs CAP_SYS_NICE or an \
             RLIMIT_RTPRIO of {PRIORITY}, so the engine runs at normal priority"
        );
        health.warn("priority", warning);
    }
}

impl Monitor {
    pub fn prepare(config: &Config, loader: Option<Loader>) -> Result<(Arc<Self>, Ready)> {
        let listen = config
            .listen
            .unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into());
        let keys = keys_for(listen, config)?;
        let health = Arc::new(Health::default());
        let clock = Clock::start();
        let socket = BatchSocket::bind(listen, clock).with_context(|| {
            format!("cannot listen for beats on {listen} (choose another address with --listen)")
        })?;
        let state = config
            .state_dir
            .as_deref()
            .map(|dir| StateDir::open(dir, &health))
            .transpose()?;
        let (sender, errands) = mpsc::sync_channel(QUEUED_ERRANDS);
        let monitor = Self {
            id: state
                .as_ref()
                .map_or_else(|| MonitorId(rand::random()), StateDir::monitor),
            address: socket.address(),
            started_with: config.clone(),
            errands: sender,
            journal: Arc::default(),
            health,
            brief: Mutex::default(),
            full: Mutex::default(),
            loader,
            services: OnceLock::new(),
            thread: Mutex::default(),
        };
        Ok((
            Arc::new(monitor),
            Ready {
                socket: (socket, clock),
                keys,
                state,
                errands,
            },
        ))
    }

    pub fn launch(
        &self,
        ready: Ready,
        config: &Config,
        target: Target,
        services: Weak<Services>,
    ) -> Result<()> {
        let Ready {
            socket,
            keys,
            state,
            errands,
        } = ready;
        self.services.get_or_init(|| services);
        let (settings, health) = (self.settings_from(config), self.health.clone());
        let forward = open_forward(config)?;
        let started = wall_clock().carried(socket.1.now(), Moment::ZERO);
        let recorder = Recorder::start(
            target,
            config.recording.budget.0,
            &settings,
            started,
            health.clone(),
        )?;
        let gateway = Gateway::new(self.id, keys, settings.max_nodes, rand::random());
        let mut pipeline = Pipeline::new(Engine::new(settings), gateway, recorder, health.clone());
        pipeline.forward_to(forward);
        let (roster, saver) = state
            .map(|state| state.start_saving(&health))
            .transpose()?
            .unzip();
        let mut driver = Driver::new(
            pipeline,
            socket,
            saver,
            self.journal.clone(),
            health.clone(),
        );
        if let Some(roster) = roster {
            driver.pipeline.apply(&Input::Restore(Box::new(roster)));
        }
        let realtime = config.realtime;
        let engine = thread::Builder::new().name("engine".into()).spawn(move || {
            if realtime {
                raise_priority(&health);
            }
            driver.run(&errands);
        });
        *lock(&self.thread) = Some(engine.context("cannot start the engine's thread")?);
        Ok(())
    }

    fn settings_from(&self, config: &Config) -> Settings {
        Settings {
            monitor: self.id,
            ..config.settings.clone()
        }
    }

    pub(super) fn load_again(&self) -> Result<String> {
        let config = self
            .loader
            .as_ref()
            .context("there is no config to reload")?()?;
        let fixed = |c: &Config| {
            (
                c.listen,
                c.state_dir.clone(),
                c.realtime,
                c.recording.clone(),
            )
        };
        ensure!(
            fixed(&config) == fixed(&self.started_with),
            "listen, state_dir, realtime and [recording] change only with a restart"
        );
        let (keys, forward) = (keys_for(self.address, &config)?, open_forward(&config)?);
        if let Some(services) = self.services.get().and_then(Weak::upgrade) {
            services.reload(&config)?;
        }
        let settings = Box::new(self.settings_from(&config));
        self.ask(move |Driver { pipeline, .. }| {
            pipeline.gateway.set_keys(keys);
            pipeline.gateway.set_max_nodes(settings.max_nodes);
            pipeline.forward_to(forward);
            pipeline.apply(&Input::Reload(settings));
        })?;
        Ok("the config is reloaded".into())
    }
}
