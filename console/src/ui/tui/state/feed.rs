//! The events as the console lists them.

use std::collections::HashMap;

use qualm_common::model::change::FaultChange;
use qualm_common::model::event::{Event, Phase};

/// Drops each order for a fault that its agent has answered, so that the fault is listed once.
/// The answer keeps the order's origin. The oldest event is first.
pub fn without_answered_orders(events: Vec<Event>) -> Vec<Event> {
    let mut listed: Vec<Option<Event>> = Vec::with_capacity(events.len());
    let mut unanswered = HashMap::new();
    for mut event in events {
        if let Some(FaultChange {
            fault: Some(fault),
            phase,
            ..
        }) = event.fault_change()
        {
            let key = (event.node().cloned(), fault.kind.name());
            match phase {
                Some(Phase::Ordered) => {
                    unanswered.insert(key, listed.len());
                }
                Some(Phase::Began | Phase::Refused) => {
                    let order = unanswered.remove(&key).and_then(|at| listed[at].take());
                    event.origin = event.origin.or(order.and_then(|order| order.origin));
                }
                _ => {}
            }
        }
        listed.push(Some(event));
    }
    listed.into_iter().flatten().collect()
}
