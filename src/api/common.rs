//! Types that several resources share.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// A point: lat and lon on the Earth, or x and y on a plane. One pool uses one of the two.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.lat) == has(self.lon) && has(self.x) == has(self.y) && has(self.lat) != has(self.x)",
    "message": "give either lat and lon, or x and y",
}]))]
#[non_exhaustive]
pub struct Location {
    /// Degrees north of the equator.
    #[schemars(range(min = -90, max = 90))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lat: Option<f64>,
    /// Degrees east of Greenwich.
    #[schemars(range(min = -180, max = 180))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lon: Option<f64>,
    /// Plane units to the east.
    #[schemars(range(min = -1e9, max = 1e9))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub x: Option<f64>,
    /// Plane units to the north.
    #[schemars(range(min = -1e9, max = 1e9))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub y: Option<f64>,
}

impl Location {
    /// A point on the Earth.
    pub fn globe(lat: f64, lon: f64) -> Self {
        Self { lat: Some(lat), lon: Some(lon), ..Self::default() }
    }

    /// A point on a plane.
    pub fn plane(x: f64, y: f64) -> Self {
        Self { x: Some(x), y: Some(y), ..Self::default() }
    }
}

/// Conditions on labels, all of which have to hold.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LabelSelector {
    /// Labels that must be there, with these values.
    #[schemars(extend("maxProperties" = 64))]
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
    /// Further conditions, one label each.
    #[schemars(length(max = 64))]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub match_expressions: Vec<Requirement>,
}

/// A condition on one label.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) && size(self.values) > 0)",
    "message": "give values with In and NotIn, and none with Exists and DoesNotExist",
}]))]
#[non_exhaustive]
pub struct Requirement {
    /// The label.
    pub key: String,
    /// How it is tested.
    pub operator: Operator,
    /// The values for In and NotIn.
    #[schemars(length(max = 1024))]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<String>,
}

/// How a label is tested.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Operator {
    /// It has one of the values.
    #[default]
    In,
    /// It is missing, or has none of the values.
    NotIn,
    /// It is there.
    Exists,
    /// It is missing.
    DoesNotExist,
}

/// A port of a pod.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Port {
    /// By number.
    Number(u16),
    /// By the name that one of its containers gives it.
    Name(String),
}

impl JsonSchema for Port {
    fn schema_name() -> Cow<'static, str> {
        "Port".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "x-kubernetes-validations": [{
                "rule": "type(self) == int ? self >= 1 && self <= 65535 : size(self) >= 1 && size(self) <= 15",
                "message": "give a port number from 1 to 65535, or the name of a container's port",
            }],
        })
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Name(name) => write!(f, "{name:?}"),
        }
    }
}

/// The schema of a duration from 10 ms to a day.
pub(super) fn duration(_: &mut SchemaGenerator) -> Schema {
    duration_within("10ms", "24h", "500ms, 30s or 1m30s")
}

/// The schema of a duration from a second to a year.
pub(super) fn lifetime(_: &mut SchemaGenerator) -> Schema {
    duration_within("1s", "8760h", "30s, 15m or 72h")
}

fn duration_within(least: &str, most: &str, examples: &str) -> Schema {
    json_schema!({
        "type": "string",
        "maxLength": 32,
        "x-kubernetes-validations": [{
            "rule": format!("self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >= duration('{least}') && duration(self) <= duration('{most}')"),
            "message": format!("give a duration from {least} to {most}, such as {examples}"),
        }],
    })
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
