//! Which parts of a benchmark run, and how their figures are printed.

/// Whether the command line names this part, or none.
pub fn wanted(part: &str) -> bool {
    let only = std::env::args().skip(1).find(|argument| !argument.starts_with("--"));
    only.is_none_or(|only| only.split(',').any(|name| name == part))
}

pub fn row(what: &str, ours: f64, baseline: f64, unit: &str) {
    println!("{what}: {ours:.2} {unit} beside {baseline:.2}, ratio {:.3}", ours / baseline);
}
