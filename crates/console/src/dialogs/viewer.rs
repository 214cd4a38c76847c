//! Shows one whole value: as text, unpacked if it is packed, or as it is stored, in hex.
//!
//! The scroll position is a byte offset and only the visible rows are laid out, so a value of 16
//! MiB scrolls as fast as a short one.

use std::borrow::Cow;

use asof_client::unpack::unpack;
use asof_client::{Error, Get, Record, Thing, Version};
use asof_commands::{Result, Session, row, text};
use bytes::Bytes;
use unicode_segmentation::UnicodeSegmentation;

use crate::context::{Component, Context};
use crate::cursor::MOVE_COMMANDS;
use crate::keymap::Command;
use crate::paint::{Canvas, Rect, RectExt};
use crate::request::{RemoteData, Reply, Request};
use crate::text::{StyledLine, Tone};
use crate::widgets::loading;

const HEX_ROW: usize = 16;
/// How many bytes to search backward for the start of a line. Past that, a row may start anywhere.
const LOOK_BACK: usize = 2_048;
/// Up to this size, a JSON object is shown with one field per line.
const MAX_ROW_BYTES: usize = 256 << 10;

/// Fetches the whole value of one version of a key.
#[derive(Clone, PartialEq)]
pub(crate) struct FetchValue {
    pub cache: String,
    pub key: Bytes,
    pub version: Version,
}

pub(crate) struct FetchedValue {
    pub stored: Bytes,
    /// What it is shown as, unless it is neither text nor packed.
    text: Option<Bytes>,
    /// How it is packed, or why it could not be unpacked.
    remark: StyledLine,
}

impl FetchedValue {
    pub(crate) fn new(stored: Bytes) -> Self {
        let unpacked = unpack(&stored);
        let remark = match &unpacked.problem {
            Some(problem) => Tone::Warning.on(problem),
            None if unpacked.was_packed() => Tone::Accent.on(unpacked.encoding()),
            None => StyledLine::default(),
        };
        let text = match unpacked.value {
            Cow::Owned(unpacked) => Bytes::from(unpacked),
            Cow::Borrowed(_) => stored.clone(),
        };
        Self { stored, text: Some(text).filter(|text| str::from_utf8(text).is_ok()), remark }
    }
}

impl Request for FetchValue {
    type Response = FetchedValue;

    async fn send(self, session: Session) -> Result<Self::Response> {
        let get = Get { key: self.key, version: Some(self.version), ..Get::default() };
        let record = session.client.get(&self.cache, get).await?;
        let record = record.ok_or(Error::NotFound(Thing::Version, self.version.to_string()))?;
        Ok(FetchedValue::new(record.value.unwrap_or_default()))
    }
}

pub(crate) struct Viewer {
    fetch: FetchValue,
    remote: RemoteData<FetchValue>,
    /// Whether the dialog only copies the value once it arrives, and then closes.
    copying: bool,
    /// The bytes on display: the value, or an object reformatted with one field per line.
    content: Bytes,
    hex: bool,
    top: usize,
}

impl Viewer {
    fn new(cache: String, record: &Record, copying: bool) -> Self {
        let fetch = FetchValue { cache, key: record.key.clone(), version: record.version };
        Self {
            fetch,
            remote: RemoteData::default(),
            copying,
            content: Bytes::new(),
            hex: false,
            top: 0,
        }
    }

    pub(crate) fn open(cache: String, record: &Record, context: &mut Context) {
        context.open(Self::new(cache, record, false));
    }

    pub(crate) fn copy(cache: String, record: &Record, context: &mut Context) {
        match record.value.clone().filter(|_| record.omitted == 0) {
            Some(value) => context.copy("the value", value),
            None => context.open(Self::new(cache, record, true)),
        }
    }

    /// The value as it is stored if that is in view, and otherwise its text.
    fn value(&self) -> Option<Bytes> {
        let FetchedValue { stored, text, .. } = self.remote.response()?;
        Some(text.as_ref().filter(|_| !self.hex && !self.copying).unwrap_or(stored).clone())
    }

    fn show(&mut self, hex: bool) {
        self.hex = hex;
        let value = self.value().unwrap_or_default();
        let fields = (!hex && value.len() <= MAX_ROW_BYTES).then(|| row::fields(&value)).flatten();
        let spread =
            fields.filter(|fields| !fields.is_empty() && !value.contains(&b'\n')).map(|fields| {
                let lines = fields
                    .iter()
                    .map(|f| format!("  {}: {}", serde_json::Value::from(&*f.name), f.json));
                format!("{{\n{}\n}}", lines.collect::<Vec<_>>().join(",\n"))
            });
        (self.content, self.top) = (spread.map_or(value.clone(), Bytes::from), 0);
    }

    /// The offset at which the row that starts at `start` ends.
    fn next(&self, start: usize, width: usize) -> usize {
        let rest = &self.content[start..];
        if self.hex {
            return start + rest.len().min(HEX_ROW);
        }
        let Some(chunk) = rest[..rest.len().min(width * 32)].utf8_chunks().next() else {
            return start;
        };
        let mut used = 0;
        for (at, grapheme) in chunk.valid().grapheme_indices(true) {
            if grapheme.ends_with('\n') {
                return start + at + grapheme.len();
            }
            used += text::width(&text::visible(grapheme.as_bytes()));
            if used > width && at > 0 {
                return start + at;
            }
        }
        start + chunk.valid().len().max(1)
    }

    /// The offset of the row that is `rows` rows above the one at `start`.
    fn row_start_above(&self, start: usize, rows: usize, width: usize) -> usize {
        if self.hex {
            return start.next_multiple_of(HEX_ROW).saturating_sub(rows * HEX_ROW);
        }
        let far = start.saturating_sub(rows * width * 3);
        let near = &self.content[far.saturating_sub(LOOK_BACK)..far];
        let starts_a_character = |at: &usize| self.content[*at] & 0xc0 != 0x80;
        let mut at = match near.iter().rposition(|&byte| byte == b'\n') {
            Some(found) => far - near.len() + found + 1,
            None if far <= LOOK_BACK => 0,
            None => (far..start).find(starts_a_character).unwrap_or(far),
        };
        let mut starts = Vec::new();
        while at < start {
            starts.push(at);
            at = self.next(at, width);
        }
        starts.get(starts.len().saturating_sub(rows)).copied().unwrap_or(0)
    }

    fn row(&self, start: usize, end: usize) -> StyledLine {
        let bytes = &self.content[start..end];
        if !self.hex {
            return Tone::Plain.on(bytes.strip_suffix(b"\n").unwrap_or(bytes));
        }
        let pairs: String = bytes.iter().map(|byte| format!("{byte:02x} ")).collect();
        let letters = bytes
            .iter()
            .map(|&byte| if (0x20..0x7f).contains(&byte) { char::from(byte) } else { '·' });
        Tone::Dim.on(format!("{start:06x}  "))
            + format!("{pairs:48} ")
            + Tone::Accent.on(letters.collect::<String>())
    }
}

impl Component for Viewer {
    fn commands(&self, _: &Context) -> Vec<Command> {
        let mut commands = vec![Command::Back, Command::Quit, Command::Copy];
        commands.extend(
            self.remote.response().filter(|value| value.text.is_some()).map(|_| Command::ToggleRaw),
        );
        commands.extend(MOVE_COMMANDS);
        commands
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::ToggleRaw if !self.hex => Some("in hex"),
            Command::Down => Some("scroll"),
            Command::PageDown => Some("more"),
            Command::Quit => Some(""),
            _ => None,
        }
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        let inside = context.body().inside();
        let (width, page) = (usize::from(inside.width).max(1), usize::from(inside.height).max(1));
        let ahead = |rows: usize| {
            let starts = std::iter::successors(Some(self.top), |&at| Some(self.next(at, width)));
            let starts: Vec<usize> =
                starts.take_while(|&at| at < self.content.len()).take(rows + page).collect();
            starts.get(starts.len().saturating_sub(page)).copied().unwrap_or(0)
        };
        match command {
            Command::Up => self.top = self.row_start_above(self.top, 1, width),
            Command::PageUp => self.top = self.row_start_above(self.top, page, width),
            Command::Down => self.top = ahead(1),
            Command::PageDown => self.top = ahead(page),
            Command::First => self.top = 0,
            Command::Last => self.top = self.row_start_above(self.content.len(), page, width),
            Command::ToggleRaw => self.show(!self.hex),
            Command::Copy => {
                if let Some(value) = self.value() {
                    context.copy("the value", value);
                }
            }
            _ => context.close(),
        }
    }

    fn sync(&mut self, context: &mut Context) {
        self.remote.keep_fresh(self.fetch.clone(), 0, &mut context.out);
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        if self.remote.accept(reply, context.now())
            && let Some(value) = self.remote.response()
        {
            self.show(value.text.is_none());
            if self.copying {
                self.execute(Command::Copy, context);
                context.close();
            }
        }
    }

    fn close(&mut self, context: &mut Context) {
        self.remote.cancel(&mut context.out);
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let inside = area.inside();
        let (mut rows, mut start) = (Vec::new(), self.top);
        while rows.len() < inside.height.into() && start < self.content.len() {
            let end = self.next(start, usize::from(inside.width).max(1));
            rows.push(self.row(start, end));
            start = end;
        }
        let title = Tone::Strong.on_excerpt(&self.fetch.key)
            + Tone::Dim.on(format!(" · version {}", self.fetch.version));
        let note = self.value().map(|value| {
            let seen = (start * 100).checked_div(self.content.len()).unwrap_or(100);
            Tone::Dim.on(format!("{} · {seen}%", text::size(value.len() as u64)))
        });
        canvas.clear(area);
        canvas.frame(area, Tone::Accent, &title, &note.unwrap_or_default());
        self.remote.response().into_iter().for_each(|value| canvas.footer(area, &value.remark));
        match (self.remote.failure(), self.remote.response()) {
            (Some(failure), _) => canvas.message(inside, &[StyledLine::failure(failure)]),
            (None, None) => canvas.message(inside, &[loading(context)]),
            _ => canvas.lines(inside, &rows),
        }
    }
}
