//! Carries the operator's orders to the source, and sums up what came of them.

use anyhow::Result;
use qualm_common::model::input::Command;

use super::state::Notice;
use crate::base::command_outcome::give_all;
use crate::base::observer::Observer;

pub fn give(observer: &dyn Observer, commands: &[Command]) -> Notice {
    let user = std::env::var("USER").ok().filter(|user| !user.is_empty());
    let origin = user.map_or("console".to_owned(), |user| {
        format!("{user} at the console")
    });
    let outcomes = give_all(commands, |it| observer.command(it.clone(), &origin).into());
    sum_up(outcomes.into_iter().map(Into::into).collect())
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
        let notice = sum_up(vec![
            Ok("a: crash".into()),
            Err(anyhow::anyhow!("b will not")),
        ]);
        assert_eq!(notice, Notice::failure("1 of 2 refused: b will not"));
    }
}
