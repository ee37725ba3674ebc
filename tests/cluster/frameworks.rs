//! Real frameworks and their stock clients, with and without an adapter.
