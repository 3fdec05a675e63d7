//! The settings that a flow's producers and regions have in common.

use super::{
    ownership::{Exclusion, MAX_SHARDS},
    store::{LeaseStore, LeaseStoreError, OpenError},
};
use crate::{Node, Role, SpawnError, controller::check, name::Name, protocol::wire::HomeId};

#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) shards: u32,
    pub(super) replicas: Option<usize>,
}

impl Default for Layout {
    fn default() -> Self {
        Self {
            shards: 64,
            replicas: None,
        }
    }
}

impl Layout {
    /// Checks the settings, first by themselves and then against the flow's table.
    pub(super) async fn open(
        &self,
        node: &Node,
        flow: &Name,
        role: Role,
    ) -> Result<(LeaseStore, Option<HomeId>), SpawnError> {
        check(
            (1..=MAX_SHARDS).contains(&self.shards),
            "shards",
            "be from 1 to 4,096",
        )?;
        let replicas_fit = self
            .replicas
            .is_none_or(|replicas| (1..=5).contains(&replicas));
        check(replicas_fit, "lease_replicas", "be from 1 to 5")?;
        let opening = LeaseStore::open(node, flow, self.shards, self.replicas, role);
        let opened = node.closed().run_until_cancelled(opening).await;
        opened
            .ok_or(SpawnError::NodeClosed)?
            .map_err(|error| match error {
                OpenError::Refused(Exclusion::ShardCount(flow)) => SpawnError::ShardCount {
                    flow,
                    configured: self.shards,
                },
                OpenError::Store(LeaseStoreError::Denied(denied)) => SpawnError::Denied(denied),
                error => SpawnError::JetStream(error.into()),
            })
    }
}

/// The methods of a builder whose pattern has a [`Layout`] in its field `layout`.
macro_rules! layout_settings {
    () => {
        /// How many shards the flow has. Default: 64; at most 4,096. Choose several for each node that there may be.
        ///
        /// The flow's first producer or region fixes this for good, and one with another count is refused.
        pub fn shards(mut self, shards: u32) -> Self {
            self.pattern.layout.shards = shards;
            self
        }

        /// On how many servers the bucket of leases is kept, if this controller is the one to create it.
        /// Default: three, or as many as the cluster and the account allow.
        pub fn lease_replicas(mut self, replicas: usize) -> Self {
            self.pattern.layout.replicas = Some(replicas);
            self
        }
    };
}
pub(super) use layout_settings;
