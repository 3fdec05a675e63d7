//! Fits columns of text to a terminal. All text is ASCII, so a byte is a place on the screen.

use clap::builder::styling::Style;

const GAP: usize = 2;
/// The last column gets what is left, and others make way until that is this much.
const LAST_WIDTH: usize = 30;

pub struct Canvas {
    pub width: usize,
    pub height: usize,
    pub has_colour: bool,
}

#[derive(Clone, Default)]
pub struct Cell {
    pub text: String,
    pub style: Style,
}

impl Cell {
    pub fn new(text: impl Into<String>, style: Style) -> Self {
        Self {
            text: text.into(),
            style,
        }
    }
}

pub struct Column {
    pub is_number: bool,
    /// Where there is no room, the column with the lowest goes first.
    pub importance: u8,
    /// The title, and then one for each row.
    pub cells: Vec<Cell>,
}

/// The columns that fit, each with its width.
pub struct Layout<'a>(Vec<(&'a Column, usize)>);

impl<'a> Layout<'a> {
    pub fn new(columns: &'a [Column], canvas: &Canvas) -> Self {
        let widest = |column: &Column| column.cells.iter().map(|cell| cell.text.len()).max();
        let columns = columns
            .iter()
            .map(|column| (column, widest(column).unwrap_or(0)));
        let mut columns: Vec<_> = columns.collect();
        let Some((last, last_width)) = columns.pop() else {
            return Self(columns);
        };
        for (_, width) in columns.iter_mut().filter(|(column, _)| !column.is_number) {
            *width = (canvas.width / 5).max(8).min(*width);
        }
        let least = last_width.min(LAST_WIDTH).min(canvas.width / 10 * 3);
        let used =
            |columns: &[(_, usize)]| columns.iter().map(|(_, width)| width + GAP).sum::<usize>();
        while used(&columns) + least > canvas.width {
            let indices = 0..columns.len();
            let Some(index) = indices.min_by_key(|&index| columns[index].0.importance) else {
                break;
            };
            columns.remove(index);
        }
        columns.push((last, last_width.min(canvas.width - used(&columns))));
        Self(columns)
    }

    pub fn row(&self, row: usize, canvas: &Canvas) -> String {
        let cells = self.0.iter().enumerate().map(|(index, &(column, width))| {
            let Cell { text, style } = &column.cells[row];
            let text = match (index + 1 == self.0.len(), column.is_number) {
                (true, _) => return Cell::new(text, *style),
                (_, true) => format!("{text:>width$}"),
                (_, false) => format!("{:width$}", shorten(text, width)),
            };
            Cell::new(text + &" ".repeat(GAP), *style)
        });
        canvas.line(cells)
    }
}

impl Canvas {
    /// The cells side by side, as far as they fit.
    pub fn line(&self, cells: impl IntoIterator<Item = Cell>) -> String {
        let (mut line, mut room) = (String::new(), self.width);
        for Cell { mut text, style } in cells {
            if text.len() > room {
                text = text
                    .chars()
                    .take(room.saturating_sub(1))
                    .chain(['~'])
                    .take(room)
                    .collect();
            }
            room = room.saturating_sub(text.len());
            let style = if self.has_colour { style } else { Style::new() };
            line += &format!("{style}{text}{style:#}");
        }
        line
    }
}

/// Keeps both ends, as names tend to differ at one of them.
fn shorten(text: &str, width: usize) -> String {
    if text.len() <= width {
        return text.to_owned();
    }
    let end = text.chars().skip(text.len() - width / 2);
    text.chars()
        .take((width - 1) / 2)
        .chain(['~'])
        .chain(end)
        .collect()
}
