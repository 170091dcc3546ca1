//! Carries the operator's orders to the source, and sums up what came of them.

use qualm_common::model::input::Command;

use super::state::Notice;
use crate::base::command_outcome::{CommandOutcome, give_all};
use crate::base::observer::Observer;

pub fn give(observer: &dyn Observer, commands: &[Command]) -> Notice {
    let user = std::env::var("USER").ok().filter(|user| !user.is_empty());
    let origin = user.map_or("console".to_owned(), |user| {
        format!("{user} at the console")
    });
    sum_up(&give_all(commands, |command| {
        observer.command(command.clone(), &origin)
    }))
}

fn sum_up(outcomes: &[CommandOutcome]) -> Notice {
    let total = outcomes.len();
    let mut refusals = Vec::new();
    let mut doubts = Vec::new();
    for outcome in outcomes {
        match outcome {
            CommandOutcome::Done(_) => {}
            CommandOutcome::Refused(why) => refusals.push(why),
            CommandOutcome::Unconfirmed(why) => doubts.push(why),
        }
    }
    let done = outcomes.first().map_or("", CommandOutcome::words);
    let refused = refusals.len();
    let unconfirmed = doubts.len();
    match (refusals.first(), doubts.first()) {
        (None, None) if total <= 1 => Notice::brief(done),
        (None, None) => Notice::brief(format!("{done}, and the same for {} more", total - 1)),
        (Some(&why), None) if total == 1 => Notice::failure(why),
        (Some(why), None) => Notice::failure(format!("{refused} of {total} refused: {why}")),
        (None, Some(why)) if total == 1 => Notice::failure(format!("unconfirmed: {why}")),
        (None, Some(why)) => {
            Notice::failure(format!("{unconfirmed} of {total} unconfirmed: {why}"))
        }
        (Some(_), Some(why)) => Notice::failure(format!(
            "{refused} of {total} refused, and {unconfirmed} unconfirmed: {why}"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::CommandOutcome::{Done, Refused, Unconfirmed};
    use super::*;

    #[test]
    fn a_refusal_is_not_hidden_by_successes() {
        let notice = sum_up(&[Done("a: crash".into()), Refused("b will not".into())]);
        assert_eq!(notice, Notice::failure("1 of 2 refused: b will not"));
    }

    #[test]
    fn an_order_that_may_have_run_is_not_counted_as_refused() {
        let silent = Unconfirmed("c is silent".into());
        let notice = sum_up(&[Done("a: crash".into()), silent.clone()]);
        assert_eq!(notice, Notice::failure("1 of 2 unconfirmed: c is silent"));
        let notice = sum_up(&[Refused("b will not".into()), silent]);
        assert_eq!(
            notice,
            Notice::failure("1 of 2 refused, and 1 unconfirmed: c is silent")
        );
    }
}
