//! Gives a length to a state that has none, without keeping a large one in memory.

use std::io;
use std::pin::Pin;
use std::sync::Once;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncSeekExt, AsyncWriteExt, ReadBuf};

use crate::handoff::{BoxError, StateStream};

/// A state that is larger goes to a temporary file.
const IN_MEMORY: usize = 1 << 20;
const PIECE: usize = 256 << 10;

/// The same state, with an exact size. One that has none is read to its end first.
pub async fn with_length(mut state: StateStream) -> Result<StateStream, BoxError> {
    if state.size_hint().exact().is_some() {
        return Ok(state);
    }
    let mut buffer = BytesMut::new();
    if fill(&mut buffer, &mut state, IN_MEMORY).await? == Filled::Whole {
        return Ok(buffer.freeze().into());
    }
    let Some(mut file) = temporary_file() else {
        fill(&mut buffer, &mut state, usize::MAX).await?;
        return Ok(buffer.freeze().into());
    };
    let unwritten =
        |error: io::Error| format!("cannot keep the state in a temporary file: {error}");
    let mut remaining = 0;
    while !buffer.is_empty() {
        remaining += buffer.len() as u64;
        file.write_all(&buffer).await.map_err(unwritten)?;
        buffer.clear();
        fill(&mut buffer, &mut state, PIECE).await?;
    }
    file.flush().await.map_err(unwritten)?;
    file.rewind().await.map_err(unwritten)?;
    Ok(StateStream::new(Spooled { file, remaining, piece: vec![0; PIECE].into() }))
}

#[derive(PartialEq)]
enum Filled {
    Whole,
    Partly,
}

async fn fill(
    buffer: &mut BytesMut,
    state: &mut StateStream,
    limit: usize,
) -> Result<Filled, BoxError> {
    while buffer.len() < limit {
        let Some(frame) = state.frame().await else {
            // A body is not to be read again after its end.
            *state = Bytes::new().into();
            return Ok(Filled::Whole);
        };
        buffer.extend_from_slice(&frame?.into_data().unwrap_or_default());
    }
    Ok(Filled::Partly)
}

fn temporary_file() -> Option<File> {
    static WARNING: Once = Once::new();
    let warn = |error: &io::Error| {
        WARNING.call_once(|| {
            tracing::warn!(
                %error,
                "cannot make a temporary file, so large states that have no length are kept in memory. \
                 Mount a writable folder at $TMPDIR or /tmp, or have the server send Content-Length"
            );
        });
    };
    tempfile::tempfile().inspect_err(warn).ok().map(File::from_std)
}

struct Spooled {
    file: File,
    remaining: u64,
    piece: Box<[u8]>,
}

impl Body for Spooled {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self { file, remaining, piece } = self.get_mut();
        if *remaining == 0 {
            return Poll::Ready(None);
        }
        let mut piece = ReadBuf::new(piece);
        ready!(Pin::new(file).poll_read(context, &mut piece))?;
        if piece.filled().is_empty() {
            return Poll::Ready(Some(Err(io::ErrorKind::UnexpectedEof.into())));
        }
        *remaining -= piece.filled().len() as u64;
        Poll::Ready(Some(Ok(Frame::data(Bytes::copy_from_slice(piece.filled())))))
    }

    fn is_end_stream(&self) -> bool {
        self.remaining == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.remaining)
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::StreamBody;

    use super::*;

    fn unsized_state(state: &[u8], end: Option<io::Error>) -> StateStream {
        let pieces =
            state.chunks(70_001).map(|piece| Ok(Frame::data(Bytes::copy_from_slice(piece))));
        let pieces: Vec<_> = pieces.chain(end.map(Err)).collect();
        StateStream::new(StreamBody::new(futures::stream::iter(pieces)))
    }

    #[tokio::test]
    async fn a_state_of_any_size_comes_back_whole_and_a_broken_one_not_at_all() {
        for size in [0, 1, IN_MEMORY, 3 * IN_MEMORY + 1] {
            let state: Vec<_> = (0..size).map(|index| (index % 251) as u8).collect();
            let sized = with_length(unsized_state(&state, None)).await.unwrap();
            assert_eq!(sized.size_hint().exact(), Some(size as u64));
            assert!(sized.bytes().await.unwrap() == state);
            let broken = unsized_state(&state, Some(io::ErrorKind::UnexpectedEof.into()));
            assert!(with_length(broken).await.is_err());
        }
    }
}
