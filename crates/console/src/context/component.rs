//! The interface between the model and a screen or dialog: the [`Component`] trait, and the
//! [`Intent`]s with which a component asks for changes outside itself.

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

    /// Runs one of its [`Self::commands`].
    fn execute(&mut self, command: Command, context: &mut Context);

    /// Gets each key or paste before the keymap does. Returns whether it used the input as text.
    fn typed(&mut self, _typed: TextInput, _world: &mut Context) -> bool {
        false
    }

    fn click(&mut self, _spot: ClickTarget, _world: &mut Context) {}

    /// Sets the filter, as typed after `/`.
    fn filter(&mut self, _text: &str) {}

    /// Receives the value that the user's editor saved.
    fn edited(&mut self, _value: Result<Bytes, String>, _world: &mut Context) {}

    /// Shows the error of a dialog that failed and closed in front of it.
    fn show_error(&mut self, reason: StyledLine, context: &mut Context) {
        context.show_error(reason);
    }

    /// Sends the requests that it needs for drawing. Called after every message while it is
    /// visible.
    fn sync(&mut self, _world: &mut Context) {}

    /// Takes `reply` if it is to one of its requests.
    fn accept(&mut self, _reply: &mut Reply, _world: &mut Context) {}

    /// Called when it closes, to cancel its requests or move them to the background.
    fn close(&mut self, _world: &mut Context) {}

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
    /// List what changed in the epoch in view.
    ShowChanges,
}
