//! The task beside each incoming stream. It keeps time and answers the handler, whatever the application is doing.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
};

use async_nats::Subject;
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

use super::{
    StreamError,
    reader::{Owed, Reader},
};
use crate::ibus::{
    link::{CHECK_INTERVAL, Link},
    packet::Answer,
};

pub(super) fn spawn(reader: Reader, link: Arc<Link>) -> Arc<Mutex<Reader>> {
    let reader = Arc::new(Mutex::new(reader));
    let watch = Watch {
        reader: reader.clone(),
        link,
    };
    tokio::spawn(watch.run());
    reader
}

struct Watch {
    reader: Arc<Mutex<Reader>>,
    link: Arc<Link>,
}

impl Watch {
    async fn run(self) {
        let closed = &self.link.closed;
        if closed.run_until_cancelled(self.attend()).await.is_none() {
            self.give_up(StreamError::NodeClosed);
            self.attend().await;
        }
    }

    /// Returns when the stream has ended and the handler has had its answers.
    async fn attend(&self) {
        let mut alarm = pin!(sleep(CHECK_INTERVAL));
        while let Some((control, owed)) = poll_fn(|cx| self.poll_owed(cx, alarm.as_mut())).await {
            self.answer(&control, owed).await;
        }
    }

    fn poll_owed(
        &self,
        cx: &mut Context<'_>,
        mut alarm: Pin<&mut Sleep>,
    ) -> Poll<Option<(Subject, Owed)>> {
        let mut reader = self.reader.lock();
        reader.wakers.watch.clone_from(cx.waker());
        loop {
            reader.peek();
            let owed = reader.take_owed();
            if owed.is_some() || reader.has_ended() {
                return Poll::Ready(owed);
            }
            if reader.deadline() < alarm.deadline() {
                alarm.as_mut().reset(reader.deadline());
            }
            ready!(alarm.as_mut().poll(cx));
            reader.check_progress();
            alarm.as_mut().reset(Instant::now() + CHECK_INTERVAL);
        }
    }

    async fn answer(&self, control: &Subject, owed: Owed) {
        // Without a server the stream is about to fail, and waiting here would only delay that.
        for _ in (0..owed.go_ons).take_while(|_| self.link.connection.is_connected()) {
            let published = self.link.publish(control, Answer::GoOn.encode()).await;
            if published.is_err() {
                self.give_up(StreamError::ConnectionLost);
                break;
            }
        }
        if let Some(answer) = owed.last_word
            && self.link.publish(control, answer.encode()).await.is_err()
        {
            tracing::debug!(?answer, "answer not published; the handler will time out");
        }
    }

    fn give_up(&self, error: StreamError) {
        self.reader.lock().give_up(error);
    }
}

/// If the runtime goes away first, nothing else would wake the application.
impl Drop for Watch {
    fn drop(&mut self) {
        self.give_up(StreamError::NodeClosed);
    }
}
