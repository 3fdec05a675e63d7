//! Checks the JetStream that a sharded flow keeps its leases in, and that it is the flow's only one.

use std::{collections::BTreeMap, time::Duration};

use async_nats::{HeaderMap, header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, jetstream::ErrorCode};
use bytes::Bytes;
use futures_util::StreamExt;
use serde::{Deserialize, de::IgnoredAny};
use tokio::time::{Instant, timeout_at};

use super::{
    Report, Trial, Verdict,
    permissions::{Need, try_all},
};
use crate::{
    Operation::Publish,
    Role,
    jetstream::{Failure, Sizing},
    protocol::wire::HomeId,
    sharding::{
        Bucket, ROLL_CALL, answer_to_roll_call,
        ownership::{Format, Table},
    },
    status::NAME_THE_DOMAIN,
};

const ROLL_CALL_TIME: Duration = Duration::from_secs(1);

/// What `$JS.API.INFO` says of an account, or of one of its tiers.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Usage {
    streams: i64,
    storage: i64,
    reserved_storage: i64,
    limits: Limits,
    tiers: BTreeMap<String, Usage>,
}

/// A negative number means no limit.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Limits {
    max_streams: i64,
    max_storage: i64,
}

impl Usage {
    /// The limit that leaves no room for another stream.
    fn full(&self) -> Option<&'static str> {
        let (limits, used) = (&self.limits, self.storage.max(self.reserved_storage));
        let free = limits.max_storage.saturating_sub(used);
        if !self.tiers.is_empty() {
            self.tiers.values().map(Self::full).min()?
        } else if (1..=self.streams).contains(&limits.max_streams) {
            Some("max_streams")
        } else {
            (limits.max_storage >= 0 && free < *Sizing::BYTES.start() as i64).then_some("max_file")
        }
    }
}

pub(super) async fn check(trial: &Trial<'_>, peer_home: Option<HomeId>, report: &mut Report) {
    let bucket = Bucket::new(trial.connection, trial.node.prefix(), None);
    let table_key = format!("table.{}", trial.flow);
    let exists = match bucket.api.info::<IgnoredAny>().await {
        Ok(_) => true,
        Err(failure) if failure.is(ErrorCode::STREAM_NOT_FOUND) => false,
        Err(Failure::Denied(_)) => {
            return try_all(trial, needs(trial, &bucket, false, false), report).await;
        }
        Err(failure) => {
            let remedy = "turn JetStream on for the server and the account, or name a domain that is in reach";
            return report.fail("jetstream", failure.to_string(), remedy);
        }
    };
    let mut table = None;
    if !exists {
        check_room(&bucket, report).await;
    } else if let Err(error) = bucket.ensure().await {
        report.fail(
            "jetstream",
            error.to_string(),
            "delete the bucket while no region runs, or use another prefix",
        );
    } else {
        report.ok(
            "jetstream",
            format!("the stream {} can hold the leases", bucket.api.stream),
        );
        match bucket
            .read(&table_key)
            .await
            .map(|entry| Table::decode(&entry))
        {
            Ok(Ok(found)) => table = found,
            Ok(Err(flaw)) => report.fail(
                "jetstream",
                format!("the flow's table cannot be used: {flaw}"),
                "upgrade ackline, or use another name for the flow",
            ),
            // A missing permission shows below.
            Err(_) => {}
        }
    }
    try_all(
        trial,
        needs(trial, &bucket, exists, table.is_some()),
        report,
    )
    .await;
    check_home(trial, table.as_ref(), peer_home, report).await;
}

fn needs(trial: &Trial<'_>, bucket: &Bucket, has_bucket: bool, has_table: bool) -> Vec<Need> {
    let unless = |is_spared, need| Need {
        otherwise: if is_spared {
            Verdict::Warning
        } else {
            Verdict::Failure
        },
        ..need
    };
    // The server acts on no request that is not JSON, and on no write that expects this revision.
    let call = |verb| Need {
        payload: "check".into(),
        ..Need::new(Publish, bucket.api.subject(verb))
    };
    let write = |key: &str| {
        let mut need = Need::new(
            Publish,
            bucket.write_subject(&format!("{key}.{}", trial.flow)),
        );
        (need.headers).insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, i64::MAX.to_string());
        need
    };
    let is_region = trial.role == Role::Region;
    let mut needs = vec![
        call("STREAM.INFO"),
        call("STREAM.MSG.GET"),
        unless(has_bucket, call("STREAM.CREATE")),
        unless(has_table && !is_region, write("table")),
    ];
    needs.extend(is_region.then(|| write("lease.*")));
    needs
}

async fn check_room(bucket: &Bucket, report: &mut Report) {
    let (api, subject) = (&bucket.api, format!("{}.INFO", bucket.api.root()));
    let stream = &api.stream;
    match api
        .request::<Usage>(subject.clone().into(), HeaderMap::new(), Bytes::new())
        .await
        .map(|usage| usage.full())
    {
        Ok(None) => report.ok(
            "jetstream",
            format!("the account has room for the stream {stream}"),
        ),
        Ok(Some(limit)) => {
            let remedy = format!("raise the account's {limit}, or delete a stream");
            report.fail(
                "jetstream",
                format!("the account's {limit} leaves no room for the stream {stream}"),
                &remedy,
            );
        }
        Err(failure) => {
            let detail = format!(
                "the stream {stream} is yet to be made, and the account's limits are not known: {failure}"
            );
            report.warn(
                "jetstream",
                detail,
                &format!("check as a user who may publish to {subject}"),
            );
        }
    }
}

async fn check_home(
    trial: &Trial<'_>,
    table: Option<&Table>,
    peer_home: Option<HomeId>,
    report: &mut Report,
) {
    let own = table.and_then(|table| table.home);
    let mut homes = Vec::from_iter(peer_home);
    if !trial.sends() {
        homes.extend(call_roll(trial, own).await);
    }
    let detail = "regions serve this flow with leases in another JetStream";
    let is_unused = !table.is_some_and(Table::has_members) && trial.connection.domain().is_none();
    if homes.iter().all(|&home| Some(home) == own) {
        report.ok(
            "home",
            match table {
                Some(table) => format!(
                    "the flow has {} shards here, and no other home answers",
                    table.shard_count()
                ),
                None => "the flow is new here, and no other home answers".into(),
            },
        );
    } else if trial.sends() && is_unused {
        report.warn("home", detail, NAME_THE_DOMAIN);
    } else {
        report.fail("home", detail, NAME_THE_DOMAIN);
    }
}

/// The first home other than `own` that answers.
async fn call_roll(trial: &Trial<'_>, own: Option<HomeId>) -> Option<HomeId> {
    let (client, subject) = (trial.connection.client(), trial.subject("owners"));
    let mut words = client.subscribe(subject.clone()).await.ok()?;
    client.publish(subject, ROLL_CALL.into()).await.ok()?;
    let until = Instant::now() + ROLL_CALL_TIME;
    loop {
        let home = answer_to_roll_call(&timeout_at(until, words.next()).await.ok()??.payload);
        if home.is_some() && home != own {
            return home;
        }
    }
}
