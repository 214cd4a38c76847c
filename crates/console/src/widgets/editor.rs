//! Text being typed. The cursor moves by what a reader takes for one character (a grapheme
//! cluster), so an accent, a flag or a family emoji is never cut in two. A value may have
//! several lines and control characters, which are drawn escaped and so take several cells.

use asof_commands::text::{excerpt, visible, width};
use unicode_segmentation::UnicodeSegmentation;

use crate::keymap::{Code, Key};

/// The most bytes that are edited in place. Every keystroke lays the whole text out again.
pub(crate) const LONGEST_TEXT: usize = 32 << 10;

/// What can be typed.
#[derive(Clone, Copy)]
pub(crate) enum Typed<'a> {
    Key(Key),
    Paste(&'a str),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Editor {
    text: String,
    cursor: usize,
}

/// The text as it lies on the screen.
pub(crate) struct Laid {
    pub rows: Vec<String>,
    pub cursor_row: usize,
    pub cursor_column: usize,
}

impl Editor {
    pub(crate) fn new(text: impl Into<String>) -> Self {
        let text = text.into();
        Self { cursor: text.len(), text }
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    /// Applies an editing key or a paste, and says whether it was one.
    pub(crate) fn apply(&mut self, typed: Typed) -> bool {
        let key = match typed {
            Typed::Key(key) => key,
            // Terminals send the line breaks of a paste as carriage returns.
            Typed::Paste(text) => {
                return self.insert(&text.replace("\r\n", "\n").replace('\r', "\n"));
            }
        };
        if let Some(character) = key.character() {
            self.insert(character.encode_utf8(&mut [0; 4]));
            return true;
        }
        let word = key.ctrl || key.alt;
        match key.code {
            Code::Enter if key.alt => return self.insert("\n"),
            Code::Char('j') if key.ctrl => return self.insert("\n"),
            Code::Left if word => self.cursor = self.word_before(),
            Code::Right if word => self.cursor = self.word_after(),
            Code::Left => self.cursor = self.before(),
            Code::Right => self.cursor = self.after(),
            Code::Home | Code::Char('a') => self.cursor = self.line_start(self.cursor),
            Code::End | Code::Char('e') => self.cursor = self.line_end(self.cursor),
            Code::Backspace if word => self.erase_to(self.word_before()),
            Code::Backspace | Code::Char('h') => self.erase_to(self.before()),
            Code::Delete | Code::Char('d') => self.erase_to(self.after()),
            Code::Char('w') => self.erase_to(self.word_before()),
            Code::Char('u') => self.erase_to(self.line_start(self.cursor)),
            Code::Char('k') => self.erase_to(self.line_end(self.cursor)),
            Code::Up => return self.move_to_line(self.line_start(self.cursor).checked_sub(1)),
            Code::Down => return self.move_to_line(Some(self.line_end(self.cursor) + 1)),
            _ => return false,
        }
        true
    }

    fn insert(&mut self, text: &str) -> bool {
        let fits = self.text.len() + text.len() <= LONGEST_TEXT;
        if fits {
            self.text.insert_str(self.cursor, text);
            self.cursor += text.len();
        }
        fits
    }

    fn erase_to(&mut self, other: usize) {
        let range = other.min(self.cursor)..other.max(self.cursor);
        self.cursor = range.start;
        self.text.replace_range(range, "");
    }

    /// Keeps the column, and goes to the line that holds the byte `within`, if there is one.
    fn move_to_line(&mut self, within: Option<usize>) -> bool {
        let Some(within) = within.filter(|at| *at <= self.text.len()) else { return false };
        let column = self.text[self.line_start(self.cursor)..self.cursor].graphemes(true).count();
        let start = self.line_start(within);
        let line = &self.text[start..self.line_end(within)];
        self.cursor = start + line.graphemes(true).take(column).map(str::len).sum::<usize>();
        true
    }

    fn before(&self) -> usize {
        self.cursor - self.text[..self.cursor].graphemes(true).next_back().map_or(0, str::len)
    }

    fn after(&self) -> usize {
        self.cursor + self.text[self.cursor..].graphemes(true).next().map_or(0, str::len)
    }

    fn word_before(&self) -> usize {
        self.text[..self.cursor].unicode_word_indices().next_back().map_or(0, |(at, _)| at)
    }

    fn word_after(&self) -> usize {
        let next = self.text[self.cursor..].unicode_word_indices().next();
        next.map_or(self.text.len(), |(at, word)| self.cursor + at + word.len())
    }

    fn line_start(&self, at: usize) -> usize {
        self.text[..at].rfind('\n').map_or(0, |found| found + 1)
    }

    fn line_end(&self, at: usize) -> usize {
        self.text[at..].find('\n').map_or(self.text.len(), |found| at + found)
    }

    /// As much of the text as fits on one line around the cursor, and the cursor's column.
    pub(crate) fn lay_on_one_line(&self, columns: usize) -> (String, usize) {
        let (before, after) = self.text.split_at(self.cursor);
        let (mut shown, mut used) = (Vec::new(), 0);
        for grapheme in before.graphemes(true).rev().map(|grapheme| visible(grapheme.as_bytes())) {
            if used + width(&grapheme) + 2 > columns {
                break;
            }
            used += width(&grapheme);
            shown.push(grapheme);
        }
        shown.reverse();
        (shown.concat() + &excerpt(after.as_bytes(), columns), used)
    }

    /// Lays the text out in rows of `columns` cells.
    pub(crate) fn lay(&self, columns: usize) -> Laid {
        let mut rows = Vec::new();
        let (mut row, mut used, mut cursor) = (String::new(), 0, None);
        // The space at the end makes room for a cursor that stands after the last character.
        for (at, grapheme) in self.text.grapheme_indices(true).chain([(self.text.len(), " ")]) {
            let breaks = grapheme == "\n";
            let shown = visible(if breaks { b" " } else { grapheme.as_bytes() });
            let cells = width(&shown);
            if used > 0 && used + cells > columns {
                rows.push(std::mem::take(&mut row));
                used = 0;
            }
            if at >= self.cursor {
                cursor.get_or_insert((rows.len(), used));
            }
            row.push_str(&shown);
            used += cells;
            if breaks {
                rows.push(std::mem::take(&mut row));
                used = 0;
            }
        }
        rows.push(row);
        let (cursor_row, cursor_column) = cursor.unwrap_or_default();
        Laid { rows, cursor_row, cursor_column }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn press(editor: &mut Editor, keys: &str) {
        for key in keys.split(' ') {
            editor.apply(Typed::Key(key.parse().unwrap()));
        }
    }

    #[test]
    fn the_cursor_and_backspace_move_by_whole_characters() {
        let mut editor = Editor::new("缓e\u{301}👩‍👩‍👧🇯🇵");
        let mut columns = Vec::new();
        for _ in 0..5 {
            columns.push(editor.lay(40).cursor_column);
            press(&mut editor, "left");
        }
        assert_eq!(columns, [7, 5, 3, 2, 0]);
        press(&mut editor, "end left backspace backspace");
        assert_eq!(editor.text(), "缓🇯🇵");
    }

    #[test]
    fn a_wide_character_wraps_whole() {
        let laid = Editor::new("a缓存").lay(4);
        assert_eq!(laid.rows, ["a缓", "存 "]);
        assert_eq!((laid.cursor_row, laid.cursor_column), (1, 2));
    }

    #[test]
    fn up_and_down_keep_the_column_and_give_way_at_the_ends() {
        let mut editor = Editor::default();
        editor.apply(Typed::Paste("缓存库\rab"));
        press(&mut editor, "up x");
        assert_eq!(editor.text(), "缓存x库\nab");
        assert!(!editor.apply(Typed::Key("up".parse().unwrap())));
    }

    #[test]
    fn a_paste_past_the_limit_is_refused_whole() {
        let mut editor = Editor::new("draft");
        assert!(!editor.apply(Typed::Paste(&"x".repeat(LONGEST_TEXT))));
        assert_eq!(editor.text(), "draft");
    }
}
