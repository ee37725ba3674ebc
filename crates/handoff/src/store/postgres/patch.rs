//! A state as zstd frames: a whole one, and a patch that has the whole one's state as its prefix.

use bytes::Bytes;
use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

use crate::store::StoreError;

/// Work on more bytes than this would hold up the runtime's other tasks.
const BRIEF: usize = 64 << 10;
const LEVEL: i32 = 1;
const WINDOW_LOGS: (u32, u32) = (10, 30);

/// Compresses `state`, leaving out what `base` has. With an empty base, the frame is a whole one.
pub(super) fn compress(state: &[u8], base: &[u8]) -> Result<Bytes, StoreError> {
    let failed = |code| {
        StoreError::Unavailable(format!("cannot compress: {}", zstd_safe::get_error_name(code)))
    };
    let mut context = CCtx::create();
    let mut parameters = vec![CParameter::CompressionLevel(LEVEL)];
    if !base.is_empty() {
        // The start of the base has to be within reach from the end of the state.
        let reach = (base.len() + state.len()).ilog2() + 1;
        parameters.push(CParameter::WindowLog(reach.clamp(WINDOW_LOGS.0, WINDOW_LOGS.1)));
        parameters.push(CParameter::EnableLongDistanceMatching(true));
    }
    for parameter in parameters {
        context.set_parameter(parameter).map_err(failed)?;
    }
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(state.len()));
    context.ref_prefix(base).map_err(failed)?;
    context.compress2(&mut frame, state).map_err(failed)?;
    frame.shrink_to_fit();
    Ok(frame.into())
}

/// The size of the state in a frame, from the frame's first bytes.
pub(super) fn size(frame: &[u8]) -> Option<u64> {
    zstd_safe::get_frame_content_size(frame).ok()?
}

/// The reverse of [`compress`]. Damage may go unnoticed here, so check the result.
pub(super) fn expand(frame: &[u8], base: &[u8]) -> Result<Bytes, &'static str> {
    let size =
        size(frame).and_then(|size| usize::try_from(size).ok()).ok_or("it is no zstd frame")?;
    let mut state = Vec::new();
    state.try_reserve_exact(size).map_err(|_| "it claims an impossible size")?;
    let mut context = DCtx::create();
    context.ref_prefix(base).map_err(zstd_safe::get_error_name)?;
    context.decompress(&mut state, frame).map_err(zstd_safe::get_error_name)?;
    Ok(state.into())
}

/// Does work on so many bytes, on a thread of its own if they are many.
pub(super) async fn compute<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if bytes <= BRIEF {
        return work();
    }
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and this task with it.
        Err(Err(_)) => std::future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_patch_is_about_as_large_as_the_change_wherever_that_is() {
        for size in [5 << 10, 1 << 20, 20 << 20] {
            let mut base = vec![0; size];
            rand::rngs::StdRng::seed_from_u64(1).fill_bytes(&mut base);
            let mut state = base.clone();
            state.splice(9..9, *b"an insertion, which shifts all the rest");
            state.drain(size / 2..size / 2 + 100);
            state.extend(b"the end");
            let patch = compress(&state, &base).unwrap();
            assert!(patch.len() < 200 + size / 5000, "{} bytes for {size}", patch.len());
            assert!(expand(&patch, &base).unwrap() == state);
        }
    }

    #[test]
    fn an_empty_state_has_a_frame() {
        assert_eq!(expand(&compress(&[], &[]).unwrap(), &[]).unwrap(), "");
    }
}
