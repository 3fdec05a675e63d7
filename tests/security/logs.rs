//! What any crate logs, kept apart by thread.

use std::{
    cell::{Cell, RefCell},
    io,
    sync::Once,
};

use tracing::{Level, level_filters::LevelFilter};
use tracing_subscriber::{filter::dynamic_filter_fn, prelude::*};

thread_local! {
    static TEXT: RefCell<Vec<u8>> = RefCell::default();
    static LEVEL: Cell<LevelFilter> = const { Cell::new(LevelFilter::OFF) };
}

struct ThreadLog;

impl io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Fails only while the thread ends.
        let _ = TEXT.try_with(|text| text.borrow_mut().extend(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts to keep this thread's log. The subscriber is global, as a scoped one races with other tests' first events.
pub fn capture(level: Level) {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let layer = tracing_subscriber::fmt::layer().with_writer(|| ThreadLog);
        let filter = dynamic_filter_fn(|event, _| *event.level() <= LEVEL.get());
        tracing_subscriber::registry()
            .with(layer.with_filter(filter))
            .init();
    });
    LEVEL.set(level.into());
    TEXT.take();
}

pub fn text() -> String {
    TEXT.with_borrow(|text| String::from_utf8_lossy(text).into_owned())
}

/// How many of ackline's own warnings have `part` in them.
pub fn warnings_with(part: &str) -> usize {
    let is_match = |line: &&str| line.contains("WARN ackline") && line.contains(part);
    text().lines().filter(is_match).count()
}
