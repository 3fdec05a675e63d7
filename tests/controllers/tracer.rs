//! A tracing subscriber that measures what happens on this thread. With a paused clock, that is the whole test.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    sync::Once,
    task::{Poll, Waker},
};

use tracing::{
    Subscriber,
    span::{Attributes, Id},
};
use tracing_subscriber::{
    Layer,
    filter::filter_fn,
    layer::{Context, SubscriberExt},
    registry::LookupSpan,
    util::SubscriberInitExt,
};

thread_local! {
    static DEEPEST: Cell<usize> = const { Cell::new(0) };
    static ENTRIES: Cell<u64> = const { Cell::new(0) };
    static ALARM: RefCell<Option<(u64, Waker)>> = const { RefCell::new(None) };
}

struct Depth(usize);

struct Tracer;

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Tracer {
    fn on_new_span(&self, _: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let span = context.span(id).unwrap();
        let above = span
            .parent()
            .map(|parent| parent.extensions().get::<Depth>().unwrap().0);
        let depth = above.unwrap_or(0) + 1;
        span.extensions_mut().insert(Depth(depth));
        DEEPEST.set(DEEPEST.get().max(depth));
    }

    fn on_enter(&self, _: &Id, _: Context<'_, S>) {
        ENTRIES.set(ENTRIES.get() + 1);
        let due = ALARM.with_borrow_mut(|alarm| alarm.take_if(|(at, _)| *at <= ENTRIES.get()));
        due.into_iter().for_each(|(_, waker)| waker.wake());
    }
}

/// Starts counting afresh. Like `RUST_LOG=app=info,ractor=info`, it filters out whatever the library might emit.
pub fn install() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let filter = filter_fn(|metadata| !metadata.target().starts_with("ackline"));
        tracing_subscriber::registry()
            .with(filter)
            .with(Tracer)
            .init();
    });
    DEEPEST.set(0);
    ENTRIES.set(0);
}

/// How deep spans have nested.
pub fn deepest() -> usize {
    DEEPEST.get()
}

/// Resolves once spans have been entered so often. Each poll of an actor enters one, so this catches a busy loop, in
/// which a paused clock stands still and no timeout fires.
pub async fn entries_reach(count: u64) {
    poll_fn(|cx| {
        if ENTRIES.get() >= count {
            return Poll::Ready(());
        }
        ALARM.set(Some((count, cx.waker().clone())));
        Poll::Pending
    })
    .await;
}
