//! The prompt on the bottom line, for a command (`:`) or a filter (`/`).

use asof_client::{Moment, Scan, Selection};
use asof_commands::{Result, Session};
use futures_util::TryStreamExt;

use crate::command_line::{self, Expected, expect};
use crate::completion::{Candidates, Paths};
use crate::context::{Component, Context, Intent};
use crate::keymap::{Code, Command, TextInput};
use crate::paint::{Canvas, Rect, RectExt, Regions};
use crate::request::{Effect, RemoteData, Reply, Request};
use crate::text::Tone;
use crate::widgets::Editor;

const MAX_HISTORY: usize = 200;

/// Lists the first keys that start with some text, and the last one.
#[derive(Clone, PartialEq)]
struct KeysWithPrefix {
    cache: String,
    at: Moment,
    start: String,
}

impl Request for KeysWithPrefix {
    type Response = Candidates;

    async fn send(self, session: Session) -> Result<Candidates> {
        let selection = Selection { prefix: self.start.clone().into(), ..Selection::default() };
        let scan = Scan { at: Some(self.at), selection, value_limit: Some(0), ..Scan::default() };
        let mut rows = Vec::new();
        // Include the last match, so that the common prefix of these is that of all matches.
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
    /// How many entries back in the history the line is, and the text typed before recalling it.
    recalled: Option<(usize, String)>,
    /// While Tab cycles through the candidates: the text before the word, and the current index.
    cycle: Option<(String, usize)>,
    candidates: Candidates,
    usage: String,
    paths: RemoteData<Paths>,
    keys: RemoteData<KeysWithPrefix>,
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

    fn submit(&mut self, context: &mut Context) {
        let text = self.editor.text().trim().to_owned();
        if self.is_filter || text.is_empty() {
            return context.close();
        }
        // A line that does not parse stays in the prompt, to be corrected.
        match command_line::split(&text)
            .and_then(|words| command_line::read(&words, context).map(|line| (words, line)))
        {
            Err(reason) => context.show_error(reason),
            Ok((words, line)) => {
                context
                    .out
                    .effects
                    .extend(command_line::to_remember(&text, &line).map(Effect::Remember));
                context.history.retain(|old| *old != text);
                context.history.push(text);
                context.history.drain(..context.history.len().saturating_sub(MAX_HISTORY));
                context.close();
                context.run(&words);
            }
        }
    }
}

impl Component for Prompt {
    fn commands(&self, _: &Context) -> Vec<Command> {
        vec![Command::Submit, Command::Back]
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        if command == Command::Submit {
            return self.submit(context);
        }
        if self.is_filter {
            context.intents.push(Intent::Filter(String::new()));
        }
        context.close();
    }

    fn typed(&mut self, typed: TextInput, context: &mut Context) -> bool {
        let code = if let TextInput::Key(key) = typed { Some(key.code) } else { None };
        match code {
            Some(Code::Tab | Code::BackTab) => self.complete(code == Some(Code::BackTab)),
            Some(Code::Up | Code::Down) if self.is_filter => context.close(),
            Some(Code::Up | Code::Down) => self.recall(code == Some(Code::Up), &context.history),
            Some(Code::Backspace) if self.editor.text().is_empty() => context.close(),
            _ if self.editor.apply(typed) => {
                self.cycle = None;
                if self.is_filter {
                    context.intents.push(Intent::Filter(self.editor.text().into()));
                }
            }
            _ => return false,
        }
        true
    }

    fn sync(&mut self, context: &mut Context) {
        if self.is_filter || self.cycle.is_some() {
            return;
        }
        let (head, typed) = self.last_word();
        let expected;
        (expected, self.usage) = expect(&shlex::split(head).unwrap_or_default(), &typed);
        let snapshots =
            || context.cluster.snapshots().iter().rev().map(|snapshot| snapshot.name.clone());
        let words: Vec<String> = match expected {
            Expected::Words(words) => words,
            Expected::Moment => snapshots()
                .chain(["live", "now", "read-time", "yesterday"].map(String::from))
                .collect(),
            Expected::Snapshot => snapshots().collect(),
            Expected::Cache => {
                context.cluster.caches().iter().map(|cache| cache.name.clone()).collect()
            }
            Expected::Node => context
                .cluster
                .status()
                .iter()
                .flat_map(|s| &s.nodes)
                .map(|node| node.name.clone())
                .collect(),
            Expected::Path => {
                self.paths.keep_fresh(Paths(typed.clone()), 0, &mut context.out);
                found(&self.paths)
            }
            Expected::Key => {
                let keys = KeysWithPrefix {
                    cache: context.cache.clone(),
                    at: context.moment(),
                    start: typed.clone(),
                };
                self.keys.keep_fresh(keys, 0, &mut context.out);
                found(&self.keys)
            }
        };
        self.candidates = Candidates::among(&typed, words);
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        self.paths.accept(reply, context.now());
        self.keys.accept(reply, context.now());
    }

    fn is_prompt(&self) -> bool {
        true
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, _: Rect) {
        let Regions { strip: above, hints: bottom, .. } = Regions::of(canvas.area());
        let keys = match self.is_filter {
            true => {
                context.key(Command::Submit) + " keep  " + context.key(Command::Back) + " clear "
            }
            false => Tone::Key.on("tab") + " complete  " + Tone::Key.on("↑") + " history ",
        };
        let roomy = self.editor.text().len() + keys.width() + 6 < bottom.width.into();
        let room = if roomy { canvas.right(bottom, &keys) } else { bottom };
        let room = canvas.line(room, &Tone::Key.on(if self.is_filter { " /" } else { " :" }));
        let (text, cursor) = self.editor.layout_one_line(room.width.into());
        canvas.line(room, &text.into());
        canvas.cursor(room, cursor);
        if !self.is_filter {
            canvas.clear(above);
            let candidates = self.candidates.line(self.cycle.as_ref().map(|(_, index)| *index));
            canvas.lines(above.cut_left(1).1, &[Tone::Dim.on(&self.usage), candidates]);
        }
    }
}

/// The candidates, if they are for the text that is typed now.
fn found<R: Request<Response = Candidates> + PartialEq>(remote: &RemoteData<R>) -> Vec<String> {
    remote
        .response()
        .filter(|_| remote.is_current())
        .map(|found| found.words.clone())
        .unwrap_or_default()
}
