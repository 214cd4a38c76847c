//! What a screen and a dialog have in common.

use bytes::Bytes;

use crate::keymap::Command;
use crate::paint::{Canvas, Rect, Spot};
use crate::remote::Reply;
use crate::text::Line;
use crate::widgets::Typed;
use crate::world::World;

/// A screen or a dialog. The one in front gets the keys.
pub(crate) trait Part {
    /// The commands that it takes at present, the most useful first.
    fn offers(&self, world: &World) -> Vec<Command>;

    /// What to call a command on the bottom line, where the key table's word is not the best.
    /// An empty word keeps the command off that line.
    fn hint(&self, _command: Command) -> Option<&'static str> {
        None
    }

    /// Carries out a command that it offers.
    fn command(&mut self, command: Command, world: &mut World);

    /// Takes text, if it is being typed into, before any key counts as a command.
    fn typed(&mut self, _typed: Typed, _world: &mut World) -> bool {
        false
    }

    fn click(&mut self, _spot: Spot, _world: &mut World) {}

    /// Takes what is typed after `/`.
    fn filter(&mut self, _text: &str) {}

    /// Takes what the user's editor saved.
    fn edited(&mut self, _value: Result<Bytes, String>, _world: &mut World) {}

    /// Says why the dialog that was in front of it has failed and closed.
    fn complain(&mut self, reason: Line, world: &mut World) {
        world.complain(reason);
    }

    /// Asks for what it needs in order to be shown. Called after every message, while it shows.
    fn sync(&mut self, _world: &mut World) {}

    /// Takes `reply` if it is to one of its questions.
    fn accept(&mut self, _reply: &mut Reply, _world: &mut World) {}

    /// Gives up or hands over its requests, since it is being closed.
    fn close(&mut self, _world: &mut World) {}

    /// Whether it lies on the bottom line, and leaves what is behind it in plain view.
    fn is_prompt(&self) -> bool {
        false
    }

    fn view(&self, world: &World, canvas: &mut Canvas, area: Rect);
}
