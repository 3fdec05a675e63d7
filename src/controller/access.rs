//! What a controller does when the server refuses it a subject.
//!
//! One that has never worked is set up wrongly, and ends at once. One that has worked may hold messages, and the
//! permission may come back, so it waits.

use std::time::{Duration, Instant};

use super::Link;
use crate::{Event, PermissionDenied, Stuck, protocol::Output};

/// A controller that has something to send or to hear is refused more often than this.
const STUCK_FOR: Duration = Duration::from_secs(2);
/// An idle one is refused with each heartbeat, which is not news.
const NEWS_AFTER: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(crate) struct Access {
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
        link.take_denial()
            .map_or(Ok(()), |denied| self.handle_denial(now, denied, out))
    }

    pub(crate) fn handle_denial(
        &mut self,
        now: Instant,
        denied: PermissionDenied,
        out: &mut Output,
    ) -> Result<(), PermissionDenied> {
        if out.status.confirmed + out.status.dead_letters == 0 {
            return Err(denied);
        }
        if self.denial_within(NEWS_AFTER, now).is_none() {
            let denied = denied.clone();
            out.events.push(Event::Denied { denied });
        }
        self.last_denial = Some(Box::new((denied, now)));
        Ok(())
    }

    fn denial_within(&self, time: Duration, now: Instant) -> Option<&PermissionDenied> {
        let (denied, at) = self.last_denial.as_deref()?;
        (now < *at + time).then_some(denied)
    }

    /// What keeps the controller from its peers.
    pub(crate) fn trouble(&self, now: Instant, link: &Link) -> Option<Stuck> {
        if !link.node().transport().is_connected() {
            return Some(Stuck::NoServer);
        }
        let denied = self.denial_within(STUCK_FOR, now);
        denied.cloned().map(Stuck::Denied)
    }
}
