//! What the agent does with a monitor's datagrams.

use super::link::{Link, Session};
use super::{Note, Sender, Sink};
use crate::model::fault::{Order, OrderId};
use crate::model::id::MonitorId;
use crate::protocol::auth::Arrival;
use crate::protocol::wire::{Ack, Body, Frame, Kind, PUBLIC_KEY};
use crate::time::Moment;

impl Sender {
    /// The session says which monitor sent it, so a reply may come from any of its addresses.
    /// Whatever is not genuine is ignored, and never answered.
    pub fn receive(&mut self, now: Moment, datagram: &[u8], sink: &mut impl Sink) {
        let Ok(frame) = Frame::read(datagram) else {
            return;
        };
        if self.leaving || frame.kind.is_from_agent() {
            return;
        }
        let id = frame.header.session;
        let shaking = |link: &Link| link.handshake.as_ref().is_some_and(|h| h.session == id);
        let open = |link: &Link| (link.session.as_ref()).is_some_and(|s| s.channel.session() == id);
        let Some(index) = self.links.iter().position(|l| open(l) || shaking(l)) else {
            return;
        };
        match frame.kind {
            Kind::Refusal => self.take_refusal(index, &frame, sink),
            _ if open(&self.links[index]) => self.take_in_session(now, index, &frame, sink),
            Kind::Challenge => self.take_challenge(now, index, &frame),
            _ => self.take_first_ack(now, index, &frame, sink),
        }
        if !self.faults.is_frozen() {
            self.do_chores(now, sink);
        }
    }

    fn take_refusal(&mut self, index: usize, frame: &Frame<'_>, sink: &mut impl Sink) {
        if let Ok(Body::Refusal(refusal)) = frame.body()
            && frame.header.sender == self.identity.profile.incarnation.0
            && frame.is_tagged_by(&PUBLIC_KEY)
        {
            self.links[index].refused(refusal, frame.header.session, sink);
        }
    }

    fn take_challenge(&mut self, now: Moment, index: usize, frame: &Frame<'_>) {
        let link = &mut self.links[index];
        let handshake = link.handshake.as_mut();
        if handshake.is_some_and(|h| h.take_challenge(now, frame, &self.identity)) {
            link.monitor = Some(MonitorId(frame.header.sender));
            if self.is_second_address(index) {
                self.links[index].close();
            }
        }
    }

    fn take_first_ack(
        &mut self,
        now: Moment,
        index: usize,
        frame: &Frame<'_>,
        sink: &mut impl Sink,
    ) {
        let link = &mut self.links[index];
        let Ok(Body::Ack(ack)) = frame.body() else {
            return;
        };
        let Some((channel, round_trip)) =
            (link.handshake.as_mut()).and_then(|h| h.take_ack(now, frame))
        else {
            return;
        };
        if !link.is_open() {
            link.stream.resume(self.schedule);
        }
        link.handshake = None;
        link.session = Some(Session {
            channel,
            round_trip,
            ack,
            disowned: false,
            outdated: false,
        });
        link.hear(now, sink);
        self.take_over(index);
        self.take_ack(index, ack);
        self.greet(now, index, sink);
    }

    /// The monitor may have been reached at another address before, and expects the counter to go on.
    fn take_over(&mut self, index: usize) {
        for other in 0..self.links.len() {
            if let Ok([link, other]) = self.links.get_disjoint_mut([index, other])
                && other.monitor == link.monitor
            {
                other.close();
                if other.stream.is_ahead_of(&link.stream) {
                    link.stream = other.stream.clone();
                    link.stream.resume(self.schedule);
                }
            }
        }
    }

    fn greet(&mut self, now: Moment, index: usize, sink: &mut impl Sink) {
        let link = &mut self.links[index];
        for notice in self.faults.standing_notices(now) {
            link.send(now, &Body::Notice(notice), sink);
        }
        if !self.faults.is_frozen() {
            let beat = link.stream.greeting(now, self.identity.born);
            self.send_through_faults(now, index, Body::Beat(beat), sink);
        }
        self.flush_backlog(now, sink);
    }

    fn take_in_session(
        &mut self,
        now: Moment,
        index: usize,
        frame: &Frame<'_>,
        sink: &mut impl Sink,
    ) {
        let link = &mut self.links[index];
        let Some(session) = &mut link.session else {
            return;
        };
        let Some(arrival) = session.channel.admit(frame).filter(|a| a.is_fresh()) else {
            return;
        };
        let body = frame.body();
        if let Ok(Body::Order(id, order, signature)) = body
            && !(session.channel).has_authority(frame.header.counter, id, order, signature)
        {
            return;
        }
        link.hear(now, sink);
        match body {
            Ok(Body::Ack(ack)) if arrival == Arrival::Newest => self.take_ack(index, ack),
            Ok(Body::Probe(probe)) if !self.faults.is_frozen() => {
                self.send_through_faults(now, index, Body::Answer(probe), sink);
            }
            Ok(Body::Order(id, order, _)) => self.take_order(now, index, id, order, sink),
            _ => {}
        }
        self.flush_backlog(now, sink);
    }

    fn take_ack(&mut self, index: usize, ack: Ack) {
        let link = &mut self.links[index];
        link.stream.set_pace(ack.pace);
        if let Some(session) = &mut link.session {
            session.ack = ack;
        }
    }

    fn take_order(
        &mut self,
        now: Moment,
        index: usize,
        id: OrderId,
        order: Order,
        sink: &mut impl Sink,
    ) {
        let monitor = self.links[index].address;
        if self.identity.profile.allows_faults {
            sink.note(Note::Obeyed(monitor, order));
            self.obey(now, id, order, sink);
        } else {
            sink.note(Note::Declined(monitor));
            self.faults.decline(now, id, order);
            self.serve_faults(now, sink);
        }
    }
}
