//! The Usage screen: where the memory is and what is growing, above what the clients are doing. It
//! always shows the present.

mod activity;
mod tree;

use std::time::Duration;

use asof_client::{By, Moment};
use asof_commands::{Command as Shell, grammar, text};
use bytes::Bytes;

use self::activity::{Activity, Item, Pane};
#[cfg(test)]
pub(crate) use self::activity::{ListClients, ReadSlowLog, ReadTop};
#[cfg(test)]
pub(crate) use self::tree::{FindWriters, ReadLevel};
use self::tree::{Node, Tree};
use crate::context::{Component, Context, Intent, Screen};
use crate::dialogs::{Confirm, Diff, OutputDialog};
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Rect, RectExt, page};
use crate::request::Reply;
use crate::text::{StyledLine, Tone};

/// The number of the tree's pane. The others have their place in [`Pane::ALL`].
const TREE: usize = Pane::ALL.len();
/// Adding up the tree reads every key, so it is done at most this often.
const RECOUNT_MS: i64 = 3_000;
/// How far back a client's changes are listed.
const CLIENT_CHANGES: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(crate) struct Usage {
    cache: String,
    tree: Tree,
    activity: Activity,
    /// `None` for the tree.
    focus: Option<Pane>,
    /// When the keys were last checked for changes, their revision then, and their generation.
    checked: (u64, u64, u64),
}

/// What the selected row stands for.
enum Subject {
    Prefix(Bytes),
    Key(Bytes),
    Client(u64),
}

impl Usage {
    /// Shows the tree below a prefix.
    pub(crate) fn show_tree(
        &mut self,
        root: Bytes,
        separator: Option<String>,
        context: &mut Context,
    ) {
        self.tree.cancel(&mut context.out);
        *self = Self {
            cache: context.cache.clone(),
            tree: Tree::new(root, separator),
            ..Self::default()
        };
    }

    fn subject(&self) -> Option<Subject> {
        let Some(pane) = self.focus else {
            return match self.tree.list.selected()?.clone() {
                Node::Prefix(prefix) => Some(Subject::Prefix(prefix)),
                Node::Key(key) => Some(Subject::Key(key)),
                Node::Remark(_) => None,
            };
        };
        match self.activity.lists[pane as usize].selected()?.clone() {
            Item::Key(key) => Some(Subject::Key(key)),
            Item::Client(id) => Some(Subject::Client(id)),
            Item::Slow(_) => None,
        }
    }

    /// The tree, and the other panes that show. A small window has room for two of them, or for
    /// the one that has the focus.
    fn panes(&self, area: Rect) -> (Rect, Vec<(Pane, Rect)>) {
        let halves = |row: Rect| row.cut_left(row.width / 2);
        if area.height >= 28 && area.width >= 100 {
            let (tree, rest) = area.cut_top(area.height * 2 / 5);
            let (upper, lower) = rest.cut_top(rest.height / 2);
            let [(hot, clients), (large, slow)] =
                [upper, lower].map(|row| row.cut_left(row.width * 2 / 5));
            return (tree, Pane::ALL.into_iter().zip([hot, large, clients, slow]).collect());
        }
        let (tree, lower) =
            area.cut_bottom(area.height * if self.focus.is_some() { 3 } else { 2 } / 5);
        let (left, right) = halves(lower);
        (
            tree,
            self.focus.map_or(vec![(Pane::Hot, left), (Pane::Clients, right)], |pane| {
                vec![(pane, lower)]
            }),
        )
    }

    fn act(&mut self, command: Command, subject: Subject, context: &mut Context) {
        let title = |verb: &str, keys: &[u8]| format!("{verb} {}", text::excerpt(keys, 60));
        match (command, subject) {
            (Command::Open, Subject::Prefix(prefix)) => self.tree.toggle(&prefix, context),
            (Command::ShowKeys, Subject::Prefix(prefix)) => {
                context.intents.push(Intent::ShowPrefix(prefix))
            }
            (Command::Open | Command::ShowKeys, Subject::Key(key)) => {
                context.intents.extend([Intent::SelectKey(key), Intent::Show(Screen::Keys)]);
            }
            (Command::Authors, Subject::Prefix(bytes) | Subject::Key(bytes)) => {
                let title = title("authors of", &bytes);
                let authors = grammar::Authors { since: None, prefix: grammar::Prefix { bytes } };
                OutputDialog::follow(context.task(title, Shell::Authors(authors)), context);
            }
            (Command::Delete, Subject::Prefix(prefix)) => {
                let del = grammar::Del { prefix: Some(prefix.clone()), ..Default::default() };
                context.start(context.task(title("del --prefix", &prefix), Shell::Del(del)));
            }
            (Command::Delete, Subject::Key(key)) => context.open(Confirm::delete_key(key, context)),
            (Command::Erase, Subject::Prefix(prefix)) => {
                let erase = grammar::Erase { prefix: Some(prefix), ..Default::default() };
                context.start(context.task("erase", Shell::Erase(erase)));
            }
            (Command::Erase, Subject::Key(key)) => {
                let erase = grammar::Erase { keys: vec![key], ..Default::default() };
                context.start(context.task("erase", Shell::Erase(erase)));
            }
            (Command::Delete, Subject::Client(id)) => {
                self.activity
                    .client(id)
                    .into_iter()
                    .for_each(|client| context.open(Confirm::kill(client)));
            }
            (Command::Open, Subject::Client(id)) => {
                let by = self.activity.client(id).map(|client| By::Name(client.client.clone()));
                let (since, cache) = (context.now().minus(CLIENT_CHANGES), context.cache_in_view());
                let is_kept =
                    cache.is_some_and(|cache| cache.kept_since.is_some_and(|kept| kept < since));
                let horizon = Moment::Epoch(cache.map(|cache| cache.horizon).unwrap_or_default());
                let from = if is_kept { Moment::Time(since) } else { horizon };
                context.open(Diff::of(from, Moment::Now, Bytes::new()).by(by));
            }
            _ => {}
        }
    }

    /// Changes when the keys or their recent writes have, and at most every [`RECOUNT_MS`].
    fn keys_generation(&mut self, context: &Context) -> u64 {
        let (beat, revision) = (context.generation_every(RECOUNT_MS), context.cluster.revision);
        let (last_beat, last_revision, generation) = self.checked;
        if beat != last_beat {
            let has_aged = self.tree.has_recent_writes() && beat.is_multiple_of(10);
            self.checked =
                (beat, revision, generation + u64::from(revision != last_revision || has_aged));
        }
        self.checked.2
    }

    fn draw_tree(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let root = Tone::Accent.on(text::excerpt(&self.tree.root, 30));
        let title = StyledLine::join([Tone::Strong.on("Usage"), root], " under ")
            + StyledLine::filter(self.tree.list.filter());
        let archive =
            context.cache_in_view().map(|cache| cache.archive_bytes).filter(|bytes| *bytes > 0);
        let notes = [
            context.travel.past.map(|_| Tone::Warning.on("the present")),
            archive
                .map(|bytes| Tone::Dim.on(format!("{} more history on disk", text::size(bytes)))),
        ];
        let note = StyledLine::join(notes.into_iter().flatten(), " · ");
        let inside = canvas.pane(area, TREE, self.focus.is_none(), &title, &note);
        if let Some(line) = self.tree.instead(context) {
            return canvas.message(inside, &[line]);
        }
        self.tree.list.view(canvas, inside, TREE, self.focus.is_none());
        canvas.footer(area, &self.tree.writers_line());
    }
}

impl Component for Usage {
    fn commands(&self, _: &Context) -> Vec<Command> {
        use Command::{Authors, Back, Delete, Erase, Left, Open, Right, ShowKeys};
        let mut commands = match self.subject() {
            Some(Subject::Prefix(_)) => vec![Open, Left, ShowKeys, Authors, Delete, Erase],
            Some(Subject::Key(_)) => vec![Open, Left, Authors, Delete, Erase, ShowKeys],
            Some(Subject::Client(_)) => vec![Open, Left, Delete],
            None => vec![Left],
        };
        commands.push(Right);
        commands.extend((self.focus.is_some() || !self.tree.root.is_empty()).then_some(Back));
        match self.focus {
            Some(pane) => commands.extend(self.activity.lists[pane as usize].commands()),
            None => commands.extend(self.tree.list.commands()),
        }
        commands
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        Some(match (command, self.subject()) {
            (Command::Left, _) => "pane",
            (Command::Open, Some(Subject::Prefix(prefix))) if self.tree.is_open(&prefix) => "close",
            (Command::Open, Some(Subject::Key(_))) => "go to key",
            (Command::ShowKeys, Some(Subject::Key(_))) => "",
            (Command::Open, Some(Subject::Client(_))) => "its changes",
            (Command::Delete, Some(Subject::Client(_))) => "disconnect",
            _ => return None,
        })
    }

    fn help(&self, command: Command) -> Option<&'static str> {
        Some(match (command, self.subject()) {
            (Command::Left, _) => "← →: tree, hot keys, large keys, clients, slow requests",
            (Command::Open, Some(Subject::Prefix(_))) => {
                "open the level below this prefix, or close it"
            }
            (Command::Delete, Some(Subject::Prefix(_))) => {
                "delete every key under this prefix, after asking"
            }
            (Command::Erase, Some(Subject::Prefix(_))) => {
                "remove those keys from every epoch, for good"
            }
            (Command::Open, Some(Subject::Key(_))) => "go to this key and its versions",
            (Command::Delete, Some(Subject::Key(_))) => "delete this key, after asking",
            (Command::Open, _) => "list this client's changes of the last 5 minutes",
            (Command::Delete, _) => "close this connection, after asking",
            (Command::Back, _) => "back to the whole tree",
            _ => return None,
        })
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        let (tree, others) = self.panes(context.body());
        let area = others
            .iter()
            .find(|(pane, _)| self.focus == Some(*pane))
            .map_or(tree, |(_, area)| *area);
        let is_for_the_list = match self.focus {
            Some(pane) => {
                self.activity.lists[pane as usize].execute(command, page(area.height), context)
            }
            None => self.tree.list.execute(command, page(area.height), context),
        };
        let step = |steps| {
            Pane::ALL.get((self.focus.map_or(TREE, |pane| pane as usize) + steps) % (TREE + 1))
        };
        match command {
            Command::Sort | Command::Reverse => self.tree.relist(context),
            _ if is_for_the_list => {}
            Command::Left => self.focus = step(TREE).copied(),
            Command::Right => self.focus = step(1).copied(),
            Command::Back if self.focus.is_some() => self.focus = None,
            Command::Back => self.show_tree(Bytes::new(), None, context),
            _ => self.subject().into_iter().for_each(|subject| self.act(command, subject, context)),
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        let (ClickTarget::Pane(number)
        | ClickTarget::Row(number, _)
        | ClickTarget::Heading(number, _)) = target
        else {
            return;
        };
        let pane = Pane::ALL.get(number).copied();
        let had_focus = std::mem::replace(&mut self.focus, pane) == pane;
        let is_again = match self.activity.lists.get_mut(number) {
            Some(list) => list.click(target),
            None => self.tree.list.click(target),
        };
        self.tree.relist(context);
        if had_focus && is_again {
            self.execute(Command::Open, context);
        }
    }

    fn filter(&mut self, text: &str) {
        match self.focus {
            Some(pane) => self.activity.lists[pane as usize].set_filter(text),
            None => self.tree.list.set_filter(text),
        }
    }

    fn sync(&mut self, context: &mut Context) {
        if self.cache != context.cache {
            self.show_tree(Bytes::new(), None, context);
        }
        let generation = self.keys_generation(context);
        self.tree.sync(generation, context);
        for (pane, _) in self.panes(context.body()).1 {
            // The large keys take a second walk, which can wait for the tree's.
            if pane != Pane::Large || self.tree.top().is_some() {
                self.activity.sync(pane, generation, context);
            }
        }
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        self.tree.accept(reply, context);
        self.activity.accept(reply, self.focus, context);
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let (tree, others) = self.panes(area);
        self.draw_tree(context, canvas, tree);
        let is_alone = others.len() == 1;
        for (pane, area) in others {
            let titles = Pane::ALL.into_iter().filter(|other| is_alone || *other == pane);
            let titles = titles.map(|other| {
                if other == pane { Tone::Strong } else { Tone::Dim }.on(other.title())
            });
            let ((note, instead), focused) =
                (self.activity.captions(pane, context), self.focus == Some(pane));
            let inside =
                canvas.pane(area, pane as usize, focused, &StyledLine::join(titles, " · "), &note);
            match instead {
                Some(line) => canvas.message(inside, &[line]),
                None => {
                    self.activity.lists[pane as usize].view(canvas, inside, pane as usize, focused)
                }
            }
        }
    }
}
