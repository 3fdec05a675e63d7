//! One producer or consumer process through all its runs, and what is done to it.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::{io::AsyncWriteExt, process::ChildStdin, time::sleep};

use super::Rig;
use crate::{
    app::{DIED, HOSTING, Order, PROVEN, Role, Settings},
    journal::Entry,
    schedule::{ProcessFault, Step},
    support::{Fate, Process, Proxy, Server},
};

pub struct Member<'a> {
    rig: &'a Rig,
    settings: Settings,
    /// Its own way to each server.
    links: Vec<Proxy>,
    process: Process,
    orders: ChildStdin,
}

impl<'a> Member<'a> {
    pub async fn start(rig: &'a Rig, servers: &[Server], role: Role, index: usize) -> Self {
        let links = join_all(servers.iter().map(Proxy::start)).await;
        let mut settings = Settings {
            role,
            name: format!("{}-{index}", role.name()),
            run: 0,
            version: 1,
            urls: links.iter().map(Proxy::url).collect::<Vec<_>>().join(","),
            directory: rig.directory.clone(),
            began: rig.began,
        };
        let (process, orders) = launch(rig, &mut settings);
        Self {
            rig,
            settings,
            links,
            process,
            orders,
        }
    }

    pub fn role(&self) -> Role {
        self.settings.role
    }

    pub async fn suffer(&mut self, step: &Step<ProcessFault>) {
        if self.process.has_exited() {
            // Nobody asked it to, which `end` reports.
            return;
        }
        match step.fault {
            ProcessFault::Kill => self.kill().await,
            ProcessFault::Restart => self.end(Order::Stop).await,
            ProcessFault::Pause => self.process.signal("STOP"),
            ProcessFault::Cut => self.links.iter().for_each(|link| link.swallow(true)),
            ProcessFault::Reset => {}
            ProcessFault::Block => self.order(Order::Block(step.length)).await,
            ProcessFault::Rollout => unreachable!("it is no single process's fault"),
            ProcessFault::Thin => self.links.iter().for_each(|link| link.set_rate(500_000)),
            ProcessFault::Drops => self.links.iter().for_each(|link| link.set_rule(drop_some)),
        }
        sleep(step.length).await;
        match step.fault {
            ProcessFault::Kill | ProcessFault::Restart => {
                (self.process, self.orders) = launch(self.rig, &mut self.settings);
            }
            ProcessFault::Pause => self.process.signal("CONT"),
            ProcessFault::Block | ProcessFault::Rollout => {}
            ProcessFault::Drops => self
                .links
                .iter()
                .for_each(|link| link.set_rule(|_, _| Fate::Pass)),
            ProcessFault::Thin => self.links.iter().for_each(|link| link.set_rate(0)),
            ProcessFault::Cut | ProcessFault::Reset => {
                for link in &self.links {
                    link.cut();
                    link.swallow(false);
                }
            }
        }
    }

    /// Starts a process of the next version, and ends this one once they have run side by side for `overlap`.
    pub async fn replace(&mut self, overlap: Duration) {
        let mut settings = self.settings.clone();
        settings.version += 1;
        let (mut process, orders) = launch(self.rig, &mut settings);
        let what = format!("the next {} to host", settings.name);
        let is_up = async || times_said(&process, HOSTING) > 0 || process.has_exited();
        self.rig.expect(&what, is_up).await;
        sleep(overlap).await;
        self.end(Order::Stop).await;
        (self.settings, self.process, self.orders) = (settings, process, orders);
    }

    /// Has it replace only its region with one of the next version.
    pub async fn upgrade(&mut self) {
        self.settings.version += 1;
        let order = Order::Upgrade(self.settings.version);
        self.ask(order, HOSTING, "to host again").await;
    }

    /// Starts it again whenever a fatal message has ended it.
    pub async fn revive_forever(&mut self) {
        loop {
            sleep(Duration::from_millis(50)).await;
            if self.process.has_exited() && self.process.exited().await.code() == Some(DIED) {
                self.rig.journal.write(Entry::Killed(self.settings.run));
                self.report_panics();
                (self.process, self.orders) = launch(self.rig, &mut self.settings);
            }
        }
    }

    /// Waits until each of its controllers has got a new message through.
    pub async fn prove(&mut self) {
        self.ask(Order::Prove, PROVEN, "to make progress").await;
    }

    async fn ask(&mut self, order: Order, answer: &str, what: &str) {
        let before = times_said(&self.process, answer);
        self.order(order).await;
        let what = format!("{} {what}", self.settings.name);
        let is_over =
            async || times_said(&self.process, answer) > before || self.process.has_exited();
        self.rig.expect(&what, is_over).await;
    }

    pub async fn end(&mut self, order: Order) {
        self.order(order).await;
        let what = format!("{} to end", self.settings.name);
        self.rig
            .expect(&what, async || self.process.has_exited())
            .await;
        if !self.process.has_exited() {
            return self.kill().await;
        }
        let status = self.process.exited().await;
        if !status.success() {
            self.rig
                .journal
                .fail(format!("{} ended with {status}", self.settings.name));
        }
        self.report_panics();
    }

    async fn kill(&mut self) {
        self.process.signal("KILL");
        self.process.exited().await;
        self.rig.journal.write(Entry::Killed(self.settings.run));
        self.report_panics();
    }

    /// Nothing else writes to standard error, and a panic in a task or an actor does not end the process.
    fn report_panics(&self) {
        let (name, text) = (&self.settings.name, self.process.stderr());
        if !text.is_empty() {
            self.rig.journal.fail(format!("{name} said: {text}"));
        }
    }

    async fn order(&mut self, order: Order) {
        let line = serde_json::to_string(&order).unwrap() + "\n";
        // It fails only if the process has ended, which `end` reports.
        let _ = self.orders.write_all(line.as_bytes()).await;
    }
}

fn times_said(process: &Process, word: &str) -> usize {
    String::from_utf8_lossy(&process.stdout())
        .matches(word)
        .count()
}

/// Spares the answers to probes, so that the process does not count as cut off, and nothing is excused.
fn drop_some(subject: &str, _: &[u8]) -> Fate {
    if !subject.starts_with("_INBOX") && fastrand::u32(..8) == 0 {
        Fate::Drop
    } else {
        Fate::Pass
    }
}

fn launch(rig: &Rig, settings: &mut Settings) -> (Process, ChildStdin) {
    rig.last_run.update(|run| run + 1);
    settings.run = rig.last_run.get();
    rig.journal.write(Entry::Started {
        run: settings.run,
        name: settings.name.clone(),
    });
    let mut process = Process::spawn(settings.command());
    let orders = process.stdin();
    (process, orders)
}
