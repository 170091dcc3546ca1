//! Advice for the operator on a node that cannot be heard as it should be.

use super::Liveness;
use crate::engine::context::Context;
use crate::model::event::State;
use crate::model::id::NodeKind;
use crate::text::rounded_ms;
use crate::time::Span;

impl Liveness {
    pub fn hint(&self, cx: &Context) -> Option<String> {
        let one_way_after = (self.probe_period(cx) * 5).max(Span::from_secs(3));
        let is_target = |peer| {
            (cx.sessions.get(peer)).is_some_and(|session| session.profile.kind == NodeKind::Target)
        };
        if let Some(why) = self
            .misses
            .as_ref()
            .and_then(|misses| misses.unprobed.clone())
        {
            Some(why)
        } else if (self.live_rival()).is_some_and(|rival| self.is_target() || is_target(rival.peer))
        {
            Some("an agent and a target have this name: give the target another".into())
        } else if let Some(hint) = &self.other_version {
            Some(hint.to_string())
        } else if let Some((address, _)) = self.unproven {
            Some(format!(
                "beats arrive from {address} but the challenge goes unanswered: the path may be one-way"
            ))
        } else if let Some(lag) = self.stale_by() {
            let lag = rounded_ms(lag.as_millis_f64());
            Some(format!(
                "its beats are over {lag} old and falling further behind: a queue on the path holds them"
            ))
        } else if self.state == State::Conflict {
            Some("two live agents use this name: give one of them another --name".into())
        } else if self.state.counts() && self.heard.since(self.probing.unanswered) > one_way_after {
            Some("beats arrive but probes go unanswered: the path may be one-way".into())
        } else {
            None
        }
    }
}
