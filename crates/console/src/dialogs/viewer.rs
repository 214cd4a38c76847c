//! One whole value, as text or in hex.
//!
//! The place in it is a byte offset, and only the rows on the screen are ever laid out, so a value
//! of 16 MiB scrolls like a short one.

use asof_client::{Error, Get, Record, Thing, Version};
use asof_commands::{Result, Session, row, text};
use bytes::Bytes;
use unicode_segmentation::UnicodeSegmentation;

use crate::keymap::Command;
use crate::paint::{Canvas, Cut, Rect};
use crate::part::Part;
use crate::remote::{Question, Remote, Reply};
use crate::text::{Line, Tone};
use crate::widgets::MOVES;
use crate::world::World;

const HEX_ROW: usize = 16;
/// How far back the start of a line is looked for. Beyond that, a row starts wherever it may.
const LOOK_BACK: usize = 2_048;
/// Up to this size, a row is shown a field to a line.
const LONGEST_ROW: usize = 256 << 10;

/// One version of a key, with all of its value.
#[derive(Clone, PartialEq)]
pub(crate) struct Fetch {
    pub cache: String,
    pub key: Bytes,
    pub version: Version,
}

impl Question for Fetch {
    /// The value, and whether it is UTF-8.
    type Answer = (Bytes, bool);

    async fn ask(self, session: Session) -> Result<Self::Answer> {
        let get = Get { key: self.key, version: Some(self.version), ..Get::default() };
        let record = session.client.get(&self.cache, get).await?;
        let record = record.ok_or(Error::NotFound(Thing::Version, self.version.to_string()))?;
        let value = record.value.unwrap_or_default();
        let is_text = str::from_utf8(&value).is_ok();
        Ok((value, is_text))
    }
}

pub(crate) struct Viewer {
    fetch: Fetch,
    remote: Remote<Fetch>,
    /// Whether it is only there to copy the value once that has come.
    copying: bool,
    /// What is shown.
    content: Bytes,
    hex: bool,
    top: usize,
}

impl Viewer {
    fn new(cache: String, record: &Record, copying: bool) -> Self {
        let fetch = Fetch { cache, key: record.key.clone(), version: record.version };
        Self {
            fetch,
            remote: Remote::default(),
            copying,
            content: Bytes::new(),
            hex: false,
            top: 0,
        }
    }

    pub(crate) fn open(cache: String, record: &Record, world: &mut World) {
        world.open(Self::new(cache, record, false));
    }

    pub(crate) fn copy(cache: String, record: &Record, world: &mut World) {
        match record.value.clone().filter(|_| record.omitted == 0) {
            Some(value) => world.copy("the value", value),
            None => world.open(Self::new(cache, record, true)),
        }
    }

    fn value(&self) -> Option<Bytes> {
        self.remote.answer().map(|(value, _)| value.clone())
    }

    fn show(&mut self, hex: bool) {
        let value = self.value().unwrap_or_default();
        let fields = (!hex && value.len() <= LONGEST_ROW).then(|| row::fields(&value)).flatten();
        let spread =
            fields.filter(|fields| !fields.is_empty() && !value.contains(&b'\n')).map(|fields| {
                let lines = fields
                    .iter()
                    .map(|f| format!("  {}: {}", serde_json::Value::from(&*f.name), f.json));
                format!("{{\n{}\n}}", lines.collect::<Vec<_>>().join(",\n"))
            });
        (self.content, self.hex, self.top) = (spread.map_or(value.clone(), Bytes::from), hex, 0);
    }

    /// Where the row that starts at `start` ends, and the next begins.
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

    /// Where the row starts that lies `rows` above the one at `start`.
    fn back(&self, start: usize, rows: usize, width: usize) -> usize {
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

    fn row(&self, start: usize, end: usize) -> Line {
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

impl Part for Viewer {
    fn offers(&self, _: &World) -> Vec<Command> {
        let mut offers = vec![Command::Back, Command::Quit, Command::Copy];
        offers.extend(self.remote.answer().filter(|(_, is_text)| *is_text).map(|_| Command::Raw));
        offers.extend(MOVES);
        offers
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Raw if !self.hex => Some("in hex"),
            Command::Down => Some("scroll"),
            Command::PageDown => Some("more"),
            Command::Quit => Some(""),
            _ => None,
        }
    }

    fn command(&mut self, command: Command, world: &mut World) {
        let inside = world.body().inside();
        let (width, page) = (usize::from(inside.width).max(1), usize::from(inside.height).max(1));
        let ahead = |rows: usize| {
            let starts = std::iter::successors(Some(self.top), |&at| Some(self.next(at, width)));
            let starts: Vec<usize> =
                starts.take_while(|&at| at < self.content.len()).take(rows + page).collect();
            starts.get(starts.len().saturating_sub(page)).copied().unwrap_or(0)
        };
        match command {
            Command::Up => self.top = self.back(self.top, 1, width),
            Command::PageUp => self.top = self.back(self.top, page, width),
            Command::Down => self.top = ahead(1),
            Command::PageDown => self.top = ahead(page),
            Command::First => self.top = 0,
            Command::Last => self.top = self.back(self.content.len(), page, width),
            Command::Raw => self.show(!self.hex),
            Command::Copy => {
                if let Some(value) = self.value() {
                    world.copy("the value", value);
                }
            }
            _ => world.close(),
        }
    }

    fn sync(&mut self, world: &mut World) {
        self.remote.want(self.fetch.clone(), 0, &mut world.out);
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        if self.remote.accept(reply, world.now())
            && let Some((_, is_text)) = self.remote.answer()
        {
            self.show(!is_text);
            if self.copying {
                self.command(Command::Copy, world);
                world.close();
            }
        }
    }

    fn close(&mut self, world: &mut World) {
        self.remote.cancel(&mut world.out);
    }

    fn view(&self, _: &World, canvas: &mut Canvas, area: Rect) {
        let inside = area.inside();
        let (mut rows, mut start) = (Vec::new(), self.top);
        while rows.len() < inside.height.into() && start < self.content.len() {
            let end = self.next(start, usize::from(inside.width).max(1));
            rows.push(self.row(start, end));
            start = end;
        }
        let title = Tone::Strong.on_start_of(&self.fetch.key)
            + Tone::Dim.on(format!(" · version {}", self.fetch.version));
        let note = self.value().map(|value| {
            let seen = (start * 100).checked_div(self.content.len()).unwrap_or(100);
            Tone::Dim.on(format!("{} · {seen}%", text::size(value.len() as u64)))
        });
        canvas.clear(area);
        canvas.frame(area, Tone::Accent, &title, &note.unwrap_or_default());
        match (self.remote.failure(), self.remote.answer()) {
            (Some(failure), _) => canvas.message(inside, &[Line::failure(failure)]),
            (None, None) => canvas.message(inside, &[Tone::Dim.on("loading…")]),
            _ => canvas.lines(inside, &rows),
        }
    }
}
