//! A file as text: UTF-8, unless a byte-order mark or `--encoding` names another encoding.

use std::io::{BufRead, BufReader, Read};

use encoding_rs::{DecoderResult, Encoding, UTF_8, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::input::Input;
use super::signature;
use crate::text::excerpt;
use crate::{Failure, Result};

const PIECE: usize = 64 << 10;

/// An input that has been checked to decode without errors.
pub(crate) struct Text {
    pub(crate) input: Input,
    /// The encoding of a file that has no byte-order mark.
    encoding: &'static Encoding,
}

impl Text {
    pub(crate) fn open(input: Input, label: Option<&str>) -> Result<Self> {
        signature::refuse_foreign(&input.name, &input.start()?)?;
        let named = label.map(|label| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Failure::invalid(format!("{label:?} is no encoding"))
                    .advise("give a name such as utf-8, utf-16le, windows-1251, shift_jis or gbk")
            })
        });
        let text = Self { input, encoding: named.transpose()?.unwrap_or(UTF_8) };
        text.check()?;
        Ok(text)
    }

    /// Decodes the whole file strictly, since [`Self::reader`] would replace what does not decode.
    fn check(&self) -> Result<()> {
        let mut reader = BufReader::with_capacity(PIECE, self.input.reader(Some("decoding"))?);
        let mut decoder = self.encoding.new_decoder();
        let (mut line, mut last_byte, mut decoded) = (1, 0, String::with_capacity(PIECE));
        loop {
            let piece = reader.fill_buf().map_err(|error| self.input.unreadable(&error))?;
            let last = piece.is_empty();
            decoded.clear();
            let (result, read) =
                decoder.decode_to_string_without_replacement(piece, &mut decoded, last);
            if line == 1 && decoded.lines().next().is_some_and(|first| first.contains('\0')) {
                return Err(self.input.fault(1, "the text has NUL bytes").advise(
                    "nothing was changed; if it is UTF-16, give --encoding utf-16le or --encoding utf-16be",
                ));
            }
            count_lines(decoded.as_bytes(), &mut line, &mut last_byte);
            if matches!(result, DecoderResult::Malformed(..)) {
                return Err(self.undecodable(line, decoder.encoding(), word_at(piece, read)));
            }
            reader.consume(read);
            if last {
                return Ok(());
            }
        }
    }

    fn undecodable(&self, line: u64, encoding: &'static Encoding, word: &[u8]) -> Failure {
        let fault = self.input.fault(line, format!("the bytes are not {}", encoding.name()));
        if encoding != UTF_8 || word.is_empty() {
            return fault.advise(
                "nothing was changed; save the file as UTF-8, or name its encoding with --encoding",
            );
        }
        let [western, central, cyrillic] = [WINDOWS_1252, WINDOWS_1250, WINDOWS_1251]
            .map(|encoding| excerpt(encoding.decode_without_bom_handling(word).0.as_bytes(), 24));
        fault.advise(format!(
            "nothing was changed; name the file's encoding: --encoding windows-1252 reads \"{western}\", \
             windows-1250 \"{central}\" and windows-1251 \"{cyrillic}\"; \
             others are shift_jis, gbk, big5, euc-kr, macintosh and utf-16le"
        ))
    }

    /// The text from its start, in UTF-8 and without a byte-order mark.
    pub(crate) fn reader(&self, stage: Option<&'static str>) -> Result<impl BufRead + '_> {
        let mut decoding = DecodeReaderBytesBuilder::new();
        decoding.encoding(Some(self.encoding)).bom_override(true).strip_bom(true);
        let decoded = decoding.build_with_buffer(self.input.reader(stage)?, vec![0; PIECE]);
        Ok(BufReader::with_capacity(PIECE, decoded.map_err(|error| self.input.unreadable(&error))?))
    }

    /// Whether it is JSON, judged by its first characters or, if they are ambiguous, by its file
    /// extension.
    pub(super) fn is_json(&self) -> Result<bool> {
        let name = self.input.name.to_lowercase();
        let name = name.strip_suffix(".gz").unwrap_or(&name);
        match self.opening()? {
            [None, _] => Err(Failure::invalid(format!("{} is empty", self.input.name))
                .advise("nothing was changed; see whether whatever made it failed")),
            [Some(b'{'), Some(b'"')] | [Some(b'['), Some(b'{')] => Ok(true),
            [Some(b'{' | b'['), _] => Ok(![".csv", ".tsv"].iter().any(|end| name.ends_with(end))),
            _ => Ok([".json", ".jsonl", ".ndjson"].iter().any(|end| name.ends_with(end))),
        }
    }

    /// Its first two bytes that are not white space.
    pub(super) fn opening(&self) -> Result<[Option<u8>; 2]> {
        let mut solid =
            self.reader(None)?.bytes().filter(|b| !b.as_ref().is_ok_and(u8::is_ascii_whitespace));
        let mut next = || solid.next().transpose().map_err(|error| self.input.unreadable(&error));
        Ok([next()?, next()?])
    }
}

/// The word that contains the byte just before `end`, for an error message.
fn word_at(bytes: &[u8], end: usize) -> &[u8] {
    let is_letter = |byte: &&u8| !byte.is_ascii() || byte.is_ascii_alphanumeric();
    let before = bytes[..end].iter().rev().take(12).take_while(is_letter).count();
    let after = bytes[end..].iter().take(12).take_while(is_letter).count();
    &bytes[end - before..end + after]
}

/// Counts CR, LF and CRLF as one line end each.
pub(super) fn count_lines(bytes: &[u8], line: &mut u64, last_byte: &mut u8) {
    for &byte in bytes {
        *line += u64::from(byte == b'\r' || (byte == b'\n' && *last_byte != b'\r'));
        *last_byte = byte;
    }
}
