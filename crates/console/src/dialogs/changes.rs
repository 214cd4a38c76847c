//! A list of changed keys, with the selected change shown field by field below it. The diff and
//! preview dialogs both use it.

use asof_client::unpack::{Unpacked, unpack_within};
use asof_client::{Difference, Position};
use asof_commands::{text, time};
use bytes::Bytes;

use crate::paint::{Canvas, Column, Rect, RectExt, page};
use crate::text::{StyledLine, Tone};
use crate::values::{self, Entry};
use crate::widgets::{Cell, List};

/// How much of each value is kept for the lower pane.
const MAX_KEPT_BYTES: usize = 16 << 10;

/// A page has thousands of values, so each is unpacked only this far.
const MAX_UNPACKED_BYTES: usize = 256 << 10;

pub(crate) struct Change {
    pub position: Position,
    before: Option<Bytes>,
    after: Option<Bytes>,
    cut: bool,
    /// How the values are stored, if they have been unpacked.
    encoding: String,
    summary: StyledLine,
}

impl Change {
    pub(crate) fn new(position: &Position, before: Option<&[u8]>, after: Option<&[u8]>) -> Self {
        let unpacked = [before, after].map(|value| Some(unpack_within(value?, MAX_UNPACKED_BYTES)));
        let packed = unpacked.iter().flatten().rfind(|value| value.was_packed());
        let [before, after] = unpacked.each_ref().map(|value| Some(&*value.as_ref()?.value));
        let keep = |value: &[u8]| Bytes::copy_from_slice(&value[..value.len().min(MAX_KEPT_BYTES)]);
        Self {
            position: Position { key: Bytes::copy_from_slice(&position.key), ..*position },
            before: before.map(keep),
            after: after.map(keep),
            cut: [before, after].into_iter().flatten().any(|value| value.len() > MAX_KEPT_BYTES),
            encoding: packed.map(Unpacked::encoding).unwrap_or_default(),
            summary: values::summary(before, after),
        }
    }

    pub(crate) fn of(row: &Difference) -> Self {
        let sides = [&row.before, &row.after].map(Option::as_ref);
        let [before, after] = asof_commands::members::compared(sides[0], sides[1]);
        let [before, after] = [before.as_deref(), after.as_deref()];
        let [old_expiry, new_expiry] = sides.map(|side| side?.expires_at);
        let mut change = Self::new(&row.position, before, after);
        if before == after && old_expiry != new_expiry {
            change.summary = Tone::Dim.on("the same value, with another expiry");
        }
        change
    }

    pub(super) fn size(&self) -> usize {
        [&self.before, &self.after].into_iter().flatten().map(Bytes::len).sum::<usize>()
            + self.position.key.len()
    }

    /// 0 for added, 1 for changed and 2 for removed: an index into [`KINDS`].
    pub(super) fn kind(&self) -> usize {
        match (&self.before, &self.after) {
            (None, Some(_)) => 0,
            (Some(_), None) => 2,
            _ => 1,
        }
    }

    /// The sign, the key and the summary.
    pub(crate) fn entry(&self) -> Entry {
        let (tone, sign, _) = KINDS[self.kind()];
        let label = tone.on(sign) + " " + self.name();
        Entry { label, sign: " ".into(), value: self.summary.clone(), ..Entry::default() }
    }

    fn name(&self) -> StyledLine {
        let from = self.position.valid_from.map(|from| format!(" from {}", time::business(from)));
        Tone::Strong.on(text::excerpt(&self.position.key, 40))
            + Tone::Dim.on(from.unwrap_or_default())
    }
}

const KINDS: [(Tone, &str, &str); 3] =
    [(Tone::Good, "+", "added"), (Tone::Warning, "~", "changed"), (Tone::Bad, "-", "removed")];

/// How many keys are added, changed and removed.
pub(crate) fn counts_line(counts: [u64; 3]) -> StyledLine {
    let parts = KINDS.iter().zip(counts).map(|((tone, _, word), count)| {
        let tone = if count == 0 { Tone::Dim } else { *tone };
        tone.on(format!("{} {word}", text::count(count)))
    });
    StyledLine::join(parts, ", ")
}

#[derive(Default)]
pub(super) struct Changes {
    pub all: Vec<Change>,
    pub list: List<usize>,
}

impl Changes {
    /// With `ticks`, the first column has room for a checkbox.
    pub(super) fn set(&mut self, mut all: Vec<Change>, ticks: bool) {
        let rows = all.iter_mut().enumerate().map(|(index, change)| {
            let (tone, sign, _) = KINDS[change.kind()];
            let summary = std::mem::take(&mut change.summary);
            (
                index,
                vec![
                    Cell::sorted_as(tone.on(sign), change.kind() as f64),
                    change.name().into(),
                    summary.into(),
                ],
            )
        });
        let columns = vec![
            Column::text("").min_width(if ticks { 5 } else { 1 }),
            Column::text("key"),
            Column::elastic("change"),
        ];
        self.list.set(columns, rows.collect());
        self.all = all;
    }

    pub(super) fn selected(&self) -> Option<&Change> {
        self.all.get(*self.list.selected()?)
    }

    fn panes(area: Rect) -> (Rect, Rect) {
        area.cut_bottom(if area.height > 24 { area.height / 3 } else { 4 })
    }

    /// The number of visible rows.
    pub(super) fn page(area: Rect) -> usize {
        page(Self::panes(area).0.height)
    }

    /// Draws the frames over all of `area`, with `figures` on the list's lower edge, and returns
    /// the room for the list.
    pub(super) fn frame(
        &self,
        canvas: &mut Canvas,
        area: Rect,
        edge: Tone,
        [title, note, figures]: [StyledLine; 3],
    ) -> Rect {
        canvas.clear(area);
        let (list, detail) =
            if self.selected().is_some() { Self::panes(area) } else { (area, Rect::ZERO) };
        let inside = canvas.frame(list, edge, &title, &note);
        canvas.footer(list, &figures);
        if let Some(change) = self.selected() {
            let cut = Tone::Warning.on(if change.cut {
                format!("first {}", text::size(MAX_KEPT_BYTES as u64))
            } else {
                change.encoding.clone()
            });
            let inside = canvas.frame(detail, Tone::Border, &change.name(), &cut);
            let mut entries =
                values::differences(change.before.as_deref(), change.after.as_deref());
            if inside.height <= 2 {
                entries.truncate(2);
            }
            canvas.entries(inside, &entries);
        }
        inside
    }
}
