//! A pool's `fleet`: a fixed number of servers that go where they are needed.

use kube::core::Duration;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::duration;

/// A fixed number of servers that go where they are needed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "(self.algorithm == 'MobileServers') == has(self.speed)",
        "fieldPath": ".speed",
        "message": "give a speed with MobileServers, and none with FacilityLocation",
    },
    {
        "rule": "self.algorithm == 'MobileServers' ? !has(self.alpha) && !has(self.beta) && !has(self.serviceCost) : !has(self.augmentation) && !has(self.movementCost)",
        "message": "alpha, beta and serviceCost go with FacilityLocation; augmentation and movementCost with MobileServers",
    },
    {
        "rule": "self.algorithm != 'MobileServers' || !has(self.servers) || self.servers <= 32",
        "fieldPath": ".servers",
        "message": "MobileServers moves up to 32 servers",
    },
]))]
#[non_exhaustive]
pub struct Fleet {
    /// The rule that moves the servers.
    pub algorithm: FleetAlgorithm,
    /// How many pods there are, over all the sites that name a workload. Left out in a pool of Servers written by hand.
    #[schemars(range(min = 1, max = 1024))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub servers: Option<u32>,
    /// How long a new pod may take to be ready, or an old one to be emptied, before the move is given up.
    #[schemars(schema_with = "duration")]
    pub timeout: Duration,
    /// For FacilityLocation: what is to be kept low. Distance if left out and every site has a location, and otherwise Uncovered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service_cost: Option<ServiceCost>,
    /// For FacilityLocation: servers move once the service cost is alpha times the least possible, plus beta. 1.5 if left out.
    #[schemars(range(min = 1, max = 1e6))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alpha: Option<f64>,
    /// For FacilityLocation: see alpha. 1 if left out.
    #[schemars(range(min = 0, max = 1e12))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub beta: Option<f64>,
    /// For MobileServers: a server's top speed, in metres per second on the Earth or units per second on a plane.
    #[schemars(range(min = 0.000001, max = 1e9))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub speed: Option<f64>,
    /// For MobileServers: the top speed is 1 plus this times the speed that the algorithm plans with. 0.5 if left out.
    #[schemars(range(min = 0, max = 1))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub augmentation: Option<f64>,
    /// For MobileServers: what moving a distance costs, where being that far from a request for a slot costs 1. From 2 on, servers hold back. 1 if left out.
    #[schemars(range(min = 1, max = 1e6))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub movement_cost: Option<f64>,
}

impl Default for Fleet {
    fn default() -> Self {
        let (algorithm, servers, service_cost, alpha, beta, speed, augmentation, movement_cost) =
            Default::default();
        let timeout = std::time::Duration::from_mins(5).into();
        Self {
            algorithm,
            servers,
            timeout,
            service_cost,
            alpha,
            beta,
            speed,
            augmentation,
            movement_cost,
        }
    }
}

/// The rule that moves a fleet's servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum FleetAlgorithm {
    /// Between sites, to where the sessions are.
    #[default]
    FacilityLocation,
    /// Freely and at a bounded speed, after the sessions' locations.
    MobileServers,
}

/// What FacilityLocation keeps low.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum ServiceCost {
    /// The load of the sessions at sites with no server.
    Uncovered,
    /// The load beyond what each site's servers hold.
    OverCapacity,
    /// Each session's load times the hold cost from its site to the nearest server.
    Distance,
}
