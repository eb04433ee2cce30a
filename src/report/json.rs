//! The JSON forms of values and reports.

use std::time::Duration;

use serde_json::{Map, Value, json};

use super::Report;
use crate::runtime::Counts;

/// The version of the keys that commands print.
pub(crate) const SCHEMA: u32 = 1;

/// JSON has no numbers that are not finite, so those are strings.
pub(crate) fn number(value: f64) -> Value {
    if value.is_finite() { json!(value) } else { json!(value.to_string().to_lowercase()) }
}

/// For `#[serde(with)]`: floats as their bytes, so that those that are not finite come back too.
pub(crate) mod bits {
    use bytemuck::Pod;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<T: Pod, S: Serializer>(value: &Option<T>, serializer: S) -> Result<S::Ok, S::Error> {
        value.as_ref().map(bytemuck::bytes_of).serialize(serializer)
    }

    pub fn deserialize<'a, T: Pod, D: Deserializer<'a>>(deserializer: D) -> Result<Option<T>, D::Error> {
        let bytes: Option<Vec<u8>> = Deserialize::deserialize(deserializer)?;
        Ok(bytes.and_then(|bytes| bytemuck::try_pod_read_unaligned(&bytes).ok()))
    }
}

pub(crate) fn ms(time: Duration) -> Value {
    json!(time.as_micros() as f64 / 1e3)
}

pub(crate) fn change([before, after]: [Value; 2]) -> Value {
    json!({ "before": before, "after": after })
}

/// The object that a command prints.
pub(crate) fn document(fields: Value) -> Value {
    let mut document: Map<String, Value> = Map::from_iter([("schema".to_owned(), json!(SCHEMA))]);
    if let Value::Object(fields) = fields {
        document.extend(fields);
    }
    Value::Object(document)
}

pub(crate) fn counts(counts: &Counts) -> Value {
    let Counts { ops, tests, loads, stores, temporary, calls } = counts;
    json!({ "ops": ops, "tests": tests, "loads": loads, "stores": stores, "temporary": temporary, "calls": calls })
}

pub(crate) fn optimization(program: String, report: &Report) -> Value {
    let phases = report.phases.iter().map(|phase| {
        json!({
            "name": phase.name, "stop": phase.stop.name(), "rule": phase.culprit, "iterations": phase.iterations,
            "nodes": phase.nodes, "classes": phase.classes, "ms": ms(phase.time),
        })
    });
    let rules = report.rules.iter().map(|(name, rule)| {
        (
            name.clone(),
            json!({ "matches": rule.matches, "applied": rule.applied, "nodes": rule.nodes, "ms": ms(rule.time) }),
        )
    });
    json!({
        "program": program,
        "cost": change(report.cost.map(number)),
        "nodes_by_depth": change(report.depths.each_ref().map(|depths| json!(depths.0))),
        "phases": phases.collect::<Vec<Value>>(),
        "rules": rules.collect::<Map<String, Value>>(),
        "ms": report.stages.iter().map(|&(stage, time)| (stage.to_owned(), ms(time))).collect::<Map<String, Value>>(),
    })
}
