//! Maps each [`Tone`] to a terminal style. The terminal's background is left as it is.

use std::collections::BTreeMap;

use ratatui::style::{Color, Modifier, Style};
use serde::Deserialize;

use crate::text::Tone;

/// A set of colours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Palette {
    /// Middle shades, which can be read on black and on white.
    #[default]
    Auto,
    Dark,
    Light,
    Mono,
}

impl Palette {
    /// Resolves `Auto` from `NO_COLOR`, `TERM` and `COLORFGBG`, if they say enough.
    pub(crate) fn detect(self, variable: impl Fn(&str) -> Option<String>) -> Self {
        if self != Self::Auto {
            return self;
        }
        let no_colour = variable("NO_COLOR").is_some_and(|value| !value.is_empty());
        if no_colour || variable("TERM").is_some_and(|term| term.starts_with("vt")) {
            return Self::Mono;
        }
        match variable("COLORFGBG").and_then(|both| both.rsplit(';').next()?.parse::<u8>().ok()) {
            Some(7 | 9..=15) => Self::Light,
            Some(_) => Self::Dark,
            None => Self::Auto,
        }
    }
}

/// Each colour's name in the settings, and its 256-colour index for auto, dark and light.
const COLOURS: [(&str, [u8; 3]); 8] = [
    ("accent", [32, 75, 25]),
    ("dim", [244, 246, 242]),
    ("border", [243, 239, 249]),
    ("good", [29, 114, 28]),
    ("warning", [166, 215, 130]),
    ("bad", [167, 203, 160]),
    ("past", [134, 177, 91]),
    ("selection", [25, 24, 153]),
];

pub(crate) struct Theme {
    palette: Palette,
    colours: [Color; COLOURS.len()],
    context: Option<Color>,
}

fn parse_color(spelling: &str) -> Result<Color, String> {
    spelling
        .parse()
        .map_err(|_| format!("{spelling:?} is not a colour's name, 0 to 255 or #rrggbb"))
}

/// Returns the spelling of a colour, or says what is wrong with it.
pub fn check_color(spelling: &str) -> Result<String, String> {
    parse_color(spelling).map(|_| spelling.into())
}

impl Theme {
    pub(crate) fn new(palette: Palette, chosen: &BTreeMap<String, String>) -> Result<Self, String> {
        let mut colours = COLOURS.map(|(_, [auto, dark, light])| match palette {
            Palette::Auto => Color::Indexed(auto),
            Palette::Dark => Color::Indexed(dark),
            Palette::Light => Color::Indexed(light),
            Palette::Mono => Color::Reset,
        });
        for (name, spelling) in chosen {
            let slot = COLOURS.iter().zip(&mut colours).find(|((known, _), _)| known == name);
            let Some((_, slot)) = slot else {
                let known = COLOURS.map(|(name, _)| name).join(", ");
                return Err(format!("colors.{name} is not one of {known}"));
            };
            let colour = parse_color(spelling).map_err(|why| format!("colors.{name}: {why}"))?;
            if palette != Palette::Mono {
                *slot = colour;
            }
        }
        Ok(Self { palette, colours, context: None })
    }

    /// Sets the colour of the context's name.
    pub(crate) fn set_context_color(&mut self, spelling: Option<&str>) {
        self.context = spelling.and_then(|spelling| parse_color(spelling).ok());
    }

    pub(crate) fn style(&self, tone: Tone) -> Style {
        let [accent, dim, border, good, warning, bad, past, selection] = self.colours;
        let ink = |colour| Style::new().fg(colour);
        let mono = self.palette == Palette::Mono;
        let badge = |colour| match self.palette {
            Palette::Mono => Style::new().reversed().bold(),
            Palette::Dark => ink(Color::Indexed(16)).bg(colour).bold(),
            Palette::Auto | Palette::Light => ink(Color::Indexed(231)).bg(colour).bold(),
        };
        match tone {
            Tone::Plain => ink(Color::Reset),
            Tone::Strong => ink(Color::Reset).bold(),
            Tone::Dim => ink(dim),
            Tone::Border if mono => Style::new().add_modifier(Modifier::DIM),
            Tone::Border => ink(border),
            Tone::Accent => ink(accent),
            Tone::Key => ink(accent).bold(),
            Tone::Good => ink(good),
            Tone::Warning => ink(warning),
            Tone::Bad => ink(bad),
            Tone::Past => ink(past),
            Tone::Inserted => ink(good).bold().underlined(),
            Tone::Deleted => ink(bad).bold().underlined(),
            Tone::Selected if mono => Style::new().reversed(),
            Tone::Selected if self.palette == Palette::Light => {
                ink(Color::Indexed(16)).bg(selection)
            }
            Tone::Selected => ink(Color::Indexed(231)).bg(selection),
            Tone::AccentBadge => badge(accent),
            Tone::GoodBadge => badge(good),
            Tone::WarningBadge => badge(warning),
            Tone::BadBadge => badge(bad),
            Tone::PastBadge => badge(past),
            // Reversed, its text has the terminal's background, which shows on a colour of any kind.
            Tone::ContextBadge => {
                let colour = self.context.filter(|_| !mono).unwrap_or(accent);
                ink(colour).bg(Color::Reset).reversed().bold()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_environment_settles_only_the_automatic_palette() {
        let with = |name: &'static str, value: &'static str| {
            move |asked: &str| (asked == name).then(|| value.to_owned())
        };
        assert_eq!(Palette::Auto.detect(with("NO_COLOR", "1")), Palette::Mono);
        assert_eq!(Palette::Auto.detect(with("NO_COLOR", "")), Palette::Auto);
        assert_eq!(Palette::Auto.detect(with("COLORFGBG", "0;default;15")), Palette::Light);
        assert_eq!(Palette::Auto.detect(with("COLORFGBG", "15;0")), Palette::Dark);
        assert_eq!(Palette::Light.detect(with("COLORFGBG", "15;0")), Palette::Light);
    }
}
