//! What the controllers say through `tracing`.

use std::{cell::RefCell, io, sync::Once};

use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

use crate::fixture::*;

thread_local! {
    static TEXT: RefCell<Vec<u8>> = RefCell::default();
}

struct ThreadLog;

impl io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Fails only while the thread ends.
        let _ = TEXT.try_with(|text| text.borrow_mut().extend_from_slice(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Keeps each thread's log apart. The subscriber is global, as a scoped one races with other tests' first events.
pub fn capture() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let targets = Targets::new().with_default(Level::WARN);
        tracing_subscriber::registry()
            .with(tracing_subscriber::fmt::layer().with_writer(|| ThreadLog))
            .with(targets.with_target("ackline", Level::DEBUG))
            .init();
    });
    TEXT.take();
}

pub fn lines_with(part: &str) -> Vec<String> {
    let text = TEXT.with_borrow(|text| String::from_utf8_lossy(text).into_owned());
    let lines = text.lines().filter(|line| line.contains(part));
    lines.map(str::to_owned).collect()
}

#[tokio::test]
async fn both_ends_log_a_repair_with_its_flow_producer_and_number() {
    capture();
    let rig = Rig::start().await;
    let producer = producer(&rig.sending).producer_id("till-1");
    let (producer, consumer) = (producer.spawn().await.unwrap(), rig.consumer().await);
    transfer(&producer, &consumer, 0..4).await;
    rig.lose(Kind::Data, 0..1);
    transfer(&producer, &consumer, 4..5).await;

    let lines = lines_with("repairing a gap");
    assert_eq!(lines.len(), 2, "{lines:?}");
    for line in lines {
        assert!(
            line.ends_with(r#"flow="orders" producer="till-1" seq_nr=5"#),
            "{line}"
        );
    }
}
