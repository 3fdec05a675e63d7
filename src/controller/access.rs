//! What a controller does when the server refuses it a subject.
//!
//! One that has never had the permission is set up wrongly, and ends at once. One that has lost it may hold messages
//! or be a standby, and the permission may come back, so it waits.

use std::time::{Duration, Instant};

use super::Link;
use crate::{Event, Operation, PermissionDenied, Stuck, protocol::Output};

/// A controller that has something to send or to hear is refused more often than this.
const STUCK_FOR: Duration = Duration::from_secs(2);
/// An idle one is refused with each heartbeat, which is not news.
const NEWS_AFTER: Duration = Duration::from_secs(15);

/// A wrong set-up has its subscriptions refused well within this time of connecting.
const TRIAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Access {
    connected_at: Option<Instant>,
    last_denial: Option<Box<(PermissionDenied, Instant)>>,
}

impl Access {
    /// Call it in every step. An error is to end the controller.
    pub(crate) fn check(
        &mut self,
        now: Instant,
        link: &Link,
        out: &mut Output,
    ) -> Result<(), PermissionDenied> {
        if self.connected_at.is_none() && link.node().transport().is_connected() {
            self.connected_at = Some(now);
        }
        link.take_denial()
            .map_or(Ok(()), |denied| self.handle_denial(now, link, denied, out))
    }

    pub(crate) fn handle_denial(
        &mut self,
        now: Instant,
        link: &Link,
        denied: PermissionDenied,
        out: &mut Output,
    ) -> Result<(), PermissionDenied> {
        let has_worked = out.status.confirmed + out.status.dead_letters > 0;
        if !has_worked && self.last_denial.is_none() && !self.had_held(&denied, link, now) {
            return Err(denied);
        }
        if self.denial_within(NEWS_AFTER, now).is_none() {
            let denied = denied.clone();
            out.events.push(Event::Denied { denied });
        }
        self.last_denial = Some(Box::new((denied, now)));
        Ok(())
    }

    /// Whether this is a subscription that it has had for some time. Only a session's is made late.
    fn had_held(&self, denied: &PermissionDenied, link: &Link, now: Instant) -> bool {
        let sessions = format!("{}.data.", link.node().prefix());
        denied.operation() == Operation::Subscribe
            && !denied.subject().starts_with(&sessions)
            && self.connected_at.is_some_and(|at| now >= at + TRIAL)
    }

    fn denial_within(&self, time: Duration, now: Instant) -> Option<&PermissionDenied> {
        let (denied, at) = self.last_denial.as_deref()?;
        (now < *at + time).then_some(denied)
    }

    /// What keeps the controller from its peers.
    pub(crate) fn trouble(&self, now: Instant, link: &Link) -> Option<Stuck> {
        let denied = || {
            self.denial_within(STUCK_FOR, now)
                .cloned()
                .map(Stuck::Denied)
        };
        let limited = || {
            link.was_limited_within(STUCK_FOR)
                .then_some(Stuck::SubscriptionLimit)
        };
        link.node()
            .transport()
            .outage()
            .or_else(denied)
            .or_else(limited)
    }
}
