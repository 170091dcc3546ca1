//! When the swarm crashes which of its senders.

use anyhow::{Context, Result, ensure};
use qualm_common::protocol::sender::Config;
use qualm_common::time::{Moment, Span};
use rand::SeedableRng;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

/// A crashed sender falls silent unannounced. Each crash and restart is printed as a JSON line.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Crashes")]
pub struct CrashPlan {
    /// Crash this sender this long after the start, as in swarm-7@10s; repeat it for more
    #[arg(long, value_name = "NAME@D")]
    crash: Vec<String>,
    /// Crash random senders this often
    #[arg(long, value_name = "D")]
    crash_every: Option<Span>,
    /// How many at once; a list such as 1,1,100 is taken in turn
    #[arg(
        long,
        value_name = "N",
        default_value = "1",
        value_delimiter = ',',
        requires = "crash_every"
    )]
    crash_count: Vec<usize>,
    /// When random crashes begin [default: one period in]
    #[arg(long, value_name = "D", requires = "crash_every")]
    crash_after: Option<Span>,
    /// Restart a crashed sender after this long [default: never]
    #[arg(long, value_name = "D")]
    crash_for: Option<Span>,
    /// Chooses the random senders
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

pub struct Crashes {
    pub length: Span,
    /// Latest first.
    chosen: Vec<(Moment, usize)>,
    next_random: Moment,
    period: Span,
    counts: std::iter::Cycle<std::vec::IntoIter<usize>>,
    random: ChaCha8Rng,
}

impl CrashPlan {
    pub fn schedule(&self, senders: &[Config]) -> Result<Crashes> {
        let choose = |text: &String| {
            let (name, at) = text
                .rsplit_once('@')
                .context("expected NAME@D, as in swarm-7@10s")?;
            let index = senders.iter().position(|sender| *sender.name == *name);
            Ok((
                Moment::ZERO + at.parse()?,
                index.context("the swarm has no such sender")?,
            ))
        };
        let explained =
            |text| choose(text).map_err(|e: anyhow::Error| e.context(format!("--crash {text}")));
        let mut chosen = self
            .crash
            .iter()
            .map(explained)
            .collect::<Result<Vec<_>>>()?;
        chosen.sort_by(|a, b| b.cmp(a));
        let period = self.crash_every.unwrap_or(Span::MAX);
        ensure!(
            period >= Span::from_millis(1),
            "--crash-every must be at least 1ms"
        );
        Ok(Crashes {
            length: self.crash_for.unwrap_or(Span::MAX),
            chosen,
            next_random: Moment::ZERO + self.crash_after.unwrap_or(period),
            period,
            counts: self.crash_count.clone().into_iter().cycle(),
            random: ChaCha8Rng::seed_from_u64(self.seed),
        })
    }
}

impl Crashes {
    pub fn next_due(&self) -> Moment {
        self.chosen
            .last()
            .map_or(Moment::NEVER, |&(at, _)| at)
            .min(self.next_random)
    }

    /// Random victims come from `settled`, the senders that monitors have had time to see alive.
    pub fn due(&mut self, now: Moment, settled: impl Iterator<Item = usize>) -> Vec<usize> {
        let mut victims = Vec::new();
        if self.next_random <= now {
            self.next_random = (self.next_random + self.period).max(now);
            let count = self
                .counts
                .next()
                .unwrap_or(1)
                .min(settled.size_hint().1.unwrap_or(0));
            victims = settled.choose_multiple(&mut self.random, count);
        }
        while let Some((_, index)) = self.chosen.pop_if(|&mut (at, _)| at <= now) {
            victims.push(index);
        }
        victims
    }
}
