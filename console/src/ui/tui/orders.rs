//! Carries the operator's orders to the source, and sums up what came of them.

use std::thread;

use anyhow::{Result, anyhow};
use qualm_common::model::input::Command;

use super::state::Notice;
use crate::base::observer::Observer;

/// Each order may wait for its agent, and marked nodes should fail together.
const AT_ONCE: usize = 32;

pub fn give(observer: &dyn Observer, commands: &[Command]) -> Notice {
    let user = std::env::var("USER").ok().filter(|user| !user.is_empty());
    let origin = user.map_or("console".to_owned(), |user| {
        format!("{user} at the console")
    });
    let give_all = |share: &[Command]| -> Vec<Result<String>> {
        let give = |command: &Command| observer.command(command.clone(), &origin);
        share.iter().map(give).collect()
    };
    let results = thread::scope(|scope| {
        let shares = commands.chunks(commands.len().div_ceil(AT_ONCE).max(1));
        let threads: Vec<_> = shares
            .map(|share| scope.spawn(|| give_all(share)))
            .collect();
        let ended = threads.into_iter().map(|thread| thread.join());
        let lost = |_| vec![Err(anyhow!("an order was lost"))];
        ended
            .flat_map(|results| results.unwrap_or_else(lost))
            .collect()
    });
    sum_up(results)
}

fn sum_up(results: Vec<Result<String>>) -> Notice {
    let total = results.len();
    let (done, failed): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_ok);
    let refusals = failed.len();
    let first = failed.into_iter().chain(done).next();
    match (first.unwrap_or(Ok(String::new())), total) {
        (Ok(answer), ..=1) => Notice::brief(answer),
        (Ok(answer), _) => Notice::brief(format!("{answer}, and the same for {} more", total - 1)),
        (Err(error), ..=1) => Notice::failure(format!("{error:#}")),
        (Err(error), _) => Notice::failure(format!("{refusals} of {total} refused: {error:#}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_is_not_hidden_by_successes() {
        let notice = sum_up(vec![Ok("a: crash".into()), Err(anyhow!("b will not"))]);
        assert_eq!(notice, Notice::failure("1 of 2 refused: b will not"));
    }
}
