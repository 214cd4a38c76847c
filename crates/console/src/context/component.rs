//! The interface between the model and a screen or dialog: the [`Component`] trait, and the
//! [`Intent`]s with which a component asks for changes outside itself.

use asof_commands::grammar::Import;
use bytes::Bytes;

use super::{Context, Screen};
use crate::keymap::{Command, TextInput};
use crate::paint::{Canvas, ClickTarget, Rect};
use crate::request::Reply;
use crate::text::StyledLine;

/// A screen or a dialog. The one in front gets the keys.
pub(crate) trait Component {
    /// The commands that it accepts now, the most useful first.
    fn commands(&self, context: &Context) -> Vec<Command>;

    /// Overrides the key table's hint for `command`. An empty string hides the hint.
    fn hint(&self, _command: Command) -> Option<&'static str> {
        None
    }

    /// Says in the help what `command` does here, if the key table's words are too general.
    fn help(&self, _command: Command) -> Option<&'static str> {
        None
    }

    /// Runs one of its [`Self::commands`].
    fn execute(&mut self, command: Command, context: &mut Context);

    /// Gets each key or paste before the keymap does. Returns whether it used the input as text.
    fn typed(&mut self, _typed: TextInput, _context: &mut Context) -> bool {
        false
    }

    fn click(&mut self, _spot: ClickTarget, _context: &mut Context) {}

    /// Sets the filter, as typed after `/`.
    fn filter(&mut self, _text: &str) {}

    /// Receives the value that the user's editor saved.
    fn edited(&mut self, _value: Result<Bytes, String>, _context: &mut Context) {}

    /// Receives the key columns that the user has picked for an import. Returns whether it has
    /// started that import again.
    fn key_columns_picked(&mut self, _columns: &[String], _context: &mut Context) -> bool {
        false
    }

    /// Shows the error of a dialog that failed and closed in front of it.
    fn show_error(&mut self, reason: StyledLine, context: &mut Context) {
        context.show_error(reason);
    }

    /// Sends the requests that it needs for drawing. Called after every message while it is
    /// visible.
    fn sync(&mut self, _context: &mut Context) {}

    /// Takes `reply` if it is to one of its requests.
    fn accept(&mut self, _reply: &mut Reply, _context: &mut Context) {}

    /// Called when it closes, to cancel its requests or move them to the background.
    fn close(&mut self, _context: &mut Context) {}

    /// Whether it is drawn on the bottom line, without fading what is behind it.
    fn is_prompt(&self) -> bool {
        false
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect);
}

/// A change outside the component that queues it. The model applies it after the current message.
pub(crate) enum Intent {
    Open(Box<dyn Component>),
    Close,
    CloseAll,
    /// Show this error in the front component.
    ShowError(StyledLine),
    Show(Screen),
    /// Open the filter prompt, starting with this text.
    EditFilter(String),
    /// Set the filter of the component behind the prompt.
    Filter(String),
    /// Run these words as if they were typed after `:`.
    Run(Vec<String>),
    /// Follow this key of the cache in view on the ring.
    Follow(Bytes),
    /// Select this key on the Keys screen.
    SelectKey(Bytes),
    /// List the keys with this prefix on the Keys screen.
    ShowPrefix(Bytes),
    /// Give these key columns to the import that lacked them: the front form's, or else this one.
    KeyColumnsPicked(Vec<String>, Option<Box<(String, Import)>>),
    /// List what changed in the epoch in view.
    ShowChanges,
}
