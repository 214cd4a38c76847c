//! Records the README's animation from the real console:
//!
//! ```sh
//! cargo build && cargo run --example console_picture -- target/debug/asof > assets/console.svg
//! ```

#[path = "../tests/console/pty.rs"]
mod pty;

use std::fmt::{self, Write};

use pty::Pty;
use vt100::{Cell, Color, Screen};

const COLUMNS: u16 = 100;
const ROWS: u16 = 24;
/// The size of a cell, in pixels.
const CELL: (u16, u16) = (9, 18);
const INK: &str = "#dcdcdc";
const PAPER: &str = "#16161c";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let binary = std::fs::canonicalize(std::env::args().nth(1).ok_or("name the asof binary")?)?;
    let mut command = pty::command(binary, &["demo", "--nodes", "3"]);
    command.env("COLORFGBG", "15;0");
    command.env("ASOF_CLIENT", "ops");
    let mut console = Pty::open(command, COLUMNS, ROWS);
    // Long enough for the strip to fill.
    console.see("◆ noon").lose("··");
    let mut frames = Vec::new();
    for (keys, shows, seconds) in [
        ("7", "8 added", 2.5),
        ("j", "64 changed", 2.0),
        ("j", "stock: 1000 → -1", 3.5),
        ("r", "--by restock", 2.0),
        (pty::ENTER, "Revert 8 keys", 3.0),
        ("y", "│ 5  ", 4.0),
    ] {
        console.send(keys).see(shows);
        std::thread::sleep(std::time::Duration::from_millis(300));
        frames.push((frame(&console.screen())?, seconds));
    }
    print!("{}", animation(&frames)?);
    Ok(())
}

fn colour(colour: Color, default: &str) -> String {
    let [red, green, blue] = match colour {
        Color::Idx(grey @ 232..) => [8 + 10 * (grey - 232); 3],
        Color::Idx(cube @ 16..) => [36, 6, 1].map(|place| match (cube - 16) / place % 6 {
            0 => 0,
            step => 55 + 40 * step,
        }),
        Color::Rgb(red, green, blue) => [red, green, blue],
        Color::Idx(_) | Color::Default => return default.into(),
    };
    format!("#{red:02x}{green:02x}{blue:02x}")
}

/// Lines and bars are drawn as shapes, so that they join whatever font the reader has.
fn shape(symbol: &str, x: u16, y: u16, ink: &str) -> Option<String> {
    let (width, height) = CELL;
    let path = match symbol {
        "─" => "m0 9.5h9",
        "│" => "m4.5 0v18",
        "╭" => "m4.5 18v-4q0-4.5 4.5-4.5",
        "╮" => "m4.5 18v-4q0-4.5-4.5-4.5",
        "╰" => "m4.5 0v5q0 4.5 4.5 4.5",
        "╯" => "m4.5 0v5q0 4.5-4.5 4.5",
        _ => {
            let eighths = ["▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"]
                .iter()
                .zip(1..)
                .find(|(bar, _)| **bar == symbol)?
                .1;
            let (bottom, filled) = (y + height, height * eighths / 8);
            return Some(format!(
                r#"<path d="M{x} {bottom}v-{filled}h{width}v{filled}" fill="{ink}"/>"#
            ));
        }
    };
    Some(format!(r#"<path d="M{x} {y}{path}" stroke="{ink}" fill="none"/>"#))
}

fn frame(screen: &Screen) -> Result<String, fmt::Error> {
    let (mut back, mut front) = (String::new(), String::new());
    for row in 0..ROWS {
        let cells: Vec<(u16, &Cell)> =
            (0..COLUMNS).filter_map(|x| Some((x * CELL.0, screen.cell(row, x)?))).collect();
        let y = row * CELL.1;
        let span = |run: &[(u16, &Cell)]| run.len() * usize::from(CELL.0);
        for run in cells.chunk_by(|a, b| a.1.bgcolor() == b.1.bgcolor()) {
            let (x, fill) = (run[0].0, colour(run[0].1.bgcolor(), PAPER));
            if fill != PAPER {
                write!(back, r#"<path d="M{x} {y}h{}v{}H{x}" fill="{fill}"/>"#, span(run), CELL.1)?;
            }
        }
        let is_letter = |cell: &Cell| cell.contents().starts_with(|c: char| c.is_ascii_graphic());
        let look = |cell: &Cell| (cell.fgcolor(), cell.bold());
        for word in
            cells.chunk_by(|a, b| is_letter(a.1) && is_letter(b.1) && look(a.1) == look(b.1))
        {
            let (x, ink) = (word[0].0, colour(word[0].1.fgcolor(), INK));
            let text: String = word.iter().map(|(_, cell)| cell.contents().trim()).collect();
            if let Some(shape) = shape(&text, x, y, &ink) {
                front += &shape;
            } else if !text.is_empty() {
                let weight = if word[0].1.bold() { r#" font-weight="bold""# } else { "" };
                let (text, length) = (text.replace('&', "&amp;").replace('<', "&lt;"), span(word));
                write!(
                    front,
                    r#"<text x="{x}" y="{}" fill="{ink}" textLength="{length}"{weight}>{text}</text>"#,
                    y + 14
                )?;
            }
        }
        front.push('\n');
    }
    Ok(back + "\n" + &front)
}

/// Shows each frame for its seconds, in a loop. A viewer that cannot animate shows the first.
fn animation(frames: &[(String, f64)]) -> Result<String, fmt::Error> {
    let (width, height) = (COLUMNS * CELL.0 + 24, ROWS * CELL.1 + 24);
    let length: f64 = frames.iter().map(|(_, seconds)| seconds).sum();
    let (mut groups, mut start) = (String::new(), 0.0);
    for (frame, seconds) in frames {
        let (from, to) = (start / length, (start + seconds) / length);
        let at_first = if start == 0.0 { "inline" } else { "none" };
        writeln!(
            groups,
            r#"<g display="{at_first}"><animate attributeName="display" values="none;inline;none" keyTimes="0;{from:.3};{to:.3}" calcMode="discrete" dur="{length}s" repeatCount="indefinite"/>
{frame}</g>"#
        )?;
        start += seconds;
    }
    Ok(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}">
<rect width="{width}" height="{height}" rx="8" fill="{PAPER}"/>
<g transform="translate(12 12)" font-family="'DejaVu Sans Mono', Menlo, Consolas, monospace" font-size="15">
{groups}</g>
</svg>
"#
    ))
}
