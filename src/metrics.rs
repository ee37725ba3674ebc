//! Declares a program's metrics once, for its registry and for the manual.

use prometheus::core::{Collector, MetricVec, MetricVecBuilder};

/// Each metric's name, type, labels and meaning.
pub type Catalogue =
    &'static [(&'static str, &'static str, &'static [&'static str], &'static str)];

pub const SECONDS: &[f64] =
    &[0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];

/// A histogram's name ends with its unit.
pub fn buckets(name: &str) -> Vec<f64> {
    if name.ends_with("_bytes") {
        // From 1 KiB to 1 GiB.
        (0..=10).map(|step| 1024.0 * 4_f64.powi(step)).collect()
    } else {
        SECONDS.to_vec()
    }
}

macro_rules! metrics {
    ($($field:ident: $kind:ident = $name:literal [$($label:ident),*] $help:literal;)*) => {
        pub struct Metrics {
            registry: prometheus::Registry,
            $(pub $field: $kind,)*
        }

        impl Metrics {
            pub fn new() -> prometheus::Result<Self> {
                let registry = prometheus::Registry::new();
                #[cfg(target_os = "linux")]
                registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
                $(
                    let $field = $crate::metrics::metrics!(@new $kind, $name, $help, &[$(stringify!($label)),*])?;
                    registry.register(Box::new($field.clone()))?;
                )*
                Ok(Self { registry, $($field),* })
            }

            pub fn render(&self) -> prometheus::Result<String> {
                prometheus::TextEncoder::new().encode_to_string(&self.registry.gather())
            }

            /// Drops every series that has all of these labels.
            #[allow(dead_code)]
            pub fn forget(&self, labels: &[(&str, &str)]) {
                $($crate::metrics::forget(&self.$field, labels);)*
            }
        }

        pub const CATALOGUE: $crate::metrics::Catalogue =
            &[$(($name, stringify!($kind), &[$(stringify!($label)),*], $help)),*];
    };
    (@new HistogramVec, $name:literal, $help:literal, $labels:expr) => {
        HistogramVec::new(prometheus::HistogramOpts::new($name, $help).buckets($crate::metrics::buckets($name)), $labels)
    };
    (@new $kind:ident, $name:literal, $help:literal, $labels:expr) => {
        $kind::new(prometheus::Opts::new($name, $help), $labels)
    };
}

pub(crate) use metrics;

pub fn forget<T: MetricVecBuilder>(family: &MetricVec<T>, labels: &[(&str, &str)]) {
    for series in family.collect().iter().flat_map(|family| family.get_metric()) {
        let own: Vec<_> =
            series.get_label().iter().map(|pair| (pair.name(), pair.value())).collect();
        if labels.iter().all(|label| own.contains(label)) {
            // It was there a moment ago, and all that matters is that it is not there now.
            let _ = family.remove(&own.into_iter().collect::<std::collections::HashMap<_, _>>());
        }
    }
}

fn table(catalogue: Catalogue) -> String {
    let row = |(name, kind, labels, help): &(&str, &str, &[&str], &str)| {
        let kind = kind.trim_start_matches("Int").trim_end_matches("Vec").to_lowercase();
        format!("| `{name}` | {kind} | {} | {help} |\n", labels.join(", "))
    };
    "| Metric | Type | Labels | Meaning |\n|---|---|---|---|\n".to_owned()
        + &catalogue.iter().map(row).collect::<String>()
}

/// The manual's page of metrics.
pub fn reference(operator: Catalogue, gateway: Catalogue, host: Catalogue) -> String {
    format!(
        "# Metrics\n\n<!-- Generated from the source by `make generate`. -->\n\n\
         No label ever holds a session's name. On Linux the usual `process_` metrics are there too. The chart\n\
         has a [dashboard](../deploy/chart/files/dashboard.json) and [alert rules](../deploy/chart/files/rules.yaml).\n\n\
         ## The operator\n\n\
         Every replica serves `/metrics` on its `--listen` address, with no token. Only the leader has the\n\
         series of pools, so sum over replicas. A pool's or a server's series go when it does.\n\n{}\n\
         A pool's distance from the optimum is\n\
         `rate(sojourn_sampled_cost_total[1h]) / rate(sojourn_sampled_optimal_cost_total[1h])`.\n\
         Use a window that holds many moves: the optimum pays for each at another time than the pool does.\n\n\
         ## The gateway\n\n\
         A gateway serves `/metrics` on its `--metrics-listen` address.\n\n{}\n\
         ## The host\n\n\
         `sojourn host` serves `/metrics` if it is given `--metrics-listen`. The dashboard and the alerts go by the\n\
         labels `namespace` and `pod`, which a PodMonitor adds.\n\n{}",
        table(operator),
        table(gateway),
        table(host),
    )
}
