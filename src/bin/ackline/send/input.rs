//! Cuts a file or standard input into messages, as it is read.

use std::{
    fs::File,
    io::{self, ErrorKind, Read},
    path::Path,
};

use anyhow::{Context, Result, bail};
use bytes::{Bytes, BytesMut};
use tokio::sync::mpsc;

use crate::flow::MAX_MESSAGE;

const READ_SIZE: usize = 64 << 10;

/// The messages of each read. It ends after the last, or after an error.
pub type Input = mpsc::Receiver<Result<Vec<Bytes>>>;

/// No path, or `-`, is standard input.
pub fn open(path: Option<&Path>, whole: bool) -> Result<Input> {
    let (source, name): (Box<dyn Read + Send>, _) = match path.filter(|path| *path != "-") {
        Some(path) => {
            let file = File::open(path).with_context(|| format!("cannot open {path:?}"))?;
            (Box::new(file), format!("{path:?}"))
        }
        None => (Box::new(io::stdin()), "standard input".to_owned()),
    };
    let (sender, input) = mpsc::channel(2);
    std::thread::spawn(move || {
        let emit = |messages| Ok(sender.blocking_send(Ok(messages))?);
        let read = if whole {
            read_whole(source, emit)
        } else {
            read_lines(source, emit)
        };
        if let Err(error) = read {
            let _ = sender.blocking_send(Err(error.context(format!("cannot send {name}"))));
        }
    });
    Ok(input)
}

fn read_whole(source: impl Read, emit: impl Fn(Vec<Bytes>) -> Result<()>) -> Result<()> {
    let mut message = Vec::new();
    if source
        .take(MAX_MESSAGE as u64 + 1)
        .read_to_end(&mut message)?
        > MAX_MESSAGE
    {
        bail!("it is larger than the limit of 64 MiB for one message");
    }
    emit(vec![message.into()])
}

fn read_lines(mut source: impl Read, emit: impl Fn(Vec<Bytes>) -> Result<()>) -> Result<()> {
    let (mut block, mut rest, mut line_nr) = (vec![0; READ_SIZE], BytesMut::new(), 1);
    loop {
        // Reading no further than the limit allows means that only the last line can be over it.
        let room = READ_SIZE.min(MAX_MESSAGE + 1 - rest.len());
        let read = match source.read(&mut block[..room]) {
            Ok(0) if rest.is_empty() => return Ok(()),
            Ok(0) => return emit(vec![rest.freeze()]),
            Ok(len) => &block[..len],
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => return Err(error.into()),
        };
        let carried = rest.len();
        rest.extend_from_slice(read);
        if let Some(last) = memchr::memrchr(b'\n', read) {
            let (complete, mut start) = (rest.split_to(carried + last + 1).freeze(), 0);
            let ends = memchr::memchr_iter(b'\n', read).map(|end| carried + end);
            let lines: Vec<_> = ends
                .map(|end| complete.slice(std::mem::replace(&mut start, end + 1)..end))
                .collect();
            line_nr += lines.len();
            emit(lines)?;
        }
        if rest.len() > MAX_MESSAGE {
            bail!("line {line_nr} is longer than the limit of 64 MiB for one message");
        }
    }
}
