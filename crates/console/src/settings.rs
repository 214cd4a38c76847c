//! Reads and checks the `[console]` table of the configuration file.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::keymap::Keymap;
use crate::theme::{Palette, Theme};

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RawSettings {
    theme: Palette,
    mouse: bool,
    colors: BTreeMap<String, String>,
    keys: BTreeMap<String, KeyNames>,
}

impl Default for RawSettings {
    fn default() -> Self {
        Self { theme: Palette::Auto, mouse: true, colors: BTreeMap::new(), keys: BTreeMap::new() }
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a command's keys are a string or a list of strings")]
enum KeyNames {
    One(String),
    Several(Vec<String>),
}

/// The settings, checked.
pub(crate) struct Settings {
    pub theme: Theme,
    pub keymap: Keymap,
    pub mouse: bool,
}

impl Settings {
    pub(crate) fn read(table: &serde_json::Value) -> Result<Self, String> {
        let table = Option::<RawSettings>::deserialize(table).map_err(|error| error.to_string())?;
        let RawSettings { theme, mouse, colors, keys } = table.unwrap_or_default();
        let keys = keys.into_iter().map(|(name, keys)| match keys {
            KeyNames::One(key) => (name, vec![key]),
            KeyNames::Several(keys) => (name, keys),
        });
        Ok(Self {
            theme: Theme::new(theme.detect(|name| std::env::var(name).ok()), &colors)?,
            keymap: Keymap::new(&keys.collect())?,
            mouse,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_wrong_setting_is_named() {
        let error = |table| Settings::read(&table).err().unwrap();
        assert!(error(json!({"them": "dark"})).contains("unknown field `them`"));
        assert!(error(json!({"theme": "pink"})).contains("unknown variant `pink`"));
        assert!(error(json!({"colors": {"accent": "shiny"}})).contains("colors.accent"));
        assert!(error(json!({"keys": {"quit": 3}})).contains("a list of strings"));
    }
}
