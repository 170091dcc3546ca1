//! The rule by which votes become one state.

use crate::model::event::State;

/// Whether a monitor in this state can see the node. One that cannot abstains.
pub fn is_opinion(state: State) -> bool {
    !matches!(state, State::Unseen | State::Unknown)
}

/// None when nobody votes.
pub fn tally(votes: impl Iterator<Item = State>) -> Option<State> {
    votes.reduce(|merged, vote| match (merged, vote) {
        (State::Conflict, _) | (_, State::Conflict) => State::Conflict,
        (State::Left, _) | (_, State::Left) => State::Left,
        _ if merged == vote => vote,
        _ => State::Suspect,
    })
}

/// The state that a node would be in if another detector gave the verdict.
pub fn under_detector(verdict: State, suspects: bool) -> State {
    match (verdict, suspects) {
        (State::Up | State::Suspect, true) => State::Down,
        (State::Down, false) => State::Suspect,
        _ => verdict,
    }
}
