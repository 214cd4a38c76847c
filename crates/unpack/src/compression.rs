//! Recognises gzip, zlib and zstd by their first bytes, and decompresses them within a limit.

use std::io::{self, ErrorKind, Read};

use flate2::read::{MultiGzDecoder, ZlibDecoder};
use ruzstd::decoding::StreamingDecoder;
use ruzstd::decoding::errors::FrameDecoderError;

use crate::json::Problem;

/// Only the "ultra" levels of zstd use a larger window.
const WINDOW_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Compression {
    Gzip,
    Zlib,
    Zstd,
}

pub(crate) fn recognise(value: &[u8]) -> Option<Compression> {
    match value {
        [0x1f, 0x8b, ..] => Some(Compression::Gzip),
        [0x78, 0x01 | 0x9c | 0xda, ..] if str::from_utf8(value).is_err() || value[1] == 1 => {
            Some(Compression::Zlib)
        }
        // This header spells `x^`, with which a text may start too.
        [0x78, 0x5e, ..] if str::from_utf8(value).is_err() => Some(Compression::Zlib),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Compression::Zstd),
        _ => None,
    }
}

impl Compression {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zlib => "zlib",
            Self::Zstd => "zstd",
        }
    }

    pub(crate) fn decompress(self, mut value: &[u8], limit: usize) -> Result<Vec<u8>, Problem> {
        let mut output = Vec::new();
        let mut drain = |reader: &mut dyn Read| {
            let room = (limit + 1).saturating_sub(output.len());
            reader.take(room as u64).read_to_end(&mut output).map(|_| output.len() > limit)
        };
        let is_too_large = match self {
            Self::Gzip => drain(&mut MultiGzDecoder::new(value)),
            Self::Zlib => drain(&mut ZlibDecoder::new(value)),
            // A value may be several frames, one after another.
            Self::Zstd => loop {
                // The decoder fills its whole window before it gives anything out.
                let frame = StreamingDecoder::new_with_max_window_size(&mut value, WINDOW_BYTES);
                if matches!(frame, Err(FrameDecoderError::WindowSizeTooBig { .. })) {
                    break Ok(true);
                }
                let frame = frame.map_err(io::Error::other);
                match frame.and_then(|mut frame| drain(&mut frame)) {
                    Ok(false) if !value.is_empty() => {}
                    Err(_) if value.is_empty() => break Err(ErrorKind::UnexpectedEof.into()),
                    ended => break ended,
                }
            },
        };
        match is_too_large {
            Ok(false) => Ok(output),
            Ok(true) => Err(Problem::TooLarge(limit)),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(Problem::CutShort),
            Err(_) => Err(Problem::Damaged),
        }
    }
}
