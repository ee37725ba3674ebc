//! The ways in which a socket ends: either side closes it, or its session leaves.

use std::time::Duration;

use bytes::Bytes;

use super::drain::{Drain, Progress, Queue};
use super::{
    Action, CLOSING, Client, Comparison, Departure, Effect, Pending, Server, Socket, Stage, Timers,
};
use crate::relay::{Fault, Side};

/// Once the session has left, for the store to cover what its client is still owed.
const STORE_PATIENCE: Duration = Duration::from_secs(10);

impl Socket {
    pub(super) fn on_client_fault(&mut self, fault: Fault) {
        if fault == Fault::Overloaded {
            // What waited for it has been dropped, so it is not to hear what comes after that.
            self.close_client(fault.close(Side::Client));
        } else if fault != Fault::Broken && matches!(self.client, Client::Open) {
            self.client = Client::Faulty(fault);
        } else {
            self.close_client(self.reconnect("the connection has failed"));
        }
    }

    pub(super) fn on_never_stored(&mut self) {
        self.close_client(self.reconnect("the session is not here"));
        if self.server == Server::Open && !self.has_departed() {
            self.speech.pending = Some(Pending::Close(Fault::Broken.close(Side::Server)));
        }
    }

    pub(super) fn drop_slow_client(&mut self) {
        self.close_client(Fault::Overloaded.close(Side::Client));
        if !self.has_departed() {
            self.close_server(Some(Fault::Overloaded.close(Side::Server)));
        }
    }

    pub(super) fn on_close_report(&mut self, code: u16, reason: &str) {
        if matches!(self.client, Client::Open) && !self.has_departed() {
            self.client = Client::Ending(Side::Client.close(code, reason));
            if self.server == Server::Open {
                self.begin_closing_server(Side::Server.close(code, reason));
            }
        }
    }

    pub(super) fn begin_closing_server(&mut self, frame: Bytes) {
        self.speech.pending = None;
        self.server = Server::Closing { until: self.conditions.now + CLOSING };
        self.actions.push_back(Action::ToServer(frame));
    }

    /// The server has sent the close frame `last`, which needs `answer`, or else has just gone.
    pub(super) fn on_server_end(&mut self, last: Option<Bytes>, answer: Option<Bytes>) {
        let is_finished = matches!(self.stage, Stage::Draining(Departure::Finished, _));
        // A server that has gone after its session did has taken nothing from the client.
        let is_news = !is_finished && (last.is_some() || !self.has_departed());
        if is_news {
            // How a socket ends can be an answer too, so it waits for what a message would.
            self.take_output(Effect::Read, Bytes::new());
            if matches!(self.client, Client::Open) {
                let lost = || self.reconnect("the connection to the server was lost");
                self.client = Client::Ending(last.unwrap_or_else(lost));
            }
        }
        self.close_server(answer);
        if let Stage::Draining(_, drain) = &self.stage {
            self.advance_drain(&drain.cut_short());
        }
    }

    /// `frame` is sent unless the server has had a close frame already.
    fn close_server(&mut self, frame: Option<Bytes>) {
        let frame = match std::mem::replace(&mut self.server, Server::Closed) {
            Server::Open => frame,
            Server::Closing { .. } => None,
            Server::Closed => return,
        };
        self.speech.pending = None;
        self.speech.quiet_at = None;
        if self.speech.has_sent_messages && !self.has_departed() {
            self.actions.extend([Action::CountInDoubt, Action::Touch(Effect::Change)]);
        }
        self.actions.push_back(Action::CloseServer(frame));
        self.pass_barrier();
    }

    pub(super) fn on_departure(&mut self, departure: Departure) {
        if self.has_departed() {
            return;
        }
        let now = self.conditions.now;
        self.speech.pending = None;
        if self.speech.quiet_at.take().is_some() {
            self.actions.push_back(Action::Touch(Effect::Change));
        }
        if !matches!(self.client, Client::Closed) {
            self.give_up_at = Some(now + STORE_PATIENCE);
        }
        if matches!(self.stage, Stage::Pinged { .. }) {
            self.actions.push_back(Action::BarrierPassed);
        }
        let queue = match (&departure, &self.stage) {
            (Departure::Finished, _) => {
                self.reopen();
                Queue::Ignored
            }
            (Departure::Moved { .. }, Stage::Taken) => self.sign_of_queue(),
            // No state was taken with this socket's count, so the socket cannot go on elsewhere.
            (Departure::Moved { .. } | Departure::Dropped, _) => {
                self.discard_late_output();
                self.speech.receipts = None;
                return self.end_drain(departure);
            }
        };
        if self.server != Server::Open {
            self.speech.receipts = None;
            return self.end_drain(departure);
        }
        let (drain, progress) = Drain::begin(now, queue, self.pings.are_answered());
        self.stage = Stage::Draining(departure, drain);
        self.advance_drain(&progress);
    }

    fn sign_of_queue(&self) -> Queue {
        if self.speech.receipts.is_none() || !matches!(self.client, Client::Open) {
            Queue::Ignored
        } else if self.pace.lags() {
            Queue::Lag
        } else if self.output.has_late() {
            Queue::LateOutput
        } else {
            Queue::NoSign
        }
    }

    pub(super) fn advance_drain(&mut self, progress: &Progress) {
        let Stage::Draining(departure, _) = &self.stage else { return };
        match progress {
            Progress::Waiting => {}
            Progress::Ping => self.actions.push_back(Action::ToServer(self.pings.next())),
            Progress::Complete => self.end_drain(departure.clone()),
            Progress::Incomplete => {
                self.speech.receipts = None;
                self.end_drain(departure.clone());
            }
        }
    }

    /// No silence will come, and none is needed unless the client has fallen behind as well.
    pub(super) fn on_timers_run(&mut self) {
        if matches!(self.stage, Stage::Draining(..)) && !self.pace.lags() {
            self.timers = Timers::Running;
            self.advance_drain(&Progress::Complete);
        }
    }

    fn end_drain(&mut self, departure: Departure) {
        let has_late_output = self.output.has_late();
        self.actions.push_back(Action::Drained { has_late_output });
        if !has_late_output {
            self.choose_last_frame(&departure);
        }
        self.stage = Stage::Drained(departure);
    }

    pub(super) fn on_all_drained(&mut self, comparison: Comparison) {
        let Stage::Drained(departure) = &self.stage else { return };
        let departure = departure.clone();
        self.stage = Stage::Left;
        if comparison == Comparison::Same {
            // The state that was saved for the move covers this, but it may not overtake.
            for (_, frames) in self.output.take_late() {
                if self.output.has_unsaved() {
                    self.output.hold_behind_others(frames);
                } else {
                    self.send(frames);
                }
            }
        } else if self.output.has_late() {
            // What a timer did is done again by the next server. What waited in a queue is not.
            let may_be_queued = self.output.has_late_messages() && self.timers != Timers::Running;
            if may_be_queued || comparison == Comparison::Unknown || self.pace.lags() {
                self.speech.receipts = None;
            }
            self.discard_late_output();
        }
        self.choose_last_frame(&departure);
        self.close_server(Some(Side::Server.close(1001, "the session has left")));
    }

    fn discard_late_output(&mut self) {
        if !self.output.take_late().is_empty() && matches!(self.client, Client::Ending(_)) {
            // The server's close frame came after that output, so it is as little to be believed.
            self.client = Client::Ending(self.reconnect("the session is not here"));
        }
    }

    fn choose_last_frame(&mut self, departure: &Departure) {
        if !matches!(self.client, Client::Open) {
            return;
        }
        self.client = match (departure, &self.speech.receipts) {
            (Departure::Finished, _) => {
                self.actions.push_back(Action::AwaitRemoval);
                Client::AwaitingRemoval
            }
            (Departure::Moved { address }, Some(receipts)) => {
                let (code, reason) = receipts.farewell(Some(address));
                Client::Ending(Side::Client.close(code, &reason))
            }
            (Departure::Moved { address }, None) => {
                Client::Ending(self.reconnect(&format!("the session is now at {address}")))
            }
            (Departure::Dropped, _) => Client::Ending(self.reconnect("the session is not here")),
        };
    }

    pub(super) fn on_removed(&mut self) {
        if matches!(self.client, Client::AwaitingRemoval) {
            self.client = Client::Ending(Side::Client.close(1000, "the session has ended"));
        }
    }

    pub(super) fn end_client_if_due(&mut self) {
        let has_server_finished =
            self.server == Server::Closed || matches!(self.stage, Stage::Drained(_) | Stage::Left);
        if !has_server_finished || self.output.has_unsaved() || self.output.has_late() {
            return;
        }
        match &self.client {
            Client::Ending(last) => self.close_client(last.clone()),
            Client::Faulty(fault) => self.close_client(fault.close(Side::Client)),
            Client::Open | Client::AwaitingRemoval | Client::Closed => {}
        }
    }

    /// Closes the client now, whatever it has yet to hear.
    pub(super) fn close_client(&mut self, last: Bytes) {
        if matches!(std::mem::replace(&mut self.client, Client::Closed), Client::Closed) {
            return;
        }
        self.output.clear();
        self.give_up_at = None;
        if std::mem::take(&mut self.is_awaited) {
            self.actions.push_back(Action::Joined);
        }
        self.actions.push_back(Action::CloseClient(last));
    }

    /// The frame that asks the client to connect again.
    pub(super) fn reconnect(&self, reason: &str) -> Bytes {
        Side::Client.close(self.close_code, reason)
    }
}
