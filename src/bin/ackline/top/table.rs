//! An overview in words and short numbers, with a row for each controller.

use ackline::monitor::{Figures, NodeState};
use clap::builder::styling::{AnsiColor, Style};

use super::{
    layout::{Canvas, Cell, Column, Layout},
    overview::{Controller, Flow, Overview, is_mild},
};

const PLAIN: Style = Style::new();
const STRONG: Style = Style::new().bold();
const FAINT: Style = Style::new().dimmed();
const TITLE: Style = Style::new().invert();
const GOOD: Style = AnsiColor::Green.on_default();
const SLOW: Style = AnsiColor::Yellow.on_default();
const BAD: Style = AnsiColor::Red.on_default().bold();

/// The names that one note lists.
const MAX_NAMED: usize = 5;

#[derive(Default)]
pub struct Table {
    summary: Vec<Cell>,
    notes: Vec<Cell>,
    columns: Vec<Column>,
    rows: usize,
}

impl Table {
    pub fn new(overview: &Overview) -> Self {
        let mut flows: Vec<_> = overview.flows.iter().collect();
        flows.sort_by_key(|flow| flow.stuck.is_none());
        let rows = flows
            .iter()
            .flat_map(|&flow| flow.controllers.iter().map(move |row| (flow, row)));
        let rows: Vec<_> = rows.collect();
        Self {
            summary: summary(overview),
            notes: notes(overview),
            columns: columns(&rows),
            rows: rows.len(),
        }
    }

    /// Only this line.
    pub fn notice(text: &str) -> Self {
        Self {
            summary: vec![Cell::new("ackline top  ", STRONG), Cell::new(text, SLOW)],
            ..Self::default()
        }
    }

    /// How many rows the canvas has room for, between the heading and the last line.
    pub fn page(&self, canvas: &Canvas) -> usize {
        canvas.height.saturating_sub(self.notes.len() + 4).max(1)
    }

    /// The furthest that the rows can be scrolled.
    pub fn last_start(&self, canvas: &Canvas) -> usize {
        self.rows.saturating_sub(self.page(canvas))
    }

    /// All rows, or what fills the canvas from the row `start` on.
    pub fn lines(&self, canvas: &Canvas, start: Option<usize>) -> Vec<String> {
        let count = self.rows;
        let rows = start.map_or(0..count, |start| {
            start..count.min(start + self.page(canvas))
        });
        let mut lines = vec![canvas.line(self.summary.clone())];
        lines.extend(self.notes.iter().map(|note| canvas.line([note.clone()])));
        if count > 0 {
            let layout = Layout::new(&self.columns, canvas);
            lines.extend([String::new(), layout.row(0, canvas)]);
            lines.extend(rows.clone().map(|row| layout.row(row + 1, canvas)));
        }
        if start.is_some() {
            let place = match rows.len() < count {
                true => format!(
                    "rows {} to {} of {count}; arrows scroll, ",
                    rows.start + 1,
                    rows.end
                ),
                false => String::new(),
            };
            lines.resize(lines.len().max(canvas.height - 1), String::new());
            lines.push(canvas.line([Cell::new(place + "q quits", FAINT)]));
            lines.truncate(canvas.height);
        }
        lines
    }
}

fn summary(overview: &Overview) -> Vec<Cell> {
    let stuck = overview
        .flows
        .iter()
        .filter(|flow| flow.stuck.is_some())
        .count();
    let (nodes, flows) = (overview.nodes.len(), overview.flows.len());
    vec![
        Cell::new("ackline top  ", STRONG),
        Cell::new(
            format!("{}, {}, ", counted(nodes, "node"), counted(flows, "flow")),
            PLAIN,
        ),
        Cell::new(format!("{stuck} stuck"), if stuck > 0 { BAD } else { GOOD }),
        Cell::new(format!("  prefix {}", overview.prefix), FAINT),
    ]
}

/// Why the rows may not be all that there is.
fn notes(overview: &Overview) -> Vec<Cell> {
    let mut notes = Vec::new();
    for (state, label) in [
        (NodeState::Silent, "not answering"),
        (NodeState::Truncated, "too large or slow to show in full"),
        (NodeState::Unreadable, "unreadable"),
        (NodeState::Newer, "in need of a newer ackline top"),
    ] {
        let nodes = overview.nodes.iter().filter(|node| node.state == state);
        let names: Vec<_> = nodes.map(|node| node.name.as_str()).collect();
        if !names.is_empty() {
            let more = if names.len() > MAX_NAMED { ", ..." } else { "" };
            let named = names[..names.len().min(MAX_NAMED)].join(", ");
            notes.push(format!(
                "{} {label}: {named}{more}",
                counted(names.len(), "node")
            ));
        }
    }
    if overview.ignored_answers > 0 {
        let answers = counted(overview.ignored_answers as usize, "answer");
        notes.push(format!(
            "{answers} ignored: garbled, or from too many nodes"
        ));
    }
    if overview.nodes.is_empty() {
        notes.push(match overview.unanswered {
            true => "Something listens, but nothing answers. May the nodes publish to this inbox?"
                .into(),
            false => {
                "No node is monitored. send and recv are; an app calls ackline::monitor::serve."
                    .into()
            }
        });
    }
    notes
        .into_iter()
        .map(|note| Cell::new(note, SLOW))
        .collect()
}

fn columns(rows: &[(&Flow, &Controller)]) -> Vec<Column> {
    let column = |title, is_number, importance, cell: &dyn Fn(&Flow, &Controller) -> Cell| {
        let cells = rows.iter().map(|(flow, row)| cell(flow, row));
        let cells = std::iter::once(Cell::new(title, TITLE))
            .chain(cells)
            .collect();
        Column {
            is_number,
            importance,
            cells,
        }
    };
    let number = |title, importance, figure: fn(&Figures) -> u64| {
        column(title, true, importance, &|_, row| {
            amount(figure(&row.figures) as f64)
        })
    };
    // Most servers have none of these, and the room is better spent.
    let rare = |title, importance, figure: fn(&Figures) -> u64| {
        let is_seen = rows.iter().any(|(_, row)| figure(&row.figures) > 0);
        let cell = |_: &Flow, row: &Controller| match figure(&row.figures) {
            0 => Cell::new("-", FAINT),
            value => amount(value as f64),
        };
        is_seen.then(|| column(title, true, importance, &cell))
    };
    let columns = [
        Some(column("FLOW", false, 20, &|flow, row| {
            let is_first = std::ptr::eq(row, &flow.controllers[0]);
            Cell::new(&flow.name, if is_first { STRONG } else { FAINT })
        })),
        Some(column("ROLE", false, 19, &|_, row| {
            Cell::new(role(row), PLAIN)
        })),
        Some(column("NODE", false, 17, &|_, row| {
            Cell::new(&row.node, PLAIN)
        })),
        Some(number("PEERS", 8, |figures| figures.peer_count)),
        rare("SHARDS", 16, |figures| figures.shard_count),
        rare("KEYS", 2, |figures| figures.entities),
        rare("STUCK", 7, |figures| figures.stuck_key_count),
        Some(column(
            " MSG/S",
            true,
            18,
            &|_, row| match &row.per_second {
                Some(rates) => amount(rates.confirmed),
                None => Cell::new("-", FAINT),
            },
        )),
        Some(column(
            "BYTES/S",
            true,
            1,
            &|_, row| match &row.per_second {
                Some(rates) if row.is_producer() => amount(rates.settled_bytes),
                _ => Cell::new("-", FAINT),
            },
        )),
        Some(number("  DONE", 10, |figures| figures.confirmed)),
        Some(column("     WINDOW", true, 11, &|_, row| {
            window(&row.figures)
        })),
        Some(number("BACKLOG", 15, |figures| figures.backlog)),
        rare("WAITING", 13, |figures| figures.waiting_senders),
        rare("DELAYED", 8, |figures| figures.delayed),
        Some(column("OLDEST", true, 14, &|_, row| {
            let figures = &row.figures;
            age(figures.oldest_unconfirmed_ms.max(figures.oldest_waiting_ms))
        })),
        rare("RESENDS", 6, |figures| figures.resends),
        rare("DUPS", 3, |figures| figures.duplicates),
        rare("SLOW", 4, |figures| figures.slow_consumer_signals),
        rare("RETRIES", 5, |figures| figures.retries),
        rare("UNCHECKED", 2, |figures| figures.unchecked),
        rare("LOST", 7, |figures| figures.lost),
        rare("DEAD", 9, |figures| figures.dead_letters),
        Some(column("STATE", false, u8::MAX, &|_, row| state(row))),
    ];
    columns.into_iter().flatten().collect()
}

/// The consumers' role tells the pattern.
fn role(row: &Controller) -> &str {
    if row.is_producer() {
        "producer"
    } else {
        &row.figures.role
    }
}

fn state(row: &Controller) -> Cell {
    let stuck = |obstacle, text| Cell::new(text, if is_mild(obstacle) { SLOW } else { BAD });
    let is_moving = row
        .per_second
        .as_ref()
        .map(|rates| rates.confirmed + rates.settled_bytes > 0.0);
    let Figures {
        unconfirmed,
        delayed,
        waiting_senders,
        ..
    } = row.figures;
    match (&row.cause, &row.figures.stuck) {
        (Some(cause), _) => stuck(
            &cause.obstacle,
            format!("{} on {}", cause.obstacle.message, cause.node),
        ),
        (_, Some(obstacle)) => stuck(obstacle, obstacle.message.clone()),
        _ if is_moving == Some(true) || unconfirmed > delayed || waiting_senders > 0 => {
            Cell::new("flowing", GOOD)
        }
        _ if delayed > 0 => Cell::new("jobs delayed", PLAIN),
        _ if row.figures.peer_count == 0 => Cell::new("idle, no peer", FAINT),
        _ if is_moving.is_none() => Cell::new("connected", FAINT),
        _ => Cell::new("idle", FAINT),
    }
}

fn window(
    &Figures {
        in_flight, window, ..
    }: &Figures,
) -> Cell {
    let style = match in_flight {
        0 => FAINT,
        _ if in_flight >= window => SLOW,
        _ => PLAIN,
    };
    Cell::new(
        format!("{}/{}", short(in_flight as f64), short(window as f64)),
        style,
    )
}

fn amount(value: f64) -> Cell {
    Cell::new(short(value), if value > 0.0 { PLAIN } else { FAINT })
}

/// At most three digits, and a metric prefix.
fn short(mut value: f64) -> String {
    let mut prefixes = ["", "k", "M", "G", "T", "P", "E", "Z"]
        .into_iter()
        .peekable();
    while value >= 999.5 && prefixes.next_if(|&prefix| prefix != "Z").is_some() {
        value /= 1000.0;
    }
    let prefix = prefixes.next().unwrap_or_default();
    let has_tenths = if prefix.is_empty() {
        value < 9.95 && value.fract() > 0.0
    } else {
        value < 99.95
    };
    format!("{value:.*}{prefix}", usize::from(has_tenths))
}

fn age(millis: Option<u64>) -> Cell {
    let Some(millis) = millis else {
        return Cell::new("-", FAINT);
    };
    let text = match millis / 1000 {
        0 => format!("{millis}ms"),
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds @ ..86_400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d", seconds / 86_400),
    };
    Cell::new(text, PLAIN)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_and_ages_are_short() {
        let numbers = [
            0.0,
            0.52,
            7.0,
            42.4,
            999.0,
            999.6,
            16_384.0,
            99_960.0,
            1.5e6,
            u64::MAX as f64,
        ];
        assert_eq!(
            numbers.map(short).join(" "),
            "0 0.5 7 42 999 1.0k 16.4k 100k 1.5M 18.4E"
        );
        let ages = [12, 1999, 61_000, 3_720_000, 200_000_000].map(|millis| age(Some(millis)).text);
        assert_eq!(ages.join(" "), "12ms 1s 1m01s 1h02m 2d");
    }
}
