//! Cuts a WebSocket's bytes into whole messages and control frames (RFC 6455, section 5).
//!
//! A relay needs only the boundaries. Payloads stay masked and fragments stay as they were cut, so
//! whatever else is wrong with a frame is for the two ends to find.

use bytes::{Buf, BufMut, Bytes, BytesMut};

const CONTINUATION: u8 = 0;
const CLOSE: u8 = 8;
const PING: u8 = 9;
const PONG: u8 = 10;
const MAX_CONTROL: u64 = 125;

#[derive(Clone, Debug, PartialEq)]
pub enum Unit {
    Messages(Messages),
    Ping(Control),
    Pong(Control),
    Close(Control),
}

/// The frames of one or more whole messages.
#[derive(Clone, Debug, PartialEq)]
pub struct Messages {
    pub bytes: Bytes,
    pub count: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Control {
    pub frame: Bytes,
    /// Unmasked.
    pub payload: Vec<u8>,
}

/// Why a socket cannot go on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The connection has ended or failed.
    Broken,
    Malformed,
    TooLarge,
    /// There is no memory to spare for it.
    Overloaded,
}

/// Who a frame is for. Those for a server have to be masked.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Client,
    Server,
}

impl Fault {
    /// The frame that says so.
    pub fn close(self, to: Side) -> Bytes {
        match self {
            Self::Broken if to == Side::Server => to.close(1001, "the client has gone"),
            Self::Broken => to.close(1012, "the connection to the server was lost"),
            Self::Malformed => to.close(1002, "a frame breaks the protocol"),
            Self::TooLarge => to.close(1009, "a message is larger than --max-message-size"),
            Self::Overloaded => to.close(1013, "too much is waiting to be sent"),
        }
    }
}

impl Side {
    pub fn ping(self, payload: &[u8]) -> Bytes {
        self.frame(PING, payload)
    }

    pub fn pong(self, payload: &[u8]) -> Bytes {
        self.frame(PONG, payload)
    }

    pub fn close(self, code: u16, reason: &str) -> Bytes {
        let reason = &reason[..reason.floor_char_boundary(MAX_CONTROL as usize - 2)];
        self.frame(CLOSE, &[&code.to_be_bytes(), reason.as_bytes()].concat())
    }

    /// The answer to a close frame.
    pub fn echo(self, close: &Control) -> Bytes {
        self.frame(CLOSE, close.payload.get(..2).unwrap_or_default())
    }

    /// A frame of up to 125 bytes.
    pub fn frame(self, opcode: u8, payload: &[u8]) -> Bytes {
        let mask = (self == Self::Server).then(rand::random::<[u8; 4]>);
        let mut frame = vec![0x80 | opcode, payload.len() as u8 | u8::from(mask.is_some()) << 7];
        frame.extend(mask.iter().flatten());
        frame.extend(masked(payload, mask.unwrap_or_default()));
        frame.into()
    }
}

fn masked(payload: &[u8], mask: [u8; 4]) -> impl Iterator<Item = u8> {
    payload.iter().zip(mask.into_iter().cycle()).map(|(byte, mask)| byte ^ mask)
}

impl Control {
    /// The reason that a close frame gives.
    pub fn reason(&self) -> &[u8] {
        self.payload.get(2..).unwrap_or_default()
    }
}

impl Messages {
    /// Drops the first `count`, which must be fewer than there are.
    pub fn skip(&mut self, count: u64) {
        let rest = self.count - count;
        while self.count > rest
            && let Some(head) = Head::read(&self.bytes)
        {
            self.bytes.advance(head.size());
            self.count -= u64::from(head.is_last);
        }
    }
}

struct Head {
    is_last: bool,
    opcode: u8,
    mask: [u8; 4],
    /// The length of the head itself.
    length: usize,
    payload: u64,
}

impl Head {
    fn read(bytes: &[u8]) -> Option<Self> {
        let (&[first, second], rest) = bytes.split_first_chunk()?;
        let (payload, rest) = match second & 0x7f {
            126 => rest
                .split_first_chunk()
                .map(|(size, rest)| (u16::from_be_bytes(*size).into(), rest))?,
            127 => {
                rest.split_first_chunk().map(|(size, rest)| (u64::from_be_bytes(*size), rest))?
            }
            size => (size.into(), rest),
        };
        let (&mask, rest) =
            if second & 0x80 == 0 { (&[0; 4], rest) } else { rest.split_first_chunk()? };
        let length = bytes.len() - rest.len();
        Some(Self { is_last: first & 0x80 != 0, opcode: first & 0x0f, mask, length, payload })
    }

    fn size(&self) -> usize {
        self.length.saturating_add(self.payload.try_into().unwrap_or(usize::MAX))
    }
}

/// The bytes that have come and are not yet a whole unit. It holds no memory while there are none.
pub struct Frames {
    buffer: BytesMut,
    /// How much of the buffer's allocation lies before its start.
    skipped: usize,
    /// The frames so far of a message in fragments.
    fragments: BytesMut,
    max_message: usize,
}

impl Frames {
    pub fn new(max_message: usize) -> Self {
        Self { buffer: BytesMut::new(), skipped: 0, fragments: BytesMut::new(), max_message }
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub fn held(&self) -> usize {
        self.skipped + self.buffer.len() + self.fragments.len()
    }

    /// A control frame in the midst of a message's fragments comes out before that message.
    pub fn next(&mut self) -> Result<Option<Unit>, Fault> {
        while let Some(head) = Head::read(&self.buffer) {
            let is_control = head.opcode & 8 != 0;
            let continues = !self.fragments.is_empty();
            if is_control && (!head.is_last || head.payload > MAX_CONTROL || head.opcode > PONG)
                || !is_control && continues != (head.opcode == CONTINUATION)
            {
                return Err(Fault::Malformed);
            }
            if !is_control
                && head.payload > self.max_message.saturating_sub(self.fragments.len()) as u64
                || self.fragments.len() > self.max_message.saturating_mul(2)
            {
                return Err(Fault::TooLarge);
            }
            if self.buffer.len() < head.size() {
                break;
            }
            if is_control {
                return Ok(Some(self.control(&head)));
            }
            if head.is_last && !continues {
                return Ok(Some(Unit::Messages(self.run())));
            }
            let fragment = self.take(head.size());
            self.fragments.put(fragment);
            if head.is_last {
                let bytes = std::mem::take(&mut self.fragments).freeze();
                return Ok(Some(Unit::Messages(Messages { bytes, count: 1 })));
            }
        }
        Ok(None)
    }

    fn control(&mut self, head: &Head) -> Unit {
        let frame = self.take(head.size());
        let control =
            Control { payload: masked(&frame[head.length..], head.mask).collect(), frame };
        match head.opcode {
            PING => Unit::Ping(control),
            PONG => Unit::Pong(control),
            _ => Unit::Close(control),
        }
    }

    /// As many whole, unfragmented messages as follow one another.
    fn run(&mut self) -> Messages {
        let (mut size, mut count) = (0, 0);
        while let Some(head) = Head::read(&self.buffer[size..])
            && head.is_last
            && (1..CLOSE).contains(&head.opcode)
            && head.payload <= self.max_message as u64
            && head.size() <= self.buffer.len() - size
        {
            (size, count) = (size + head.size(), count + 1);
        }
        Messages { bytes: self.take(size), count }
    }

    /// Neither the piece nor the rest is left keeping an allocation of more than twice its size alive,
    /// since what they hold is counted by their lengths.
    fn take(&mut self, size: usize) -> Bytes {
        let rest = self.buffer.len() - size;
        if size >= self.skipped + rest {
            let rest = BytesMut::from(&self.buffer[size..]);
            let mut piece = std::mem::replace(&mut self.buffer, rest);
            self.skipped = 0;
            piece.truncate(size);
            return piece.freeze();
        }
        let piece = Bytes::copy_from_slice(&self.buffer[..size]);
        self.buffer.advance(size);
        self.skipped += size;
        if self.skipped > rest {
            self.buffer = BytesMut::from(&self.buffer[..]);
            self.skipped = 0;
        }
        piece
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cut(bytes: &[u8], piece: usize) -> Result<Vec<Unit>, Fault> {
        let (mut frames, mut units) = (Frames::new(300), Vec::new());
        for piece in bytes.chunks(piece) {
            frames.extend(piece);
            while let Some(unit) = frames.next()? {
                units.push(unit);
            }
        }
        Ok(units)
    }

    #[test]
    fn however_the_bytes_arrive_a_ping_overtakes_only_the_message_that_it_interrupts() {
        let (first, last, ping) = (b"\x01\x01a", b"\x80\x01b", Side::Server.ping(b"hi"));
        let long = [&b"\x82\x7e\x01\x00"[..], &[7; 256]].concat();
        let stream = [&long[..], &long, first, &ping, last].concat();
        for piece in 1..stream.len() {
            let (mut bytes, mut count) = (Vec::new(), 0);
            for unit in cut(&stream, piece).unwrap() {
                match unit {
                    Unit::Messages(messages) => {
                        bytes.extend(messages.bytes);
                        count += messages.count;
                    }
                    Unit::Ping(ping) => assert_eq!((count, &ping.payload[..]), (2, &b"hi"[..])),
                    other => unreachable!("{other:?}"),
                }
            }
            assert_eq!((bytes, count), ([&long[..], &long, first, last].concat(), 3));
        }
    }

    #[test]
    fn a_frame_out_of_place_or_too_large_is_refused_from_its_head() {
        for (bytes, fault) in [
            (&b"\x80\x00"[..], Fault::Malformed),
            (b"\x01\x00\x81\x00", Fault::Malformed),
            (b"\x09\x00", Fault::Malformed),
            (b"\x89\x7e\x00\x7e", Fault::Malformed),
            (b"\x81\x00\x82\x7e\x01\x2d", Fault::TooLarge),
            (b"\x82\x7f\xff\xff\xff\xff\xff\xff\xff\xff", Fault::TooLarge),
            (&[&b"\x01\x00"[..], &[0; 2000]].concat(), Fault::TooLarge),
        ] {
            assert_eq!(cut(bytes, 64), Err(fault), "{bytes:x?}");
        }
    }

    #[test]
    fn a_small_message_does_not_keep_a_large_read_alive() {
        let pongs = b"\x8a\x00".repeat(5000);
        let units = cut(&[b"\x81\x01a", &pongs[..], b"\x81\x01b"].concat(), usize::MAX).unwrap();
        for unit in units {
            if let Unit::Messages(messages) = unit {
                assert!(messages.bytes.try_into_mut().unwrap().capacity() <= 8);
            }
        }
    }

    /// The messages' bytes and their count, and the control frames.
    fn contents(bytes: &[u8], piece: usize) -> Result<(Vec<u8>, u64, Vec<Bytes>), Fault> {
        let (mut data, mut count, mut controls) = (Vec::new(), 0, Vec::new());
        for unit in cut(bytes, piece)? {
            match unit {
                Unit::Messages(mut messages) => {
                    data.extend(&messages.bytes);
                    count += messages.count;
                    messages.skip(messages.count - 1);
                    let last = [Unit::Messages(messages.clone())];
                    assert_eq!(cut(&messages.bytes, usize::MAX).unwrap(), last);
                }
                Unit::Ping(control) | Unit::Pong(control) | Unit::Close(control) => {
                    controls.push(control.frame);
                }
            }
        }
        Ok((data, count, controls))
    }

    #[test]
    fn no_input_makes_it_panic_invent_bytes_or_depend_on_how_they_arrive() {
        let seeds: [&[u8]; 4] = [
            b"\x01\x02ab\x89\x01p\x00\x00\x80\x01c",
            b"\x81\x83maskabc\x82\x00\x8a\x81maskp\x88\x04\x03\xe8ok",
            b"\x82\x7e\x00\x03abc\x81\x01d\x81\x01e",
            b"\x82\xff\0\0\0\0\0\0\0\x02maskab\x89\x00",
        ];
        for bytes in crate::fuzz::mutations(&seeds, 5_000) {
            let whole = contents(&bytes, usize::MAX);
            assert_eq!(contents(&bytes, 3), whole, "{bytes:x?}");
            let (data, _, controls) = whole.unwrap_or_default();
            assert!(data.len() + controls.concat().len() <= bytes.len(), "{bytes:x?}");
        }
    }
}
