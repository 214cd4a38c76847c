//! A text editor for prompts and form fields.
//!
//! `tui-input` edits by grapheme. This module adds multiple lines, wrapping, and the escaping of
//! control characters.

use std::ops::Range;

use asof_commands::text::{excerpt, visible, width};
use tui_input::{Input, InputRequest};
use unicode_segmentation::UnicodeSegmentation;

use crate::keymap::{Code, TextInput};

/// The most bytes that are edited in place. Every keystroke lays the whole text out again.
pub(crate) const MAX_TEXT_BYTES: usize = 32 << 10;

#[derive(Clone, Debug, Default)]
pub(crate) struct Editor(Input);

/// The text wrapped into rows, and the position of the cursor in them.
pub(crate) struct TextLayout {
    pub rows: Vec<String>,
    pub cursor_row: usize,
    pub cursor_column: usize,
}

impl Editor {
    pub(crate) fn new(text: impl Into<String>) -> Self {
        Self(Input::new(text.into()))
    }

    pub(crate) fn text(&self) -> &str {
        self.0.value()
    }

    /// Applies an editing key or a paste. Returns false for any other input.
    pub(crate) fn apply(&mut self, typed: TextInput) -> bool {
        let key = match typed {
            TextInput::Key(key) => key,
            // Terminals send the line breaks of a paste as carriage returns.
            TextInput::Paste(text) => {
                return self.insert(&text.replace("\r\n", "\n").replace('\r', "\n"));
            }
        };
        if let Some(character) = key.character() {
            self.insert(character.encode_utf8(&mut [0; 4]));
            return true;
        }
        let word = key.ctrl || key.alt;
        let (before, after) = self.around_cursor();
        let line_start = before.rfind('\n').map_or(0, |found| found + 1);
        let line_end = before.len() + after.find('\n').unwrap_or(after.len());
        let request = match key.code {
            Code::Enter if key.alt => return self.insert("\n"),
            Code::Char('j') if key.ctrl => return self.insert("\n"),
            Code::Left if word => InputRequest::GoToPrevWord,
            Code::Right if word => InputRequest::GoToNextWord,
            Code::Left => InputRequest::GoToPrevChar,
            Code::Right => InputRequest::GoToNextChar,
            Code::Home | Code::Char('a') => self.go_to(line_start),
            Code::End | Code::Char('e') => self.go_to(line_end),
            Code::Backspace if word => InputRequest::DeletePrevWord,
            Code::Backspace | Code::Char('h') => InputRequest::DeletePrevChar,
            Code::Delete | Code::Char('d') => InputRequest::DeleteNextChar,
            Code::Char('w') => InputRequest::DeletePrevWord,
            Code::Char('u') => return self.replace(line_start..before.len(), ""),
            Code::Char('k') => return self.replace(before.len()..line_end, ""),
            Code::Up if line_start > 0 => {
                let above = before[..line_start - 1].rfind('\n').map_or(0, |found| found + 1);
                self.go_along(above, &before[line_start..])
            }
            Code::Down if line_end < self.text().len() => {
                self.go_along(line_end + 1, &before[line_start..])
            }
            _ => return false,
        };
        self.0.handle(request);
        true
    }

    fn around_cursor(&self) -> (&str, &str) {
        let text = self.text();
        text.split_at(text.char_indices().nth(self.0.cursor()).map_or(text.len(), |(at, _)| at))
    }

    fn insert(&mut self, text: &str) -> bool {
        let at = self.around_cursor().0.len();
        self.text().len() + text.len() <= MAX_TEXT_BYTES && self.replace(at..at, text)
    }

    fn replace(&mut self, bytes: Range<usize>, with: &str) -> bool {
        let before = [&self.text()[..bytes.start], with].concat();
        let cursor = before.chars().count();
        self.0 = Input::new(before + &self.text()[bytes.end..]).with_cursor(cursor);
        true
    }

    fn go_to(&self, byte: usize) -> InputRequest {
        InputRequest::SetCursor(self.text()[..byte].chars().count())
    }

    /// Moves to the line that begins at byte `start`, as many graphemes in as `passed` has.
    fn go_along(&self, start: usize, passed: &str) -> InputRequest {
        let line = self.text()[start..].split('\n').next().unwrap_or_default();
        let along = line.graphemes(true).take(passed.graphemes(true).count());
        self.go_to(start + along.map(str::len).sum::<usize>())
    }

    /// As much of the text as fits on one line around the cursor, and the cursor's column.
    pub(crate) fn layout_one_line(&self, columns: usize) -> (String, usize) {
        let (before, after) = self.around_cursor();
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
    pub(crate) fn layout(&self, columns: usize) -> TextLayout {
        let (text, cursor_at, mut rows) = (self.text(), self.around_cursor().0.len(), Vec::new());
        let (mut row, mut used, mut cursor) = (String::new(), 0, None);
        // The space at the end makes room for a cursor that stands after the last character.
        for (at, grapheme) in text.grapheme_indices(true).chain([(text.len(), " ")]) {
            let breaks = grapheme == "\n";
            let shown = visible(if breaks { b" " } else { grapheme.as_bytes() });
            let cells = width(&shown);
            if used > 0 && used + cells > columns {
                rows.push(std::mem::take(&mut row));
                used = 0;
            }
            if at >= cursor_at {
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
        TextLayout { rows, cursor_row, cursor_column }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn press(editor: &mut Editor, keys: &str) {
        for key in keys.split(' ') {
            editor.apply(TextInput::Key(key.parse().unwrap()));
        }
    }

    #[test]
    fn the_cursor_and_backspace_move_by_whole_characters() {
        let mut editor = Editor::new("缓e\u{301}👩‍👩‍👧🇯🇵");
        let mut columns = Vec::new();
        for _ in 0..5 {
            columns.push(editor.layout(40).cursor_column);
            press(&mut editor, "left");
        }
        assert_eq!(columns, [7, 5, 3, 2, 0]);
        press(&mut editor, "end left backspace backspace");
        assert_eq!(editor.text(), "缓🇯🇵");
    }

    #[test]
    fn a_wide_character_wraps_whole() {
        let layout = Editor::new("a缓存").layout(4);
        assert_eq!(layout.rows, ["a缓", "存 "]);
        assert_eq!((layout.cursor_row, layout.cursor_column), (1, 2));
    }

    #[test]
    fn up_and_down_keep_the_column_and_give_way_at_the_ends() {
        let mut editor = Editor::default();
        editor.apply(TextInput::Paste("缓存库\rab"));
        press(&mut editor, "up x");
        assert_eq!(editor.text(), "缓存x库\nab");
        assert!(!editor.apply(TextInput::Key("up".parse().unwrap())));
    }

    #[test]
    fn the_keys_of_a_line_leave_the_other_lines_alone() {
        let mut editor = Editor::new("one\nté two three\nfour");
        press(&mut editor, "up ctrl-k ctrl-w");
        assert_eq!(editor.text(), "one\nté \nfour");
        press(&mut editor, "ctrl-u a home b end c down d");
        assert_eq!(editor.text(), "one\nbac\nfoudr");
    }

    #[test]
    fn a_paste_past_the_limit_is_refused_whole() {
        let mut editor = Editor::new("draft");
        assert!(!editor.apply(TextInput::Paste(&"x".repeat(MAX_TEXT_BYTES))));
        assert_eq!(editor.text(), "draft");
    }
}
