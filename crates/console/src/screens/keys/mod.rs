//! The Keys screen. It lists the keys on the left. On the right it lists the selected key's
//! versions and compares two of them.

mod versions;
mod view;

use std::collections::BTreeMap;

use asof_client::{Aggregate, Moment, Record, Selection, Version, glob};
use asof_commands::{grammar, text};
use bytes::Bytes;

#[cfg(test)]
pub(crate) use self::versions::VersionComparison;
pub(crate) use self::versions::{BlameFields, CompareVersions, Versions};
use crate::context::{Component, Context, Intent};
use crate::cursor::MOVE_COMMANDS;
use crate::dialogs::{Confirm, Edit, OutputDialog, Prompt, Viewer, forms};
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Rect, Sort, page};
use crate::request::{RemoteData, Reply};
use crate::rows::{Count, Order, Place, Rows};
use crate::widgets::{Anchor, LIST_COMMANDS, Window};

const KEYS: usize = 0;
const VERSIONS: usize = 1;
/// What each column of the list sorts by.
const ORDERS: [Order; 5] = [Order::Key, Order::Arrival, Order::Size, Order::Version, Order::Value];
/// The largest cache in which the matches of a filter are counted, since that scans every key.
const MAX_KEYS_TO_COUNT: u64 = 100_000;

#[derive(Default)]
pub(crate) struct Keys {
    rows: Window<Rows>,
    /// The widths of the widest key and the widest version number among the loaded rows.
    widths: (usize, usize),
    /// Text that the keys contain, or a pattern if it has `*`, `?` or `[`.
    filter: String,
    /// What the keys start with, after a jump from the key tree.
    prefix: Bytes,
    /// The keys that are selected for one delete, without their values.
    selected: BTreeMap<Bytes, Record>,
    sort: Sort,
    count: RemoteData<Count>,
    focus: usize,
    versions: Window<Versions>,
    /// The selected key, and its version at the moment in view.
    versions_of: Option<(Versions, Version)>,
    /// The version that others are compared with, instead of the one before them.
    base: Option<Version>,
    comparison: RemoteData<CompareVersions>,
    blame: RemoteData<BlameFields>,
    /// A key to select as soon as it can be read.
    pending_key: Option<Bytes>,
}

impl Keys {
    /// Selects a key that was just written.
    pub(crate) fn select_key(&mut self, key: Bytes) {
        self.pending_key = Some(key);
    }

    /// Lists only the keys that start with `prefix`.
    pub(crate) fn show_prefix(&mut self, prefix: Bytes, context: &mut Context) {
        self.reset(context);
        self.prefix = prefix;
    }

    fn reset(&mut self, context: &mut Context) {
        self.rows.clear(&mut context.out);
        (self.filter, self.prefix, self.selected, self.focus) = Default::default();
    }

    fn is_narrowed(&self) -> bool {
        !self.filter.is_empty() || !self.prefix.is_empty()
    }

    /// Undoes one thing: the selection, the filter, and then the prefix.
    fn step_back(&mut self) {
        if std::mem::take(&mut self.selected).is_empty() {
            if self.filter.is_empty() {
                self.prefix = Bytes::new();
            }
            self.filter("");
        }
    }

    /// Asks who last changed each field of the version in focus.
    fn sync_blame(&mut self, context: &mut Context) {
        let is_row =
            |record: &&Record| record.value.as_ref().is_some_and(|it| it.starts_with(b"{"));
        let Some(record) = self.version().filter(is_row).filter(|it| it.valid_from.is_none())
        else {
            return self.blame.clear(&mut context.out);
        };
        let is_in_view = self.key().is_some_and(|key| key.version == record.version);
        let at = match record.superseded_at.filter(|_| !is_in_view) {
            Some(epoch) => Moment::Epoch(epoch.previous()),
            None => context.moment(),
        };
        let (request, generation) = (
            BlameFields { cache: context.cache.clone(), key: record.key.clone(), at },
            record.version.0,
        );
        self.blame.keep_fresh(request, generation, &mut context.out);
    }

    /// The version of the selected key that is visible at the moment in view.
    fn key(&self) -> Option<&Record> {
        self.rows.selected().map(|row| &row.record)
    }

    /// Whether the loaded versions belong to the selected key.
    fn has_versions(&self) -> bool {
        self.versions.source().is_some()
            && self.versions.source() == self.versions_of.as_ref().map(|(of, _)| of)
    }

    /// The version that the focus is on.
    fn version(&self) -> Option<&Record> {
        let chosen =
            self.versions.selected().filter(|_| self.focus == VERSIONS && self.has_versions());
        chosen.map(|row| &row.record).or(self.key())
    }

    fn selection(&self) -> Selection {
        let (filter, prefix) = (Bytes::from(self.filter.clone()), self.prefix.clone());
        if !self.filter.contains(['*', '?', '[']) {
            return Selection { prefix, key_contains: filter, ..Selection::default() };
        }
        let literal = filter.slice_ref(glob::prefix(&filter));
        let prefix = if literal.starts_with(&prefix) { literal } else { prefix };
        Selection { prefix, key_glob: filter, ..Selection::default() }
    }

    fn sort_by(&mut self, sort: Sort) {
        self.sort = sort;
        self.rows.jump(Anchor::First);
    }

    fn leave_versions(&mut self) {
        (self.focus, self.base) = (KEYS, None);
        if let Some((_, version)) = &mut self.versions_of {
            *version = Version::NONE;
        }
    }

    fn act(&mut self, command: Command, key: Record, version: Record, context: &mut Context) {
        let cache = context.cache.clone();
        match command {
            Command::Open if self.focus == KEYS => self.focus = VERSIONS,
            Command::Open => Viewer::open(cache, &version, context),
            Command::Copy => Viewer::copy(cache, &version, context),
            Command::Edit => Edit::open(&key, &key, false, context),
            Command::EditInEditor => Edit::open(&key, &key, true, context),
            Command::BringBack => Edit::open(&key, &version, false, context),
            Command::Delete if self.selected.is_empty() => {
                context.open(Confirm::delete(&key, context))
            }
            Command::Delete => context.open(Confirm::delete_all(self.selected.values(), context)),
            Command::Select => {
                if self.selected.remove(&key.key).is_none() && !key.is_deleted() {
                    // A slice would keep the whole page of rows in memory.
                    let name = Bytes::copy_from_slice(&key.key);
                    self.selected.insert(
                        name.clone(),
                        Record { key: name, value: Some(Bytes::new()), ..key },
                    );
                }
                self.execute(Command::Down, context);
            }
            Command::Base => {
                self.base = Some(version.version).filter(|base| self.base != Some(*base))
            }
            Command::Blame => {
                let title = format!("blame {}", text::excerpt(&key.key, 60));
                let blame = grammar::Blame { key: key.key, at: Some(context.moment()) };
                OutputDialog::follow(
                    context.task(title, asof_commands::Command::Blame(blame)),
                    context,
                );
            }
            Command::Erase => match str::from_utf8(&key.key) {
                Ok(text) => context.open(forms::erase(text)),
                Err(_) => {
                    let erase = grammar::Erase { keys: vec![key.key], ..Default::default() };
                    context.start(context.task("erase", asof_commands::Command::Erase(erase)));
                }
            },
            Command::Follow => context.intents.push(Intent::Follow(key.key)),
            _ => {}
        }
    }
}

impl Component for Keys {
    fn commands(&self, _: &Context) -> Vec<Command> {
        use Command::*;
        let live = |record: Option<&Record>| record.is_some_and(|record| !record.is_deleted());
        let old = self.version().map(|v| v.version) != self.key().map(|key| key.version);
        let (any, on_keys) = (self.key().is_some(), self.focus == KEYS);
        let commands = [
            (BringBack, old && live(self.version())),
            (Delete, any && !self.selected.is_empty()),
            (Filter, on_keys && (any || self.is_narrowed())),
            (Open, any && (on_keys || live(self.version()))),
            (Base, !on_keys),
            (Edit, any),
            (Blame, live(self.key())),
            (New, true),
            (Delete, live(self.key())),
            (Select, on_keys && any),
            (Import, on_keys),
            (Back, !on_keys || self.is_narrowed() || !self.selected.is_empty()),
            (Copy, live(self.version())),
            (EditInEditor, any),
            (Export, any),
            (Follow, any),
            (Erase, any),
            (Left, true),
            (Right, any),
        ];
        let commands =
            commands.into_iter().filter(|(_, offered)| *offered).map(|(command, _)| command);
        commands
            .chain(LIST_COMMANDS.into_iter().filter(|c| any && on_keys && *c != Copy))
            .chain(MOVE_COMMANDS)
            .collect()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Open => Some(if self.focus == KEYS { "versions" } else { "value" }),
            Command::Delete if !self.selected.is_empty() => Some("delete selected"),
            _ => None,
        }
    }

    fn help(&self, command: Command) -> Option<&'static str> {
        Some(match command {
            Command::Filter => "filter by a text, or a pattern such as user:*:cart",
            Command::Open if self.focus == KEYS => "go to this key's versions",
            Command::Open => "view this version's whole value",
            Command::New => "write a new key",
            Command::Edit => "edit this key's value",
            Command::Delete if self.selected.is_empty() => "delete this key; its history stays",
            Command::Delete => "delete the selected keys; their history stays",
            Command::Back if self.focus == KEYS => "clear the selection, the filter or the prefix",
            Command::Back => "go back to the keys",
            Command::Copy => "copy the value, over SSH too",
            _ => return None,
        })
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        let panes = self.panes(context.body());
        match command {
            Command::Import => context.open(forms::import(context)),
            Command::New => Edit::create(context),
            Command::Filter => context.open(Prompt::filter(&self.filter)),
            Command::Export => context.open(forms::export(&self.selection(), context)),
            Command::Sort => {
                self.sort_by(Sort { column: (self.sort.column + 1) % ORDERS.len(), ..self.sort })
            }
            Command::Reverse => self.sort_by(self.sort.by(self.sort.column)),
            Command::Right => self.focus = VERSIONS,
            Command::Back if self.focus == KEYS => self.step_back(),
            Command::Left | Command::Back => self.leave_versions(),
            _ if self.focus == KEYS && self.rows.apply(command, page(panes.keys.height)) => {}
            _ if self.focus == VERSIONS
                && self.versions.apply(command, page(panes.versions.height)) => {}
            _ => {
                if let Some((key, version)) = self.key().cloned().zip(self.version().cloned()) {
                    self.act(command, key, version, context);
                }
            }
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        match target {
            ClickTarget::Heading(KEYS, column) => self.sort_by(self.sort.by(column)),
            ClickTarget::Pane(KEYS) => self.leave_versions(),
            ClickTarget::Row(KEYS, cursor) => {
                self.leave_versions();
                self.rows.set_cursor(cursor);
            }
            ClickTarget::Row(_, cursor)
                if self.focus == VERSIONS && cursor.index == self.versions.cursor().index =>
            {
                self.execute(Command::Open, context);
            }
            ClickTarget::Row(_, cursor) => {
                self.focus = VERSIONS;
                self.versions.set_cursor(cursor);
            }
            ClickTarget::Pane(_) => self.focus = VERSIONS,
            _ => {}
        }
    }

    fn filter(&mut self, text: &str) {
        // When the filter is cleared, keep the same key selected.
        let place = self.key().zip(self.rows.source()).map(|(key, rows)| rows.place(key));
        self.rows.jump(place.filter(|_| text.is_empty()).map_or(Anchor::First, Anchor::Around));
        self.filter = text.into();
    }

    fn sync(&mut self, context: &mut Context) {
        if self.rows.remote.last_request().is_some_and(|load| load.source.cache != context.cache) {
            self.reset(context);
        }
        if !context.cluster.is_catching_up()
            && let Some(key) = self.pending_key.take()
        {
            self.leave_versions();
            if self.key().is_none_or(|selected| selected.key != key) {
                (self.filter, self.prefix, self.sort) = Default::default();
                self.rows.jump(Anchor::Around(Place::of_key(key)));
            }
        }
        // A change by the user, such as their delete, ends the selection.
        if context.cluster.is_catching_up() {
            self.selected.clear();
        }
        let (at, generation, panes) =
            (context.moment(), context.generation(), self.panes(context.body()));
        let rows = Rows {
            cache: context.cache.clone(),
            at: at.clone(),
            selection: self.selection(),
            order: ORDERS[self.sort.column].clone(),
            descending: self.sort.descending,
            value_limit: 1_024,
            with_deleted: true,
        };
        self.rows.keep_fresh(rows, page(panes.keys.height), generation, &mut context.out);

        let small = context.cache_in_view().is_some_and(|cache| cache.keys <= MAX_KEYS_TO_COUNT);
        if small && !self.rows.is_whole() && (self.is_narrowed() || !context.travel.is_live()) {
            let aggregate = Aggregate { at, selection: self.selection(), ..Aggregate::default() };
            self.count.keep_fresh(
                Count(context.cache.clone(), aggregate),
                generation,
                &mut context.out,
            );
        } else {
            self.count.clear(&mut context.out);
        }

        let Some(key) = self.key() else { return (self.versions_of, self.focus) = (None, KEYS) };
        let (of, visible) =
            (Versions { cache: context.cache.clone(), key: key.key.clone() }, key.version);
        let same_key = self.versions_of.as_ref().is_some_and(|(old, _)| *old == of);
        let moved = self.versions_of.as_ref().is_some_and(|(_, old)| *old != visible);
        if !same_key || (moved && (self.focus == KEYS || !context.travel.is_live())) {
            self.versions.jump(Anchor::Around(visible));
            self.versions.keep_rows_above(2);
            self.base = self.base.filter(|_| same_key);
        }
        self.versions_of = Some((of.clone(), visible));
        self.versions.keep_fresh(
            of.clone(),
            page(panes.versions.height),
            context.cluster.revision,
            &mut context.out,
        );
        let version = self.version().map_or(visible, |record| record.version);
        let base = self.base.filter(|base| *base != version);
        self.comparison.keep_fresh(CompareVersions { of, version, base }, 0, &mut context.out);
        self.sync_blame(context);
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        if self.rows.accept(reply, &context.out) {
            self.measure();
        }
        self.versions.accept(reply, &context.out);
        self.count.accept(reply, context.now());
        self.comparison.accept(reply, context.now());
        self.blame.accept(reply, context.now());
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        self.draw(context, canvas, area);
    }
}
