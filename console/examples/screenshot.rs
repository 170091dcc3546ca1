//! Plays a short game day in the real demo, and saves the screen as the README's picture:
//! `cargo build --release && cargo run --release --example screenshot docs/console.svg`.

#[path = "../../tests/terminal/pty.rs"]
mod pty;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use maud::html;
use vt100::{Cell, Color, Screen};

const COLUMNS: u16 = 160;
const ROWS: u16 = 46;
/// The width of a cell in pixels.
const WIDTH: u16 = 8;
const HEIGHT: u16 = 16;
const PAPER: &str = "#14171c";
const INK: &str = "#d8dee9";

/// Keys, and the seconds to let pass after each.
const SCRIPT: [(&str, u64); 7] = [
    ("", 40),
    ("/db-2\r\x1b", 1),
    ("ffor 8s\r", 0),
    ("J", 15),
    ("ffor 1m\r", 0),
    ("p", 6),
    ("a", 1),
];

fn main() -> Result<()> {
    let output = std::env::args()
        .nth(1)
        .context("name the SVG file to write")?;
    let qualm = std::env::current_exe()?.with_file_name("../qualm");
    let qualm = qualm.canonicalize().context("build qualm first")?;
    let mut demo = Command::new(qualm);
    demo.args(["demo", "--theme", "dark", "--http", "127.0.0.1:0"]);
    let state = tempfile::tempdir()?;
    demo.env("XDG_STATE_HOME", state.path());
    let mut pty = pty::Pty::start(&demo, COLUMNS, ROWS);
    pty.wait_for(&["12 up"]);
    for (keys, seconds) in SCRIPT {
        for key in keys.chars() {
            pty.send(&key.to_string());
            sleep(Duration::from_millis(50));
        }
        sleep(Duration::from_secs(seconds));
    }
    let picture = svg(&pty.screen())?;
    pty.send("q");
    pty.wait_for_exit();
    std::fs::write(&output, picture).with_context(|| format!("cannot write {output}"))
}

fn colour(cell: &Cell) -> String {
    let level = |step: u8| if step == 0 { 0 } else { 55 + 40 * step };
    let [red, green, blue] = match cell.fgcolor() {
        Color::Idx(grey @ 232..) => [8 + 10 * (grey - 232); 3],
        Color::Idx(n @ 16..) => [(n - 16) / 36, (n - 16) / 6 % 6, (n - 16) % 6].map(level),
        _ => return INK.to_owned(),
    };
    format!("#{red:02x}{green:02x}{blue:02x}")
}

/// Lines, bars and Braille dots as (x, y, width, height), since few fonts join them up.
fn boxes(glyph: char) -> Option<Vec<(u16, u16, u16, u16)>> {
    const DOTS: [(u16, u16); 8] = [
        (0, 0),
        (0, 1),
        (0, 2),
        (1, 0),
        (1, 1),
        (1, 2),
        (0, 3),
        (1, 3),
    ];
    let (left, right, up, down) = ((0, 8, 5, 1), (4, 8, 4, 1), (4, 0, 1, 9), (4, 8, 1, 8));
    Some(match glyph {
        '─' => vec![(0, 8, WIDTH, 1)],
        '│' => vec![(4, 0, 1, HEIGHT)],
        '┤' => vec![left, up, down],
        '╭' => vec![right, down],
        '╮' => vec![left, down],
        '╰' => vec![right, up],
        '╯' => vec![left, up],
        '━' => vec![(0, 7, WIDTH, 3)],
        '▁'..='█' => {
            let height = (glyph as u16 - '▁' as u16 + 1) * 7 / 4;
            vec![(0, 15 - height, WIDTH, height)]
        }
        '\u{2800}'..='\u{28ff}' => {
            let set = (0..)
                .zip(DOTS)
                .filter(|(bit, _)| glyph as u32 >> bit & 1 == 1);
            set.map(|(_, (x, y))| (1 + 4 * x, 1 + 4 * y, 2, 2))
                .collect()
        }
        _ => return None,
    })
}

fn svg(screen: &Screen) -> Result<String> {
    // One path for each colour, and one text for each line and style, keep the file small.
    let mut shapes = BTreeMap::<String, String>::new();
    let mut texts = BTreeMap::<_, (String, String)>::new();
    for (row, column) in (0..ROWS).flat_map(|row| (0..COLUMNS).map(move |column| (row, column))) {
        let cell = screen
            .cell(row, column)
            .context("a cell is off the screen")?;
        let (x, y) = ((column + 1) * WIDTH, row * HEIGHT + WIDTH);
        let glyph = cell.contents().chars().next().unwrap_or(' ');
        let filled = cell.inverse().then(|| vec![(0, 0, WIDTH, HEIGHT)]);
        for (dx, dy, width, height) in filled.or(boxes(glyph)).unwrap_or_default() {
            let path = shapes.entry(colour(cell)).or_default();
            write!(path, "M{} {}h{width}v{height}h-{width}z", x + dx, y + dy)?;
        }
        if glyph != ' ' && boxes(glyph).is_none() {
            let ink = if cell.inverse() {
                PAPER.to_owned()
            } else {
                colour(cell)
            };
            let (places, letters) = texts.entry((y + 12, ink, cell.bold())).or_default();
            write!(places, "{x} ")?;
            letters.push(glyph);
        }
    }
    let (width, height) = ((COLUMNS + 2) * WIDTH, (ROWS + 1) * HEIGHT);
    let picture = html! {
        svg xmlns="http://www.w3.org/2000/svg" viewBox={ "0 0 " (width) " " (height) }
            font-size="13" font-family="DejaVu Sans Mono, Menlo, Consolas, monospace"
        {
            rect width="100%" height="100%" rx="6" fill=(PAPER) {}
            @for (fill, outline) in shapes {
                "\n" path fill=(fill) d=(outline) {}
            }
            @for ((y, fill, is_bold), (places, letters)) in texts {
                @let weight = if is_bold { "700" } else { "400" };
                "\n" text x=(places.trim_end()) y=(y) fill=(fill) font-weight=(weight) { (letters) }
            }
        }
        "\n"
    };
    Ok(picture.into_string())
}
