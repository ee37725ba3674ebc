//! The CRDs as YAML, and the API reference that is generated from them.

use std::fmt::Write;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use serde_json::Value;

use crate::engine::Algorithm;

pub fn yaml(crd: &CustomResourceDefinition) -> anyhow::Result<String> {
    Ok(format!(
        "---\n# Generated from src/api by `make generate`.\n{}",
        serde_saphyr::to_string(crd)?
    ))
}

pub fn markdown() -> anyhow::Result<String> {
    let mut page = String::from(
        "# API reference\n\n<!-- Generated from src/api by `make generate`. -->\n\n\
         Every kind is in `sojourn.dev/v1alpha1`, is namespaced, and is listed by `kubectl get sojourn`.\n\
         Labels, annotations and the reasons in conditions are in [operations](operations.md).\n",
    );
    for crd in super::crds() {
        let schema =
            &serde_json::to_value(&crd)?["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        writeln!(page, "\n## {}\n\n{}\n", crd.spec.names.kind, text(&schema["description"]))?;
        writeln!(page, "| Field | Type | Default | Meaning |\n|---|---|---|---|")?;
        for part in ["spec", "status"] {
            rows(&mut page, part, &schema["properties"][part])?;
        }
    }
    writeln!(page, "\n## Algorithms\n\n| `placement.algorithm` | Rule |\n|---|---|")?;
    for algorithm in Algorithm::ALL.iter().filter(|algorithm| !algorithm.is_baseline()) {
        writeln!(page, "| `{algorithm}` | {} |", algorithm.summary())?;
    }
    Ok(page)
}

fn rows(page: &mut String, path: &str, schema: &Value) -> std::fmt::Result {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let required =
            schema["required"].as_array().is_some_and(|names| names.iter().any(|n| n == name));
        let default = match &field["default"] {
            _ if required => "required".to_owned(),
            Value::Null | Value::Object(_) => String::new(),
            value => format!("`{}`", text(value)),
        };
        let element = field.get("items").unwrap_or(field);
        let known = well_known(element);
        writeln!(
            page,
            "| `{path}.{name}` | {} | {default} | {} |",
            kind(field),
            text(&field["description"])
        )?;
        if known.is_none() {
            rows(
                page,
                &format!("{path}.{name}{}", if field.get("items").is_some() { "[]" } else { "" }),
                element,
            )?;
        }
    }
    Ok(())
}

/// A name for a type that is not worth spelling out at each use.
fn well_known(schema: &Value) -> Option<&'static str> {
    let marks = [
        ("lat", "`{lat, lon}` or `{x, y}`"),
        ("matchLabels", "label selector"),
        ("lastTransitionTime", "condition"),
    ];
    marks
        .into_iter()
        .find(|(field, _)| schema["properties"].get(field).is_some())
        .map(|(_, name)| name)
}

fn kind(schema: &Value) -> String {
    let most =
        |limit: &str| schema.get(limit).map(|count| format!("up to {count} ")).unwrap_or_default();
    if let Some(name) = well_known(schema) {
        name.to_owned()
    } else if let Some(items) = schema.get("items") {
        format!("list of {}{}s", most("maxItems"), kind(items))
    } else if let Some(values) = schema.get("additionalProperties") {
        format!("map of {}{}s", most("maxProperties"), text(&values["type"]))
    } else if let Some(values) = schema["enum"].as_array() {
        let names: Vec<_> =
            values.iter().filter_map(Value::as_str).map(|name| format!("`{name}`")).collect();
        names.join(", ")
    } else if let (Some(low), Some(high)) = (schema.get("minimum"), schema.get("maximum")) {
        format!("{}, {} to {}", text(&schema["type"]), text(low), text(high))
    } else {
        schema["type"].as_str().unwrap_or("number or name").to_owned()
    }
}

fn text(value: &Value) -> String {
    match (value.as_str(), value.as_f64()) {
        (Some(text), _) => text.replace('\n', " "),
        (_, Some(number)) if number.abs() >= 1e6 => format!("{number:e}"),
        (_, Some(number)) => number.to_string(),
        _ => value.to_string(),
    }
}
