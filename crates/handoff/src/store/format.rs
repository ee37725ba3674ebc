//! The bytes of one save: a line with the version and a checksum, a line of JSON, and the state.

use bytes::Bytes;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

const MAGIC: &str = "sojourn-save";
const VERSION: &str = "1";

/// The line of JSON in a save.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Header {
    /// The session's key.
    pub key: String,
    /// When its state was taken.
    pub saved_at: jiff::Timestamp,
    /// It is a tombstone: the session was removed, and the state is empty.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub removed: bool,
}

impl Header {
    /// For a state that is taken now.
    pub fn now(key: &str) -> Self {
        Self { key: key.to_owned(), saved_at: jiff::Timestamp::now(), removed: false }
    }
}

pub(super) fn sha256(parts: &[&[u8]]) -> String {
    let mut context = Context::new(&SHA256);
    parts.iter().for_each(|part| context.update(part));
    context.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The pieces of the object.
pub(super) fn encode(header: &Header, state: Bytes) -> [Bytes; 2] {
    let json = serde_json::json!(header).to_string() + "\n";
    let checksum = sha256(&[json.as_bytes(), &state]);
    [format!("{MAGIC} {VERSION} {checksum}\n{json}").into(), state]
}

/// An error completes the sentence "the save …".
pub(super) fn decode(save: &Bytes) -> Result<(Header, Bytes), String> {
    let not_a_save = || "is damaged: it does not begin as a save does".to_owned();
    let (first, rest) = split_line(save).ok_or_else(not_a_save)?;
    let words: Vec<_> = str::from_utf8(first).map_err(|_| not_a_save())?.split(' ').collect();
    match words[..] {
        [MAGIC, VERSION, checksum] if checksum == sha256(&[rest]) => {}
        [MAGIC, VERSION, _] => {
            return Err("is damaged or cut short: its checksum is wrong".to_owned());
        }
        [MAGIC, version, ..] if version.parse::<u16>().is_ok_and(|version| version > 1) => {
            return Err(format!("has format version {version}, which needs a later Sojourn"));
        }
        _ => return Err(not_a_save()),
    }
    let (json, state) = split_line(rest).ok_or_else(not_a_save)?;
    let header =
        serde_json::from_slice(json).map_err(|error| format!("has a bad header: {error}"))?;
    Ok((header, save.slice_ref(state)))
}

/// The header alone, unchecked, from the first bytes of a save.
pub(super) fn peek(start: &[u8]) -> Option<Header> {
    serde_json::from_slice(split_line(split_line(start)?.1)?.0).ok()
}

fn split_line(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = bytes.iter().position(|&byte| byte == b'\n')?;
    Some((&bytes[..end], &bytes[end + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As the first release that could save wrote it. It must never change.
    const FIRST: &[u8] = b"sojourn-save 1 9125fefdb565551b1af97ebc464208ff0dcc615b7056f079d73be2878920d3ff\n{\"key\":\"team/a\",\"savedAt\":\"2026-01-02T03:04:05Z\"}\none\ntwo\xff";

    #[test]
    fn a_save_of_version_1_opens() {
        let (header, state) = decode(&Bytes::from_static(FIRST)).unwrap();
        assert_eq!((&*header.key, &state[..]), ("team/a", &b"one\ntwo\xff"[..]));
        assert_eq!(encode(&header, state).concat(), FIRST);
    }

    #[test]
    fn no_cut_no_changed_bit_and_no_added_byte_goes_unnoticed() {
        for length in 0..FIRST.len() {
            assert!(decode(&Bytes::from_static(&FIRST[..length])).is_err(), "cut to {length}");
        }
        for bit in 0..FIRST.len() * 8 {
            let mut save = FIRST.to_vec();
            save[bit / 8] ^= 1 << (bit % 8);
            assert!(decode(&save.into()).is_err(), "bit {bit}");
        }
        assert!(decode(&[FIRST, b"\n"].concat().into()).is_err());
    }

    #[test]
    fn no_input_makes_a_save_panic_or_open_as_another() {
        use rand::{RngExt, SeedableRng};
        let factor = std::env::var("SOJOURN_FUZZ").map_or(1, |factor| factor.parse().unwrap());
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        for _ in 0..5_000 * factor {
            let mut save = FIRST.to_vec();
            let at = random.random_range(0..save.len());
            let end = save.len().min(at + random.random_range(0..40));
            let length = random.random_range(0..8);
            let noise = (0..length).map(|_| b"\n \"{}1\xff\0"[random.random_range(0..8)]);
            save.splice(at..end, noise.collect::<Vec<_>>());
            drop(peek(&save));
            assert_eq!(decode(&save.clone().into()).is_ok(), save == FIRST);
        }
    }

    #[test]
    fn a_later_version_is_named() {
        let error = decode(&Bytes::from_static(b"sojourn-save 2 anything at all\n")).unwrap_err();
        assert!(error.contains("version 2"), "{error}");
    }
}
