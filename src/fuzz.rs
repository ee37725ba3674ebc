//! Seeded mutations of good input, for the tests of everything that parses what users send.

use rand::prelude::*;
use rand::rngs::ChaCha8Rng;

const AWKWARD: &[&str] = &[
    "",
    "-",
    "-0",
    "0",
    "1e308",
    "1e999",
    "-1e999",
    "NaN",
    "inf",
    "99999999999999999999",
    "0.0000000001",
    "null",
    "[]",
    "{}",
    "\"",
    "\\",
    ",",
    ";",
    "\t",
    "\r",
    "\n",
    "\0",
    ":",
    ".",
    "/",
    " ",
    "\u{feff}",
    "\u{a0}",
    "é",
    "日",
    "PM",
    "Z",
    "+25:00",
];

/// `count` inputs, each a few edits away from one of `seeds`. `SOJOURN_FUZZ` multiplies the count.
pub fn mutations(seeds: &[impl AsRef<[u8]>], count: usize) -> impl Iterator<Item = Vec<u8>> {
    let factor = std::env::var("SOJOURN_FUZZ").map_or(1, |factor| factor.parse().unwrap());
    let mut random = ChaCha8Rng::seed_from_u64(1);
    (0..count * factor).map(move |_| {
        let mut input = seeds.choose(&mut random).unwrap().as_ref().to_vec();
        for _ in 0..random.random_range(1..4) {
            let start = random.random_range(0..=input.len());
            let end = (start + random.random_range(0..6)).min(input.len());
            let from = random.random_range(0..=input.len());
            let replacement = match random.random_range(0..4) {
                0 => vec![random.random()],
                1 => input[from..].iter().copied().take(random.random_range(0..24)).collect(),
                _ => AWKWARD.choose(&mut random).unwrap().as_bytes().to_vec(),
            };
            input.splice(start..end, replacement);
        }
        input
    })
}
