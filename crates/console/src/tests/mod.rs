//! Drives the model and the view without a terminal or a node. Every scene is compared with a
//! stored snapshot. After a deliberate change, `INSTA_UPDATE=always cargo test` updates them.

mod fixture;

use std::collections::BTreeMap;
use std::time::Duration;

use asof_client::{Epoch, TickStep, WallTime};
use ratatui::style::{Color, Modifier};

use self::fixture::{Fixture, closed};
use crate::dialogs::changes::Change;
use crate::dialogs::diff::DiffPage;
use crate::keymap::{Keymap, TABLE};
use crate::model::{Message, Model, update};
use crate::options::Options;
use crate::paint::{Rect, Rendered};
use crate::request::{Effect, Reply, RequestEvent, RequestId};
use crate::theme::{Palette, Theme};
use crate::view::view;

/// Each screen and dialog, and the keys that lead to it. `'text` stands for typing that text.
const SCENES: &[(&str, &str)] = &[
    ("overview", "1"),
    ("keys", "2"),
    ("keys_in_the_past", "2 [ enter j"),
    ("keys_of_raw_bytes", "2 G k"),
    ("value", "2 enter enter"),
    ("value_in_hex", "2 G k enter enter"),
    ("edit", "2 G e"),
    ("new_key", "2 n"),
    ("conflict", "2 e 's enter"),
    ("delete", "2 d"),
    ("changes", "w"),
    ("preview", "w r space"),
    ("snapshots", "3 m j m"),
    ("diff", "3 j D"),
    ("new_snapshot", "s 'close"),
    ("import", "i 'prices.csv tab 'sku"),
    ("import_choice", "i backtab backtab backtab right"),
    ("export", "2 x enter"),
    ("dry_run", ": 'restore space 'noon space '--dry-run enter"),
    ("save", "3 j S"),
    ("query", "4 l l l o +"),
    ("groups", "4 l l l + h b"),
    ("ring", ": 'compare space '3 space '65530 enter"),
    ("ring_ambiguous", "5 o"),
    ("cluster", "6"),
    ("log", "7"),
    ("revert_a_writer", "7 j r"),
    ("usage", "8 enter"),
    ("usage_by_growth", "8 o o O"),
    ("clients", "8 h h d"),
    ("slow_requests", "8 h"),
    ("keys_selected", "2 space space d"),
    ("keys_by_value", "2 o o o o"),
    ("help_search", "2 ? / 'drop"),
    ("cache_settings", "6 l l e"),
    ("cache_picker", "c"),
    ("prompt", ": 'diff space"),
    ("help", "3 ?"),
    ("help_in_a_diff", "w ?"),
    ("manual", ": 'help space 'put enter"),
];

struct Harness {
    model: Model,
    cluster: Fixture,
    now: WallTime,
    size: (u16, u16),
    /// The last request that the fixture left waiting.
    waiting: RequestId,
}

impl Harness {
    fn new(cluster: Fixture, options: Options) -> Self {
        let model =
            Model::new(options, Keymap::new(&BTreeMap::new()).unwrap(), "127.0.0.1:7001".into());
        let mut harness = Self {
            model,
            cluster,
            now: closed(590).closed_at,
            size: (80, 24),
            waiting: RequestId::default(),
        };
        for second in 0..10 {
            harness.cluster.status.nodes[0].traffic.writes += 100 + 40 * second;
            harness.wait(1);
        }
        harness
    }

    fn usual() -> Self {
        Self::new(Fixture::new(), Options::default())
    }

    fn send(&mut self, message: Message) {
        for effect in update(&mut self.model, message) {
            let Effect::Send(request_id, request) = effect else { continue };
            match self.cluster.response(&*request) {
                Some(outcome) => {
                    let outcome = Some(outcome.map_err(Into::into));
                    self.send(Message::Reply(Reply { request_id, outcome, event: None }));
                }
                None => self.waiting = request_id,
            }
        }
    }

    fn wait(&mut self, seconds: u64) {
        self.now = self.now.plus(Duration::from_secs(seconds));
        self.resize(self.size);
    }

    fn resize(&mut self, (width, height): (u16, u16)) {
        self.size = (width, height);
        self.send(Message::Frame { now: self.now, width, height });
    }

    fn press(&mut self, keys: &str) -> &mut Self {
        for word in keys.split(' ') {
            let typed =
                word.strip_prefix('\'').map(|text| text.chars().map(String::from).collect());
            for key in typed.unwrap_or(vec![word.to_owned()]) {
                self.send(Message::Key(key.parse().unwrap()));
            }
        }
        self
    }

    fn rendered(&self, palette: Palette) -> Rendered {
        let theme = Theme::new(palette, &BTreeMap::new()).unwrap();
        view(&self.model, &theme, Rect::new(0, 0, self.size.0, self.size.1))
    }

    fn text(&self) -> String {
        let buffer = self.rendered(Palette::Auto).buffer;
        let rows = buffer.content.chunks(self.size.0.into()).map(|cells| {
            let (mut row, mut hidden) = (String::new(), 0);
            for cell in cells {
                if hidden == 0 {
                    row += cell.symbol();
                    hidden = asof_commands::text::width(cell.symbol());
                }
                hidden -= 1;
            }
            row.trim_end().to_owned()
        });
        rows.collect::<Vec<_>>().join("\n")
    }
}

#[test]
fn every_scene_looks_as_stored() {
    for &(name, keys) in SCENES {
        insta::assert_snapshot!(name, Harness::usual().press(keys).text());
    }
}

#[test]
fn a_large_window_is_put_to_use() {
    for (name, keys) in [
        ("large_overview", "1"),
        ("large_keys", "2"),
        ("large_cluster", "6"),
        ("large_log", "7"),
        ("large_usage", "8"),
    ] {
        let mut harness = Harness::usual();
        harness.resize((160, 45));
        insta::assert_snapshot!(name, harness.press(keys).text());
    }
}

#[test]
fn a_stuck_clock_shows_its_cause_and_the_shard_that_holds_it_up() {
    let mut cluster = Fixture::new();
    let status = &mut cluster.status;
    (status.step, status.write_time, status.nodes[2].up) = (TickStep::Advancing, Epoch(602), false);
    status.problems = vec!["read-time stuck for 12 s: shard 3 has no leader".into()];
    status.shards[3].leader = None;
    for shard in status.shards.iter_mut().filter(|shard| shard.leader.is_some()) {
        (shard.write_time, shard.closed) = (Epoch(602), Epoch(601));
    }
    insta::assert_snapshot!("stuck", Harness::new(cluster, Options::default()).text());
}

#[test]
fn without_a_quorum_no_pane_pretends_to_know() {
    let mut harness = Harness::usual();
    let status = &mut harness.cluster.status;
    (status.clock, status.nodes[1].up, status.nodes[2].up) = (None, false, false);
    status.problems = vec!["there is no quorum".into()];
    status.shards.iter_mut().for_each(|shard| shard.leader = None);
    harness.wait(1);
    assert!(!harness.text().contains('●') && !harness.text().contains("LIVE"));
    harness.cluster.frozen = true;
    for screen in ["2", "4", "7", "8"] {
        let text = harness.press(screen).text();
        assert!(text.contains("with 1 of 3 nodes up there is no quorum"), "{text}");
    }
}

#[test]
fn snapshots_that_share_a_place_on_the_strip_are_counted() {
    let mut cluster = Fixture::new();
    cluster.snapshots = vec![("a", 300), ("b", 560), ("c", 570), ("last", 590)];
    let mut harness = Harness::new(cluster, Options::default());
    let labels = |harness: &Harness| harness.text().lines().nth(22).unwrap().to_owned();
    assert!(
        labels(&harness).contains("◆ a") && labels(&harness).contains("◆3"),
        "{}",
        labels(&harness)
    );
    // The label of the moment in view covers their place.
    let line = labels(harness.press("["));
    let counted = line
        .split('◆')
        .skip(1)
        .map(|rest| rest.chars().next().and_then(|c| c.to_digit(10)).unwrap_or(1));
    assert_eq!(counted.sum::<u32>(), 4, "{line}");
}

#[test]
fn the_sorted_column_always_shows() {
    for (screen, columns) in [("2", 5), ("6", 10), ("8", 6)] {
        let mut harness = Harness::usual();
        harness.press(screen);
        for _ in 0..columns {
            let text = harness.press("o").text();
            assert!(text.contains(['▴', '▾']), "{text}");
        }
    }
}

#[test]
fn an_empty_node_shows_the_first_steps() {
    let cluster = Fixture { records: Vec::new(), ..Fixture::new() };
    insta::assert_snapshot!("empty", Harness::new(cluster, Options::default()).text());
}

#[test]
fn stale_figures_stay_and_say_how_old_they_are() {
    let mut harness = Harness::usual();
    harness.press("2").cluster.frozen = true;
    harness.wait(1);
    harness.wait(6);
    insta::assert_snapshot!("stale", harness.text());
}

#[test]
fn every_scene_survives_any_window_and_is_the_same_afterwards() {
    for &(name, keys) in SCENES {
        let mut harness = Harness::usual();
        let before = harness.press(keys).text();
        for size in [(1, 1), (0, 0), (39, 11), (40, 12), (41, 50), (200, 12), (80, 24)] {
            harness.resize(size);
            harness.rendered(Palette::Auto);
        }
        assert_eq!(harness.text(), before, "{name}");
    }
}

#[test]
fn no_scene_has_colour_in_mono_or_a_raw_control_character() {
    for &(name, keys) in SCENES {
        for cell in Harness::usual().press(keys).rendered(Palette::Mono).buffer.content {
            assert_eq!((cell.fg, cell.bg), (Color::Reset, Color::Reset), "{name}");
            assert!(!cell.symbol().contains(char::is_control), "{name}");
        }
    }
}

#[test]
fn read_only_and_the_past_hide_and_refuse_changes() {
    let read_only = Options { read_only: true, ..Options::default() };
    let mut past = Harness::usual();
    past.press("[");
    for (mut harness, reason) in
        [(Harness::new(Fixture::new(), read_only), "is read-only"), (past, "cannot be edited")]
    {
        assert!(!harness.press("2").text().contains("e edit"));
        for keys in ["e", "d", "n", "i"] {
            assert!(
                harness.press(keys).text().contains(reason) && harness.model.dialogs.is_empty()
            );
        }
        assert!(harness.press(": 'del space 'bolt enter").text().contains(reason));
        assert!(harness.model.context.jobs.is_empty());
    }
}

#[test]
fn every_screen_hints_at_time_travel() {
    for screen in ["1", "2", "3", "4", "5", "6", "7", "8"] {
        let mut harness = Harness::usual();
        let text = harness.press(screen).text();
        assert!(text.contains("[ ] step  { } spikes  w what changed"), "{text}");
        let cells = harness.rendered(Palette::Mono).buffer.content;
        let key = cells.iter().rfind(|cell| cell.symbol() == "[").unwrap();
        assert_eq!(key.modifier, Modifier::BOLD, "the edge's dimming must not reach the hints");
    }
}

#[test]
fn a_question_from_the_background_waits_for_what_is_being_typed() {
    let mut harness = Harness::usual();
    let request_id = harness.press(": 'cache space 'drop space 'old enter").waiting;
    harness.press("s");
    let (sender, mut answer) = tokio::sync::oneshot::channel();
    let preview = vec![vec![asof_commands::Tone::Plain.on("a row")]; 30];
    let request = asof_commands::Question { preview, text: "Drop it?".into() };
    harness.send(Message::Reply(Reply {
        request_id,
        outcome: None,
        event: Some(RequestEvent::Confirm(request, sender)),
    }));
    assert!(
        harness.press("'yearly").text().contains("create yearly") && answer.try_recv().is_err()
    );
    assert!(harness.press("esc").text().contains("… and more"));
    harness.press("y");
    assert_eq!(answer.try_recv(), Ok(true));
}

#[test]
fn a_notice_starts_with_the_answer_and_not_with_a_note() {
    let mut harness = Harness::usual();
    let request_id = harness.press(": 'batch space 'file enter").waiting;
    for event in
        [RequestEvent::Note("not atomic".into()), RequestEvent::Lines(vec!["applied".into()])]
    {
        harness.send(Message::Reply(Reply { request_id, outcome: None, event: Some(event) }));
    }
    harness.send(Message::Reply(Reply {
        request_id,
        outcome: Some(Ok(Box::new(()))),
        event: None,
    }));
    assert!(harness.text().contains("│ ✓ applied") && harness.text().contains("│   not atomic"));
}

#[test]
fn a_change_that_fails_halfway_shows_how_to_undo_it_and_is_not_quit_unasked() {
    let mut harness = Harness::usual();
    let request_id = harness.press(": 'batch space 'file enter").waiting;
    assert!(harness.press(": 'quit enter").text().contains("Quit all the same?"));
    harness.press("n");
    let note = RequestEvent::Note("undo those with revert 3 5".into());
    harness.send(Message::Reply(Reply { request_id, outcome: None, event: Some(note) }));
    let failure = asof_client::Error::Full("no room".into()).into();
    harness.send(Message::Reply(Reply { request_id, outcome: Some(Err(failure)), event: None }));
    assert!(harness.text().contains("revert 3 5") && harness.text().contains("no room"));
}

#[test]
fn what_the_console_cannot_do_says_where_to_turn() {
    assert!(Harness::usual().press(": 'bench enter").text().contains("runs only in a shell"));
}

#[test]
fn a_preview_writes_nothing_that_its_filter_hides() {
    let mut harness = Harness::usual();
    assert!(harness.press("w r / 'bolt enter").text().contains("y shows 2 hidden writes"));
    let text = harness.press("y").text();
    assert!(text.contains("clamp") && text.contains("y writes 3 keys"), "{text}");
    assert!(harness.model.context.jobs.is_empty());

    assert!(harness.press("a / 'bolt enter a").text().contains("y writes 1 key"));
    assert_eq!(harness.press("y").model.context.jobs.len(), 1);
}

#[test]
fn a_diff_can_be_reverted_as_soon_as_it_is_listed() {
    let mut harness = Harness::usual();
    harness.cluster.frozen = true;
    let request_id = harness.press(": 'diff space 'noon space 'now enter").waiting;
    let change = Change::new(&(&harness.cluster.records[0]).into(), None, Some(b"new"));
    let page = DiffPage { sides: (Epoch(360), Epoch(600)), changes: vec![change], more: false };
    harness.send(Message::Reply(Reply {
        request_id,
        outcome: Some(Ok(Box::new(page))),
        event: None,
    }));
    assert!(harness.press("r").text().contains("Revert noon → 600"));
}

#[test]
fn filtered_groups_are_not_exported_with_the_hidden_ones() {
    let mut harness = Harness::usual();
    assert!(
        harness.press("4 l l b / 'South enter x").text().contains("opens a group to export it")
    );
    assert!(harness.model.dialogs.is_empty());
    assert!(harness.press("enter x").text().contains("depot = South"));
}

#[test]
fn random_keys_and_clicks_in_random_windows_never_panic() {
    let bindings = TABLE.iter().flat_map(|(_, bindings)| *bindings);
    let keys: Vec<&str> =
        bindings.flat_map(|binding| binding.keys.split(' ')).chain(["esc"; 14]).collect();
    for seed in 0..8 {
        eprintln!("seed {seed}");
        let (mut harness, mut random) = (Harness::usual(), fastrand::Rng::with_seed(seed));
        for _ in 0..400 {
            let (width, height) = harness.size;
            match random.u8(..20) {
                0 => harness.resize((random.u16(1..130), random.u16(1..40))),
                1 => harness.send(Message::Paste("q\rd缓\u{301}".into())),
                2 => harness.wait(1),
                3..8 => {
                    let target = harness
                        .rendered(Palette::Auto)
                        .target_at(random.u16(..width), random.u16(..height));
                    harness
                        .send(target.map_or(Message::Wheel { target, down: true }, Message::Click));
                }
                _ => _ = harness.press(keys[random.usize(..keys.len())]),
            }
        }
    }
}
