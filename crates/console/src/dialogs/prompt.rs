//! The bottom line, while a command or a filter is typed on it.

use asof_client::{Moment, Scan, Selection};
use asof_commands::{Result, Session};
use futures_util::TryStreamExt;

use crate::chrome::Regions;
use crate::command_line;
use crate::completion::{Candidates, Expected, Paths, expect};
use crate::keymap::{Code, Command};
use crate::model::Intent;
use crate::paint::{Canvas, Cut, Rect};
use crate::part::Part;
use crate::remote::{Question, Remote, Reply};
use crate::text::Tone;
use crate::widgets::{Editor, Typed};
use crate::world::World;

const REMEMBERED: usize = 200;

/// The first keys that start with some text.
#[derive(Clone, PartialEq)]
struct KeysFrom {
    cache: String,
    at: Moment,
    start: String,
}

impl Question for KeysFrom {
    type Answer = Candidates;

    async fn ask(self, session: Session) -> Result<Candidates> {
        let selection = Selection { prefix: self.start.clone().into(), ..Selection::default() };
        let scan = Scan { at: Some(self.at), selection, value_limit: Some(0), ..Scan::default() };
        let mut rows = Vec::new();
        // With the last such key among them, what they share is what all such keys share.
        for (reverse, limit) in [(false, Some(40)), (true, Some(1))] {
            let pages =
                session.client.scan(&self.cache, Scan { reverse, limit, ..scan.clone() }).await?;
            rows.extend(pages.map_ok(|page| page.rows).try_concat().await?);
        }
        rows.dedup();
        Ok(Candidates::among(
            &self.start,
            rows.into_iter().filter_map(|row| String::from_utf8(row.key.into()).ok()),
        ))
    }
}

#[derive(Default)]
pub(crate) struct Prompt {
    is_filter: bool,
    editor: Editor,
    /// How far back in the history the line is from, and what was typed before going there.
    recalled: Option<(usize, String)>,
    /// While Tab goes round the candidates: the line before the word, and the one that shows.
    cycle: Option<(String, usize)>,
    candidates: Candidates,
    usage: String,
    paths: Remote<Paths>,
    keys: Remote<KeysFrom>,
}

impl Prompt {
    pub(crate) fn command(start: &str) -> Self {
        Self { editor: Editor::new(start), ..Self::default() }
    }

    pub(crate) fn filter(text: &str) -> Self {
        Self { is_filter: true, ..Self::command(text) }
    }

    /// The line before the word that is being typed, and that word without its quoting.
    fn last_word(&self) -> (&str, String) {
        let text = self.editor.text();
        let starts = text.rmatch_indices(' ').map(|(space, _)| space + 1).chain([0]);
        let whole = |start: &usize| {
            !text[..*start].ends_with("\\ ") && shlex::split(&text[..*start]).is_some()
        };
        let (head, word) = text.split_at(starts.take(8).find(whole).unwrap_or(text.len()));
        let closed =
            ["", "'", "\""].into_iter().find_map(|quote| shlex::split(&format!("{word}{quote}")));
        (head, closed.and_then(|mut words| words.pop()).unwrap_or_default())
    }

    fn complete(&mut self, backward: bool) {
        let (words, head) = (&self.candidates.words, self.last_word().0.to_owned());
        let line = match (&words[..], self.candidates.extension(), self.cycle.take()) {
            ([], ..) => return,
            ([only], ..) => {
                head + &command_line::quote(only) + if only.ends_with('/') { "" } else { " " }
            }
            (_, Some(longer), None) => head + &command_line::quote(&longer),
            (_, _, cycle) => {
                let step = if backward { words.len() - 1 } else { 1 };
                let (head, index) =
                    cycle.map_or((head, 0), |(head, at)| (head, (at + step) % words.len()));
                self.cycle = Some((head.clone(), index));
                head + &command_line::quote(&words[index])
            }
        };
        self.editor = Editor::new(line);
    }

    fn recall(&mut self, earlier: bool, history: &[String]) {
        let (back, draft) = self.recalled.take().unwrap_or((0, self.editor.text().into()));
        let back = if earlier { (back + 1).min(history.len()) } else { back.saturating_sub(1) };
        self.editor = Editor::new(history.get(history.len() - back).unwrap_or(&draft));
        (self.recalled, self.cycle) = (Some((back, draft)), None);
    }

    fn submit(&mut self, world: &mut World) {
        let text = self.editor.text().trim().to_owned();
        if self.is_filter || text.is_empty() {
            return world.close();
        }
        // A line that cannot be read stays, to be mended.
        match command_line::split(&text)
            .and_then(|words| command_line::read(&words, world).map(|_| words))
        {
            Err(reason) => world.complain(reason),
            Ok(words) => {
                world.history.retain(|old| *old != text);
                world.history.push(text);
                world.history.drain(..world.history.len().saturating_sub(REMEMBERED));
                world.close();
                world.run(&words);
            }
        }
    }
}

impl Part for Prompt {
    fn offers(&self, _: &World) -> Vec<Command> {
        vec![Command::Submit, Command::Back]
    }

    fn command(&mut self, command: Command, world: &mut World) {
        if command == Command::Submit {
            return self.submit(world);
        }
        if self.is_filter {
            world.intents.push(Intent::Filter(String::new()));
        }
        world.close();
    }

    fn typed(&mut self, typed: Typed, world: &mut World) -> bool {
        let code = if let Typed::Key(key) = typed { Some(key.code) } else { None };
        match code {
            Some(Code::Tab | Code::BackTab) => self.complete(code == Some(Code::BackTab)),
            Some(Code::Up | Code::Down) if self.is_filter => world.close(),
            Some(Code::Up | Code::Down) => self.recall(code == Some(Code::Up), &world.history),
            Some(Code::Backspace) if self.editor.text().is_empty() => world.close(),
            _ if self.editor.apply(typed) => {
                self.cycle = None;
                if self.is_filter {
                    world.intents.push(Intent::Filter(self.editor.text().into()));
                }
            }
            _ => return false,
        }
        true
    }

    fn sync(&mut self, world: &mut World) {
        if self.is_filter || self.cycle.is_some() {
            return;
        }
        let (head, typed) = self.last_word();
        let expected;
        (expected, self.usage) = expect(&shlex::split(head).unwrap_or_default(), &typed);
        let snapshots = || world.snapshots().iter().rev().map(|snapshot| snapshot.name.clone());
        let words: Vec<String> = match expected {
            Expected::Words(words) => words,
            Expected::Moment => {
                snapshots().chain(["live", "now", "read-time"].map(String::from)).collect()
            }
            Expected::Snapshot => snapshots().collect(),
            Expected::Cache => world.caches().iter().map(|cache| cache.name.clone()).collect(),
            Expected::Node => {
                world.status().iter().flat_map(|s| &s.nodes).map(|node| node.name.clone()).collect()
            }
            Expected::Path => {
                self.paths.want(Paths(typed.clone()), 0, &mut world.out);
                found(&self.paths)
            }
            Expected::Key => {
                let keys = KeysFrom {
                    cache: world.cache.clone(),
                    at: world.moment(),
                    start: typed.clone(),
                };
                self.keys.want(keys, 0, &mut world.out);
                found(&self.keys)
            }
        };
        self.candidates = Candidates::among(&typed, words);
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        self.paths.accept(reply, world.now());
        self.keys.accept(reply, world.now());
    }

    fn is_prompt(&self) -> bool {
        true
    }

    fn view(&self, world: &World, canvas: &mut Canvas, _: Rect) {
        let Regions { strip: above, hints: bottom, .. } = Regions::of(canvas.area());
        let keys = match self.is_filter {
            true => world.key(Command::Submit) + " keep  " + world.key(Command::Back) + " clear ",
            false => Tone::Key.on("tab") + " complete  " + Tone::Key.on("↑") + " history ",
        };
        let roomy = self.editor.text().len() + keys.width() + 6 < bottom.width.into();
        let room = if roomy { canvas.right(bottom, &keys) } else { bottom };
        let room = canvas.line(room, &Tone::Key.on(if self.is_filter { " /" } else { " :" }));
        let (text, cursor) = self.editor.lay_on_one_line(room.width.into());
        canvas.line(room, &text.into());
        canvas.cursor(room, cursor);
        if !self.is_filter {
            canvas.clear(above);
            let candidates = self.candidates.line(self.cycle.as_ref().map(|(_, index)| *index));
            canvas.lines(above.cut_left(1).1, &[Tone::Dim.on(&self.usage), candidates]);
        }
    }
}

/// What was found for just the text that is typed now.
fn found<Q: Question<Answer = Candidates> + PartialEq>(remote: &Remote<Q>) -> Vec<String> {
    remote
        .answer()
        .filter(|_| remote.is_current())
        .map(|found| found.words.clone())
        .unwrap_or_default()
}
