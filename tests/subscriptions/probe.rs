//! A handler that the test lets through one message at a time, and a record of what a callback heard.

// The services' tests use a part of this.
#![allow(dead_code)]

use std::sync::Arc;

use ackline::{BoxError, subscription::Message};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::support::until;

pub struct Heard<T>(Arc<Mutex<Vec<T>>>);

impl<T: Send + 'static> Heard<T> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    pub fn callback(&self) -> impl Fn(T) + Send + Sync + use<T> {
        let heard = self.0.clone();
        move |item| heard.lock().push(item)
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock())
    }

    pub async fn next(&self) -> T {
        until(|| !self.0.lock().is_empty()).await;
        self.0.lock().remove(0)
    }
}

/// Notes each number, waits for the test's leave, and notes it again.
#[derive(Clone)]
pub struct Gate {
    leave: Arc<Semaphore>,
    started: Arc<Mutex<Vec<u32>>>,
    finished: Arc<Mutex<Vec<u32>>>,
}

impl Gate {
    pub fn shut() -> Self {
        Self {
            leave: Arc::new(Semaphore::new(0)),
            started: Arc::default(),
            finished: Arc::default(),
        }
    }

    pub fn opened() -> Self {
        let gate = Self::shut();
        gate.open();
        gate
    }

    pub fn open(&self) {
        self.leave.close();
    }

    pub fn let_one_through(&self) {
        self.leave.add_permits(1);
    }

    pub async fn pass(self, number: u32) -> Result<u32, BoxError> {
        self.started.lock().push(number);
        if let Ok(leave) = self.leave.acquire().await {
            leave.forget();
        }
        self.finished.lock().push(number);
        Ok(number)
    }

    pub fn handler(
        &self,
    ) -> impl FnMut(Message<u32>) -> BoxFuture<'static, Result<(), BoxError>> + use<> {
        let gate = self.clone();
        move |message| {
            let passed = gate.clone().pass(*message.payload());
            Box::pin(async { passed.await.map(drop) })
        }
    }

    pub fn started(&self) -> Vec<u32> {
        self.started.lock().clone()
    }

    pub fn finished(&self) -> Vec<u32> {
        self.finished.lock().clone()
    }

    pub async fn has_started(&self, count: usize) {
        until(|| self.started.lock().len() >= count).await;
    }

    pub async fn has_finished(&self, count: usize) {
        until(|| self.finished.lock().len() >= count).await;
    }
}
