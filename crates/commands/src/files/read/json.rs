//! Objects from JSON Lines or from a JSON array, one at a time and with their line numbers.

use std::cell::Cell as Shared;
use std::fmt;
use std::io::{self, BufRead, Read};

use asof_client::{Error, limits};
use serde::de::{self, Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::text::{Text, count_lines};
use crate::row::{self, Field};
use crate::{Failure, Result};

/// Room for the largest value or collection with every byte escaped.
const ITEM_BYTES: usize = 2 * limits::COLLECTION_BYTES + (1 << 20);

type Take<'t> = &'t mut dyn FnMut(u64, &str) -> Result<()>;

/// The fields of an item, which must be an object within the limits.
pub(crate) fn object(item: &str) -> Result<Vec<Field<'_>>> {
    let fields = row::fields(item.as_bytes()).ok_or_else(|| {
        Failure::invalid(format!("{} is no JSON object", crate::text::excerpt(item.as_bytes(), 40)))
    })?;
    if fields.iter().any(|field| row::depth(field.json) >= limits::JSON_DEPTH) {
        return Err(
            Error::OverLimit("the JSON is nested past the limit of 128 levels".into()).into()
        );
    }
    match row::repeated(&fields) {
        Some(name) => Err(Failure::invalid(format!("the object has {name:?} twice"))),
        None => Ok(fields),
    }
}

/// Calls `take` for each top-level JSON value or, if a value is an array, for each of its elements.
pub(crate) fn items(text: &Text, mut reader: impl BufRead, take: Take<'_>) -> Result<()> {
    let meter = Meter { line: Shared::new(1), last_byte: Shared::new(0), spent: Shared::new(0) };
    let unreadable = |error| text.input.unreadable(&error);
    while let Some(&next) = reader.fill_buf().map_err(unreadable)?.first() {
        let mut metered = Metered { reader: &mut reader, meter: &meter };
        meter.spent.set(0);
        if next.is_ascii_whitespace() {
            metered.read_exact(&mut [0]).map_err(unreadable)?;
            continue;
        }
        let (start, mut failure) = (meter.line.get(), None);
        let mut parser = serde_json::Deserializer::from_reader(metered);
        let mut each = Each { take: &mut *take, meter: &meter, failure: &mut failure };
        let parsed = match next {
            b'[' => parser.deserialize_seq(each),
            _ => de::Deserialize::deserialize(&mut parser)
                .and_then(|item: Box<RawValue>| each.take(&item)),
        };
        let Err(error) = parsed else { continue };
        return Err(failure.unwrap_or_else(|| {
            if meter.spent.get() > ITEM_BYTES {
                let why = "the object is far past the limit of 16 MiB on a value".into();
                return text.input.place(meter.line.get(), Error::OverLimit(why).into()).advise(
                    "nothing was changed; if it holds many rows, save those as an array or as JSON Lines",
                );
            }
            let why = error.to_string();
            let why = why.rsplit_once(" at line ").map_or(&*why, |(why, _)| why);
            let why = match error.is_eof() {
                true => why.into(),
                false => format!("{why}, at `{}`", rest_of_line(meter.last_byte.get(), &mut reader)),
            };
            // The parser may notice only on a later line that an object was cut short.
            let (found, column) = (start + (error.line() as u64).saturating_sub(1), error.column());
            match next == b'[' || found == start {
                true => text.input.fault(found, format!("bad JSON at column {column}: {why}")),
                false => {
                    text.input.fault(start, format!("bad JSON: {why}, as became clear on line {found}"))
                }
            }
        }));
    }
    Ok(())
}

/// The text that starts with `first` and goes on in `reader`, for a message.
fn rest_of_line(first: u8, reader: impl BufRead) -> String {
    let bytes = std::iter::once(first).chain(reader.bytes().map_while(Result::ok));
    let line =
        bytes.take(100).enumerate().take_while(|(n, byte)| *n == 0 || !b"\r\n".contains(byte));
    crate::text::excerpt(&line.map(|(_, byte)| byte).collect::<Vec<_>>(), 20)
}

/// How many line ends a text has.
pub(super) fn breaks(text: &str) -> u64 {
    let mut breaks = 0;
    if memchr::memchr2(b'\r', b'\n', text.as_bytes()).is_some() {
        count_lines(text.as_bytes(), &mut breaks, &mut 0);
    }
    breaks
}

/// Tracks the parser's position. The parser reads a byte at a time, and never past the end of an
/// object.
struct Meter {
    line: Shared<u64>,
    last_byte: Shared<u8>,
    /// The bytes read for the current item.
    spent: Shared<usize>,
}

struct Metered<'a, R> {
    reader: &'a mut R,
    meter: &'a Meter,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (meter, read) = (self.meter, self.reader.read(buffer)?);
        let (mut line, mut last_byte) = (meter.line.get(), meter.last_byte.get());
        count_lines(&buffer[..read], &mut line, &mut last_byte);
        meter.line.set(line);
        meter.last_byte.set(last_byte);
        meter.spent.set(meter.spent.get() + read);
        if meter.spent.get() > ITEM_BYTES {
            Err(io::ErrorKind::FileTooLarge.into())
        } else {
            Ok(read)
        }
    }
}

/// A serde visitor that passes each item to `take`. It stores any [`Failure`] separately, since the
/// parser can return only its own error type.
struct Each<'a> {
    take: Take<'a>,
    meter: &'a Meter,
    failure: &'a mut Option<Failure>,
}

impl Each<'_> {
    fn take<E: de::Error>(&mut self, item: &RawValue) -> Result<(), E> {
        self.meter.spent.set(0);
        // The parser reads ahead only to find the end of a number, which may take it onto the next
        // line.
        let past = matches!(self.meter.last_byte.get(), b'\r' | b'\n');
        let line = self.meter.line.get() - breaks(item.get()) - u64::from(past);
        *self.failure = (self.take)(line, item.get()).err();
        if self.failure.is_some() { Err(E::custom("stopped")) } else { Ok(()) }
    }
}

impl<'de> Visitor<'de> for Each<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of objects")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<(), A::Error> {
        while let Some(item) = list.next_element::<Box<RawValue>>()? {
            self.take(&item)?;
        }
        Ok(())
    }
}
