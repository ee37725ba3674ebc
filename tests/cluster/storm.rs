//! A seeded storm of faults on real processes.
