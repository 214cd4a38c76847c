//! Puts the terminal into raw mode, and restores it on every exit path.

use std::io::{self, BufWriter, Stdout, Write};
use std::mem::ManuallyDrop;

use crossterm::clipboard::CopyToClipboard;
use crossterm::event::{DisableBracketedPaste, EnableBracketedPaste};
use crossterm::style::{Print, ResetColor};
use crossterm::terminal::{self, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute};
use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::layout::Rect;

use crate::paint::Rendered;

/// Clicks and the wheel. Crossterm's own command would also report every movement of the mouse.
const MOUSE_ON: &str = "\x1b[?1000h\x1b[?1006h";
const MOUSE_OFF: &str = "\x1b[?1006l\x1b[?1000l";

/// Holds the terminal in raw mode, and restores it when dropped.
pub(super) struct TerminalGuard {
    /// Never dropped: ratatui would complain on stderr, which panics once the terminal is gone.
    terminal: ManuallyDrop<Terminal<CrosstermBackend<BufWriter<Stdout>>>>,
    mouse: bool,
}

impl TerminalGuard {
    pub(super) fn new(mouse: bool) -> io::Result<Self> {
        // The theme already honours NO_COLOR. Crossterm's own handling would drop bold too.
        crossterm::style::force_color_output(true);
        let backend = CrosstermBackend::new(BufWriter::with_capacity(1 << 16, io::stdout()));
        let mut guard = Self { terminal: ManuallyDrop::new(Terminal::new(backend)?), mouse };
        guard.enter()?;
        Ok(guard)
    }

    /// Enters raw mode and the alternate screen.
    pub(super) fn enter(&mut self) -> io::Result<()> {
        terminal::enable_raw_mode()?;
        let mouse = Print(if self.mouse { MOUSE_ON } else { "" });
        execute!(io::stdout(), EnterAlternateScreen, EnableBracketedPaste, mouse)?;
        self.wipe()
    }

    /// Clears the screen, so that the next frame is sent in full.
    pub(super) fn wipe(&mut self) -> io::Result<()> {
        let area = self.area()?;
        self.terminal.resize(area)
    }

    pub(super) fn area(&self) -> io::Result<Rect> {
        Ok(self.terminal.size()?.into())
    }

    pub(super) fn show(&mut self, rendered: &Rendered) -> io::Result<()> {
        // A panic on another thread restores the terminal, and nothing may be drawn after that.
        let _stdout = io::stdout().lock();
        if !terminal::is_raw_mode_enabled()? {
            return Ok(());
        }
        self.terminal.draw(|frame| {
            // The window may have been resized since the frame was rendered.
            if frame.area() == rendered.buffer.area {
                frame.buffer_mut().content.clone_from(&rendered.buffer.content);
                if let Some(at) = rendered.cursor {
                    frame.set_cursor_position(at);
                }
            }
        })?;
        Ok(())
    }

    /// Asks the terminal to fill the clipboard (OSC 52), which also works over SSH.
    pub(super) fn copy(&mut self, content: &[u8]) -> io::Result<()> {
        execute!(io::stdout(), CopyToClipboard::to_clipboard_from(content))
    }
}

impl Drop for TerminalGuard {
    fn drop(&mut self) {
        restore();
    }
}

/// Restores the terminal if it is in raw mode. Errors mean that it is gone, and are ignored.
pub(super) fn restore() {
    let mut out = io::stdout().lock();
    if !terminal::is_raw_mode_enabled().unwrap_or(true) {
        return;
    }
    let _ = execute!(
        out,
        ResetColor,
        Print(MOUSE_OFF),
        DisableBracketedPaste,
        LeaveAlternateScreen,
        cursor::Show
    );
    let _ = out.flush();
    let _ = terminal::disable_raw_mode();
}
