//! Streamed replies that cannot overrun the requester, in the wire format of the Go library `untillpro/airs-ibusnats`.
//!
//! A [`Requester`] sends a [`Request`]. A [`Service`] answers with one [`Response`] or with a stream of sections, and
//! sends each element only when the requesting application has taken the one before. Either side can be the Go library.
//!
//! This protocol has **no sequence numbers, and so no resend**. A stream that may have lost a packet ends with an
//! error, and the application decides whether to ask again.
//!
//! ```no_run
//! use ackline::ibus::{Method, Reply, Request, Requester, Section, Service};
//! use futures_util::TryStreamExt;
//!
//! # async fn run(node: ackline::Node) -> Result<(), ackline::BoxError> {
//! let service = Service::builder(&node, "stock", 0..4)
//!     .spawn(|request, responder| async move {
//!         let mut writer = responder.stream();
//!         let mut counts = writer.array("counts", &[request.resource()])?;
//!         for count in 0..1000 {
//!             counts.send(&count).await?; // waits for the requester
//!         }
//!         Ok(writer.finish().await?)
//!     })
//!     .await?;
//!
//! let requester = Requester::builder(&node).build()?;
//! match requester.request(&Request::new(Method::Get, "stock", 2, "bolts")).await? {
//!     Reply::Response(response) => println!("status {}", response.status()),
//!     Reply::Sections(mut sections) => {
//!         while let Some(section) = sections.try_next().await? {
//!             if let Section::Array(mut counts) = section {
//!                 while let Some(count) = counts.try_next().await? {
//!                     println!("{}", count.json::<u32>()?);
//!                 }
//!             }
//!         }
//!     }
//! }
//! service.shutdown(std::time::Duration::from_secs(5)).await?;
//! # Ok(())
//! # }
//! ```

mod allowance;
mod json;
mod link;
pub(crate) mod packet;
mod request;
mod requester;
mod response;
mod service;

pub use packet::{MalformedPacket, OverLimit};
pub use request::{Method, Request};
pub use requester::{
    ArraySection, Element, MapSection, ObjectSection, Reply, RequestError, Requester,
    RequesterBuilder, Section, Sections, StreamError,
};
pub use response::Response;
pub use service::{
    ArrayWriter, MapWriter, ReplyError, Responder, SectionWriter, SendError, Service,
    ServiceBuilder,
};

#[doc(no_inline)]
pub use crate::subscription::{SetupError, StopError};
