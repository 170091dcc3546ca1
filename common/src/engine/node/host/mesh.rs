//! A host's place in the mesh, in which agents probe one another.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{Beats, MeshMember};
use crate::engine::context::Context;
use crate::engine::faults::Faults;
use crate::engine::results::Results;
use crate::model::event::State;
use crate::model::mesh::MeshVote;
use crate::time::Moment;

impl Beats {
    pub fn mesh(&self) -> Option<&MeshMember> {
        self.mesh
            .as_deref()
            .filter(|_| self.liveness.state() != State::Left)
    }

    /// Takes up what the session of the judged agent now says of the mesh.
    pub fn follow_mesh(&mut self, cx: &Context, out: &mut Results) {
        let Some(session) = self.judged_session(cx) else {
            return;
        };
        let incarnation = session.profile.incarnation;
        let known = self.mesh.take();
        let same = known
            .as_ref()
            .filter(|member| member.incarnation == incarnation);
        // A new session of the same agent has yet to repeat its report.
        self.mesh = session
            .mesh()
            .or(same.map(|member| &member.report))
            .map(|report| {
                Box::new(MeshMember {
                    address: SocketAddr::new(session.address.ip().to_canonical(), report.port),
                    incarnation,
                    report: Arc::clone(report),
                    reported: same
                        .filter(|member| member.report == *report)
                        .map_or(cx.now, |member| member.reported),
                })
            });
        let place = |member: &MeshMember| (member.address, member.incarnation);
        let before = known.as_deref();
        let after = self.mesh.as_deref();
        out.pairs_are_outdated |= before.map(place) != after.map(place);
        if before.map(|member| &member.report) != after.map(|member| &member.report) {
            self.voted = None;
        }
    }

    pub(super) fn mesh_vote(&self, faults: &Faults) -> Option<MeshVote> {
        let member = self.mesh()?;
        let liveness = &self.liveness;
        let is_heard = matches!(liveness.state(), State::Up | State::Conflict);
        // A real fault holds back the host's beats, but not its reports.
        let came_in_silence = member.reported > liveness.heard() + liveness.interval() * 5 / 2;
        Some(MeshVote {
            report: Arc::clone(&member.report),
            is_current: is_heard || (came_in_silence && faults.at_work_since(liveness.heard())),
        })
    }

    /// A peer's report has begun or ceased to say that it hears this node.
    pub fn set_witnessed(&mut self, exist: bool) {
        self.liveness.set_witnessed(exist);
        // The paths learn of a host that has no report of its own from its next vote.
        self.voted = self.voted.filter(|_| self.mesh.is_some());
    }

    pub fn hear_reached(&mut self, cx: &Context, asked: Moment) {
        self.liveness.hear_reached(cx, asked);
    }
}
