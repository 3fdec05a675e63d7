//! Text that travels beside a message.

/// Names and values that travel with a message, such as a trace context.
///
/// In a flow they may hold any text: they travel inside the frame, not as NATS headers, and count toward the message's size.
/// A message has at most [`Headers::MAX_COUNT`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    /// A message with more headers than this is refused.
    pub const MAX_COUNT: usize = 256;

    /// No headers. Allocates nothing.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// Adds a header. A name may come more than once.
    pub fn append(&mut self, name: impl Into<String>, value: impl Into<String>) {
        self.0.push((name.into(), value.into()));
    }

    /// The first value under `name`. Case matters.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter()
            .find(|header| header.0 == name)
            .map(|header| header.1)
    }

    /// Names and values, in the order in which they were added.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Removes every header under `name`.
    pub fn remove(&mut self, name: &str) {
        self.0.retain(|header| header.0 != name);
    }

    /// How many headers there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there is no header.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<N: Into<String>, V: Into<String>> FromIterator<(N, V)> for Headers {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(headers: I) -> Self {
        let owned = headers
            .into_iter()
            .map(|(name, value)| (name.into(), value.into()));
        Self(owned.collect())
    }
}
