//! Maps keys to commands.
//!
//! A component lists the commands that it accepts, and a key runs the first of them that it is
//! bound to. The hints are drawn from the same list, so a hint shows exactly when its key works.

mod table;

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

pub(crate) use crossterm::event::KeyCode as Code;
pub(crate) use table::{Binding, Command, Needs, TABLE};

/// A key press. Shift is part of the character.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    pub code: Code,
    pub ctrl: bool,
    pub alt: bool,
}

impl Key {
    /// The key that quits from anywhere, and cannot be bound to anything else.
    pub(crate) const INTERRUPT: Self = Self { code: Code::Char('c'), ctrl: true, alt: false };

    /// The key that suspends the console from anywhere, unless the settings bind it.
    pub(crate) const SUSPEND: Self = Self { code: Code::Char('z'), ctrl: true, alt: false };

    /// The character that this key types.
    pub(crate) fn character(self) -> Option<char> {
        self.code.as_char().filter(|_| !self.ctrl && !self.alt)
    }
}

/// Input for a text field.
#[derive(Clone, Copy)]
pub(crate) enum TextInput<'a> {
    Key(Key),
    Paste(&'a str),
}

/// The named keys: code, spelling in the settings, and label on the screen.
const NAMED: [(Code, &str, &str); 15] = [
    (Code::Char(' '), "space", "space"),
    (Code::Enter, "enter", "enter"),
    (Code::Esc, "esc", "esc"),
    (Code::Tab, "tab", "tab"),
    (Code::BackTab, "backtab", "shift-tab"),
    (Code::Backspace, "backspace", "backspace"),
    (Code::Delete, "delete", "delete"),
    (Code::Up, "up", "↑"),
    (Code::Down, "down", "↓"),
    (Code::Left, "left", "←"),
    (Code::Right, "right", "→"),
    (Code::PageUp, "pgup", "pgup"),
    (Code::PageDown, "pgdn", "pgdn"),
    (Code::Home, "home", "home"),
    (Code::End, "end", "end"),
];

impl FromStr for Key {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (ctrl, rest) = text.strip_prefix("ctrl-").map_or((false, text), |rest| (true, rest));
        let (alt, rest) = rest.strip_prefix("alt-").map_or((false, rest), |rest| (true, rest));
        let named = NAMED.iter().find(|(_, name, _)| *name == rest).map(|(code, ..)| *code);
        let function = || rest.strip_prefix('f')?.parse().ok().filter(|n| (1..=12).contains(n));
        let code = named.or(rest.parse().ok().map(Code::Char)).or(function().map(Code::F));
        code.map(|code| Self { code, ctrl, alt }).ok_or_else(|| {
            let names = NAMED.map(|(_, name, _)| name).join(", ");
            format!(
                "{text:?} is not a key; write one character, f1 to f12 or one of {names}, \
                 with ctrl- or alt- before it if you like"
            )
        })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.ctrl { "ctrl-" } else { "" })?;
        f.write_str(if self.alt { "alt-" } else { "" })?;
        match (NAMED.iter().find(|(code, ..)| *code == self.code), self.code) {
            (Some((.., shown)), _) => f.write_str(shown),
            (None, Code::Char(character)) => character.fmt(f),
            (None, other) => other.fmt(f),
        }
    }
}

fn bindings() -> impl Iterator<Item = &'static Binding> {
    TABLE.iter().flat_map(|(_, bindings)| *bindings)
}

impl Command {
    /// The commands that work on every screen.
    pub(crate) fn everywhere() -> impl Iterator<Item = Self> {
        let sections = TABLE.iter().take(table::EVERYWHERE);
        sections.flat_map(|(_, bindings)| *bindings).map(|binding| binding.command)
    }

    /// The command's row in the key table.
    pub(crate) fn binding(self) -> &'static Binding {
        bindings().find(|binding| binding.command == self).expect("every command is in the table")
    }
}

/// The active key bindings: the defaults, overridden by the settings.
#[derive(Clone)]
pub(crate) struct Keymap {
    keys: Vec<(Key, Command)>,
}

impl Keymap {
    /// Binds each command named in `chosen` to the keys listed for it. Such a key loses all of its
    /// default bindings, so that it means the same everywhere.
    pub(crate) fn new(chosen: &BTreeMap<String, Vec<String>>) -> Result<Self, String> {
        let mut keys = Vec::new();
        for (name, spellings) in chosen {
            let binding = bindings().find(|binding| binding.name == name).ok_or_else(|| {
                let nearest = bindings().min_by_key(|b| strsim::osa_distance(b.name, name));
                let nearest = nearest.map_or("", |binding| binding.name);
                format!("keys.{name} is not a command; the nearest is {nearest:?}")
            })?;
            for spelling in spellings {
                let key = spelling.parse().map_err(|why| format!("keys.{name}: {why}"))?;
                if key == Key::INTERRUPT {
                    return Err(format!("keys.{name}: ctrl-c always quits"));
                }
                keys.push((key, binding.command));
            }
        }
        let taken = keys.len();
        for binding in bindings().filter(|binding| !chosen.contains_key(binding.name)) {
            for spelling in binding.keys.split(' ') {
                let key = spelling.parse()?;
                if !keys.iter().take(taken).any(|(other, _)| *other == key) {
                    keys.push((key, binding.command));
                }
            }
        }
        Ok(Self { keys })
    }

    /// The keys bound to `command`. Hints show the first.
    pub(crate) fn keys(&self, command: Command) -> impl Iterator<Item = Key> {
        self.keys.iter().filter(move |(_, bound)| *bound == command).map(|(key, _)| *key)
    }

    /// The key that stands for `command` in hints and messages.
    pub(crate) fn label(&self, command: Command) -> String {
        self.keys(command).next().map_or_else(|| "(no key)".into(), |key| key.to_string())
    }

    pub(crate) fn binds(&self, key: Key) -> bool {
        self.keys.iter().any(|(bound, _)| *bound == key)
    }

    /// The first of `offered` that `key` is bound to.
    pub(crate) fn find(&self, key: Key, offered: &[Command]) -> Option<Command> {
        offered.iter().copied().find(|command| self.keys.contains(&(key, *command)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keymap(name: &str, key: &str) -> Result<Keymap, String> {
        Keymap::new(&BTreeMap::from([(name.to_owned(), vec![key.to_owned()])]))
    }

    #[test]
    fn a_chosen_key_replaces_the_default_and_leaves_its_old_command() {
        let keymap = keymap("edit", "n").unwrap();
        let find = |key: &str| keymap.find(key.parse().unwrap(), &[Command::New, Command::Edit]);
        assert_eq!((find("n"), find("e")), (Some(Command::Edit), None));
    }

    #[test]
    fn wrong_settings_name_their_cause() {
        let error = |name, key| keymap(name, key).err().unwrap();
        assert!(error("fliter", "f").contains("the nearest is \"filter\""));
        assert!(error("filter", "hyper-x").contains("\"hyper-x\" is not a key"));
        assert!(error("copy", "ctrl-c").contains("always quits"));
    }

    #[test]
    fn the_manual_lists_every_binding() {
        let manual = include_str!("../../../../docs/console.md");
        for Binding { name, keys, .. } in bindings() {
            let row = format!("| `{}` | `{name}` |", keys.replace(' ', "` `"));
            assert!(manual.contains(&row), "docs/console.md lacks {row}");
        }
    }
}
