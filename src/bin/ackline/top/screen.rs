//! The live view: redraws the table when there is a report, a key or a new size.

use std::pin::pin;

use ackline::monitor::SurveyError;
use anyhow::{Context, Result};
use futures_util::{Stream, StreamExt};
use tokio::signal::unix::{SignalKind, signal};

use super::{
    Report, canvas,
    table::Table,
    terminal::{Key, Terminal},
};
use crate::failure;

pub async fn show(reports: impl Stream<Item = Report>) -> Result<()> {
    let (mut reports, mut resized) = (pin!(reports), signal(SignalKind::window_change())?);
    let mut terminal = Terminal::enter().context("cannot set up the terminal")?;
    let (mut table, mut start) = (Table::notice("asking the nodes"), 0);
    loop {
        let canvas = canvas();
        start = start.min(table.last_start(&canvas));
        let lines = table.lines(&canvas, Some(start));
        terminal.draw(&lines).context(failure::OUTPUT)?;
        tokio::select! {
            Some(report) = reports.next() => table = match report {
                Ok(overview) => Table::new(&overview),
                Err(SurveyError::NoServer) => Table::notice("lost the NATS server, reconnecting"),
                Err(error) => return Err(error.into()),
            },
            Some(key) = terminal.keys.recv() => start = start.saturating_add_signed(match key {
                Key::Quit => return Ok(()),
                Key::Lines(lines) => lines,
                Key::Pages(pages) => pages * table.page(&canvas) as isize,
            }),
            _ = resized.recv() => {}
        }
    }
}
