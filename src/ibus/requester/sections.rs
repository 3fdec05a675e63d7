//! The application's view of a streamed reply: a stream of sections, each a stream of elements.

use std::{
    fmt,
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::Stream;
use parking_lot::Mutex;
use serde::Deserialize;

use super::{
    StreamError,
    reader::{Next, Reader},
};
use crate::{
    codec::CodecError,
    ibus::packet::{Entry, Heading, Kind},
};

/// How a section ended, once the stream has gone past it or has skipped some of it.
type SectionEnd = Arc<OnceLock<Result<(), StreamError>>>;

/// The sections of a reply, in order. It ends without an error only if the handler finished and nothing was lost.
///
/// Read each section's elements before asking for the next section, which skips those that are left. Dropping this
/// tells the handler at once that it has no consumer.
#[must_use]
pub struct Sections {
    reader: Arc<Mutex<Reader>>,
    current: SectionEnd,
    done: bool,
}

impl Sections {
    pub(super) fn new(reader: Arc<Mutex<Reader>>) -> Self {
        Self {
            reader,
            current: SectionEnd::default(),
            done: false,
        }
    }

    /// Tells the handler that it has no consumer, and ends the stream with [`StreamError::Cancelled`].
    ///
    /// It does nothing to a stream that has already ended.
    pub fn cancel(&self) {
        self.reader.lock().give_up(StreamError::Cancelled);
    }
}

impl Stream for Sections {
    type Item = Result<Section, StreamError>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        let mut reader = this.reader.lock();
        while !this.done {
            match reader.peek() {
                Some(Next::Section) => {
                    let _ = std::mem::take(&mut this.current).set(Ok(()));
                    let elements = Elements {
                        reader: this.reader.clone(),
                        end: this.current.clone(),
                        done: false,
                    };
                    return Poll::Ready(Some(Ok(Section::take(&mut reader, elements))));
                }
                Some(Next::Element) => {
                    let _ = this.current.set(Err(StreamError::Skipped));
                    reader.take_entry();
                }
                Some(Next::End(outcome)) => {
                    this.done = true;
                    return Poll::Ready(outcome.err().map(Err));
                }
                None => {
                    reader.wakers.sections = Some(cx.waker().clone());
                    return Poll::Pending;
                }
            }
        }
        Poll::Ready(None)
    }
}

impl Drop for Sections {
    fn drop(&mut self) {
        self.cancel();
    }
}

impl fmt::Debug for Sections {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sections").finish_non_exhaustive()
    }
}

/// One section of a reply. It has at least one element, as an empty section is never sent.
#[derive(Debug)]
#[non_exhaustive]
pub enum Section {
    /// Named elements.
    Map(MapSection),
    /// Elements without names.
    Array(ArraySection),
    /// One element.
    Object(ObjectSection),
}

impl Section {
    fn take(reader: &mut Reader, elements: Elements) -> Self {
        let heading = reader.take_heading().expect("a section is next");
        match heading.kind {
            Kind::Map => Self::Map(MapSection { heading, elements }),
            Kind::Array => Self::Array(ArraySection { heading, elements }),
            Kind::Object => {
                let entry = reader.take_entry().expect("a section has an element");
                let element = Element(entry.value);
                Self::Object(ObjectSection { heading, element })
            }
        }
    }

    fn heading(&self) -> &Heading {
        match self {
            Self::Map(section) => &section.heading,
            Self::Array(section) => &section.heading,
            Self::Object(section) => &section.heading,
        }
    }
}

/// A stream of names and elements. If the reply fails meanwhile, both this and [`Sections`] give the error.
#[derive(Debug)]
pub struct MapSection {
    heading: Heading,
    elements: Elements,
}

impl Stream for MapSection {
    type Item = Result<(String, Element), StreamError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let named = |entry: Entry| (entry.name.unwrap_or_default(), Element(entry.value));
        self.elements.poll_next(cx).map_ok(named)
    }
}

/// A stream of elements. If the reply fails meanwhile, both this and [`Sections`] give the error.
#[derive(Debug)]
pub struct ArraySection {
    heading: Heading,
    elements: Elements,
}

impl Stream for ArraySection {
    type Item = Result<Element, StreamError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let unnamed = |entry: Entry| Element(entry.value);
        self.elements.poll_next(cx).map_ok(unnamed)
    }
}

/// A section of one element, which counts as taken together with the section.
#[derive(Debug)]
pub struct ObjectSection {
    heading: Heading,
    element: Element,
}

impl ObjectSection {
    /// The section's element.
    pub fn element(&self) -> &Element {
        &self.element
    }
}

macro_rules! heading_accessors {
    ($section:ty, $($heading:tt)+) => {
        impl $section {
            /// The type that the handler gave the section.
            pub fn section_type(&self) -> &str {
                &self.$($heading)+.section_type
            }

            /// The path that the handler gave the section.
            pub fn path(&self) -> &[String] {
                &self.$($heading)+.path
            }
        }
    };
}

heading_accessors!(Section, heading());
heading_accessors!(MapSection, heading);
heading_accessors!(ArraySection, heading);
heading_accessors!(ObjectSection, heading);

/// The elements of one map or array section.
struct Elements {
    reader: Arc<Mutex<Reader>>,
    end: SectionEnd,
    done: bool,
}

impl Elements {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Entry, StreamError>>> {
        if self.done {
            return Poll::Ready(None);
        }
        let mut reader = self.reader.lock();
        let ended = self.end.get().cloned().map(Next::End);
        let outcome = match ended.or_else(|| reader.peek()) {
            Some(Next::Element) => return Poll::Ready(reader.take_entry().map(Ok)),
            Some(Next::Section) => Ok(()),
            Some(Next::End(outcome)) => outcome,
            None => {
                reader.wakers.elements = Some(cx.waker().clone());
                return Poll::Pending;
            }
        };
        self.done = true;
        Poll::Ready(outcome.err().map(Err))
    }
}

impl fmt::Debug for Elements {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Elements").finish_non_exhaustive()
    }
}

/// One element: JSON or raw bytes. The wire format does not say which.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Element(Bytes);

impl Element {
    /// Reads the element as JSON.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, CodecError> {
        serde_json::from_slice(&self.0).map_err(CodecError::new)
    }

    /// The element as it was sent. It shares the client's read buffer, so copy a small one that you keep for long.
    pub fn bytes(&self) -> &Bytes {
        &self.0
    }
}
