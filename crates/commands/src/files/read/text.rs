//! Finds a file's encoding, and makes sure that all of it decodes.

use std::io::{BufRead, BufReader, Read};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Input;
use crate::{Failure, Result};

const PIECE: usize = 64 << 10;

/// Files that people mistake for rows: how they start, what they are, and the way out.
const FOREIGN: [(&[u8], &str, &str); 8] = [
    (b"PK\x03\x04", "a spreadsheet or a zip archive", "save or unpack it as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook", "save it as CSV"),
    (b"\x1f\x8b", "compressed", "pipe it through `gunzip -c`, and give - for the file"),
    (b"PAR1\x15", "a Parquet file", "convert it to CSV or JSON Lines"),
    (b"%PDF-", "a PDF document", "find the data as CSV or JSON"),
    (b"\xff\xfe\0\0", "in UTF-32", "save it as UTF-8"),
    (b"<!doctype html", "a web page", "use the address of the raw file"),
    (crate::files::backup::MAGIC, "a backup", "load it with `snapshot load`"),
];

/// An input whose every byte is known to decode.
pub(crate) struct Text {
    pub(crate) input: Input,
    encoding: &'static Encoding,
    /// What was assumed about the encoding.
    pub(crate) note: Option<String>,
}

/// What a pass in one encoding met.
#[derive(Default)]
struct Trial {
    /// The line of the first bytes that do not decode.
    bad_line: Option<u64>,
    /// The characters beyond ASCII, and how many of them follow another.
    foreign: u64,
    adjacent: u64,
}

impl Text {
    pub(crate) fn open(input: Input, label: Option<&str>) -> Result<Self> {
        let mut start = Vec::new();
        let read = input.reader(None)?.take(64).read_to_end(&mut start);
        read.map_err(|error| input.unreadable(&error))?;
        let starts =
            |magic: &[u8]| start.get(..magic.len()).is_some_and(|s| s.eq_ignore_ascii_case(magic));
        if let Some((_, what, remedy)) = FOREIGN.iter().find(|(magic, ..)| starts(magic)) {
            return Err(Failure::invalid(format!("{} is {what}", input.name)).advise(*remedy));
        }
        let named = label.map(|label| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Failure::invalid(format!("{label:?} is no encoding"))
                    .advise("give a name such as utf-8, utf-16le, windows-1251, shift_jis or gbk")
            })
        });
        let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
        let known = marked.or(named.transpose()?).or_else(|| unmarked_utf16(&start));
        let mut text = Self { input, encoding: known.unwrap_or(UTF_8), note: None };
        let trial = text.trial()?;
        let Some(line) = trial.bad_line else { return Ok(text) };
        let undecodable = text.fault(line, format!("the bytes are not {}", text.encoding.name()));
        if known.is_none() && trial.foreign <= trial.adjacent {
            // Western text has an accent here and there. Other scripts, misread, are all accents.
            text.encoding = WINDOWS_1252;
            let western = text.trial()?;
            if western.adjacent < 3 || western.adjacent * 5 < western.foreign * 2 {
                text.note = Some(format!(
                    "{} is not UTF-8, so it is read as Windows-1252",
                    text.input.name
                ));
                return Ok(text);
            }
        }
        Err(undecodable.advise("save the file as UTF-8, or name its encoding with --encoding"))
    }

    fn trial(&self) -> Result<Trial> {
        let mut reader = BufReader::with_capacity(PIECE, self.input.reader(Some("decoding"))?);
        let mut decoder = self.encoding.new_decoder();
        let (mut trial, mut line, mut decoded) =
            (Trial::default(), 1, String::with_capacity(PIECE));
        loop {
            let piece = reader.fill_buf().map_err(|error| self.input.unreadable(&error))?;
            let last = piece.is_empty();
            decoded.clear();
            let (result, read) =
                decoder.decode_to_string_without_replacement(piece, &mut decoded, last);
            reader.consume(read);
            line += memchr::memchr_iter(b'\n', decoded.as_bytes()).count() as u64;
            if !decoded.is_ascii() {
                for run in decoded.split(|c: char| c.is_ascii()).filter(|run| !run.is_empty()) {
                    let length = run.chars().count() as u64;
                    (trial.foreign, trial.adjacent) =
                        (trial.foreign + length, trial.adjacent + length - 1);
                }
            }
            if matches!(result, DecoderResult::Malformed(..)) {
                return Ok(Trial { bad_line: Some(line), ..trial });
            }
            if last {
                return Ok(trial);
            }
        }
    }

    /// The text from its start, in UTF-8 and without a byte-order mark.
    pub(crate) fn reader(&self, stage: Option<&'static str>) -> Result<impl BufRead + '_> {
        let mut decoding = DecodeReaderBytesBuilder::new();
        decoding.encoding(Some(self.encoding)).bom_override(true).strip_bom(true);
        let decoded = decoding.build_with_buffer(self.input.reader(stage)?, vec![0; PIECE]);
        Ok(BufReader::with_capacity(PIECE, decoded.map_err(|error| self.input.unreadable(&error))?))
    }

    /// Whether it is JSON, by its first character and, where that could mislead, by its name.
    pub(super) fn is_json(&self) -> Result<bool> {
        let mut solid =
            self.reader(None)?.bytes().filter(|b| !b.as_ref().is_ok_and(u8::is_ascii_whitespace));
        let mut next = || solid.next().transpose().map_err(|error| self.input.unreadable(&error));
        let name = self.input.name.to_lowercase();
        match (next()?, next()?) {
            (None, _) => Err(Failure::invalid(format!("{} is empty", self.input.name))
                .advise("nothing was changed; see whether whatever made it failed")),
            (Some(b'{'), Some(b'"')) | (Some(b'['), Some(b'{')) => Ok(true),
            (Some(b'{' | b'['), _) => Ok(![".csv", ".tsv"].iter().any(|end| name.ends_with(end))),
            _ => Ok([".json", ".jsonl", ".ndjson"].iter().any(|end| name.ends_with(end))),
        }
    }
}

/// Without its mark, UTF-16 shows in the zero half of the Latin characters that start a file.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let pairs = || start.chunks_exact(2).take(8);
    let mostly_zero =
        |half: usize| pairs().filter(|pair| pair[half] == 0).count() * 2 > pairs().count();
    match (mostly_zero(0), mostly_zero(1)) {
        (false, true) => Some(UTF_16LE),
        (true, false) => Some(UTF_16BE),
        _ => None,
    }
}
