//! What is this key, and what was it? The keys on the left; on the right the selected key's
//! versions, and what changed from one to the next.

mod versions;
mod view;

use asof_client::{Aggregate, Record, Selection, Version};
use bytes::Bytes;

#[cfg(test)]
pub(crate) use self::versions::Contrasted;
pub(crate) use self::versions::{Contrast, Versions};
use super::page;
use crate::dialogs::{Confirm, Edit, Prompt, Viewer, forms};
use crate::keymap::Command;
use crate::model::Intent;
use crate::paint::{Canvas, Rect, Sort, Spot};
use crate::part::Part;
use crate::remote::{Remote, Reply};
use crate::rows::{Count, Order, Place, Rows};
use crate::widgets::{Anchor, LIST, MOVES, Window};
use crate::world::World;

const KEYS: usize = 0;
const VERSIONS: usize = 1;
/// What each column of the list sorts by.
const ORDERS: [Order; 4] = [Order::Key, Order::Version, Order::Arrival, Order::Value];
/// Up to this many keys, the matches of a filter are counted. It takes a walk over them all.
const COUNTED: u64 = 100_000;

#[derive(Default)]
pub(crate) struct Keys {
    rows: Window<Rows>,
    /// Those of the widest key and version among the rows.
    widths: (usize, usize),
    filter: String,
    sort: Sort,
    count: Remote<Count>,
    focus: usize,
    versions: Window<Versions>,
    /// The key whose versions are wanted, and the one of them that is visible in the list.
    subject: Option<(Versions, Version)>,
    /// The version that others are compared with, instead of the one before them.
    base: Option<Version>,
    contrast: Remote<Contrast>,
    /// A key to select as soon as it can be read.
    awaited: Option<Bytes>,
}

impl Keys {
    /// Selects a key that was just written.
    pub(crate) fn reveal(&mut self, key: Bytes) {
        self.awaited = Some(key);
    }

    /// The version of the selected key that is visible at the moment in view.
    fn key(&self) -> Option<&Record> {
        self.rows.selected().map(|row| &row.record)
    }

    /// Whether the versions at hand are those of the selected key.
    fn has_versions(&self) -> bool {
        self.versions.source().is_some()
            && self.versions.source() == self.subject.as_ref().map(|(of, _)| of)
    }

    /// The version that the focus is on.
    fn version(&self) -> Option<&Record> {
        let chosen =
            self.versions.selected().filter(|_| self.focus == VERSIONS && self.has_versions());
        chosen.map(|row| &row.record).or(self.key())
    }

    fn selection(&self) -> Selection {
        Selection { key_contains: self.filter.clone().into(), ..Selection::default() }
    }

    fn sort_by(&mut self, sort: Sort) {
        self.sort = sort;
        self.rows.jump(Anchor::First);
    }

    fn leave_versions(&mut self) {
        (self.focus, self.base) = (KEYS, None);
        if let Some((_, version)) = &mut self.subject {
            *version = Version::NONE;
        }
    }

    fn act(&mut self, command: Command, key: Record, version: Record, world: &mut World) {
        let cache = world.cache.clone();
        match command {
            Command::Open if self.focus == KEYS => self.focus = VERSIONS,
            Command::Open => Viewer::open(cache, &version, world),
            Command::Copy => Viewer::copy(cache, &version, world),
            Command::Edit => Edit::open(&key, &key, false, world),
            Command::EditOutside => Edit::open(&key, &key, true, world),
            Command::BringBack => Edit::open(&key, &version, false, world),
            Command::Delete => world.open(Confirm::delete(&key, world)),
            Command::Base => {
                self.base = Some(version.version).filter(|base| self.base != Some(*base))
            }
            Command::Follow => world.intents.push(Intent::Follow(key.key)),
            _ => {}
        }
    }
}

impl Part for Keys {
    fn offers(&self, _: &World) -> Vec<Command> {
        use Command::*;
        let live = |record: Option<&Record>| record.is_some_and(|record| !record.is_deleted());
        let old = self.version().map(|v| v.version) != self.key().map(|key| key.version);
        let (any, on_keys) = (self.key().is_some(), self.focus == KEYS);
        let offers = [
            (BringBack, old && live(self.version())),
            (Filter, on_keys && (any || !self.filter.is_empty())),
            (Open, any && (on_keys || live(self.version()))),
            (Base, !on_keys),
            (Edit, any),
            (New, true),
            (Delete, live(self.key())),
            (Import, on_keys),
            (Back, !on_keys || !self.filter.is_empty()),
            (Copy, live(self.version())),
            (EditOutside, any),
            (Export, any),
            (Follow, any),
            (Left, true),
            (Right, any),
        ];
        let offers = offers.into_iter().filter(|(_, offered)| *offered).map(|(command, _)| command);
        offers
            .chain(LIST.into_iter().filter(|c| any && on_keys && *c != Copy))
            .chain(MOVES)
            .collect()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        (command == Command::Open).then_some(if self.focus == KEYS { "versions" } else { "value" })
    }

    fn command(&mut self, command: Command, world: &mut World) {
        let panes = self.panes(world.body());
        match command {
            Command::Import => world.open(forms::import(world)),
            Command::New => Edit::create(world),
            Command::Filter => world.open(Prompt::filter(&self.filter)),
            Command::Export => world.open(forms::export(&self.selection(), world)),
            Command::Sort => {
                self.sort_by(Sort { column: (self.sort.column + 1) % ORDERS.len(), ..self.sort })
            }
            Command::Reverse => self.sort_by(self.sort.by(self.sort.column)),
            Command::Right => self.focus = VERSIONS,
            Command::Back if self.focus == KEYS => self.filter(""),
            Command::Left | Command::Back => self.leave_versions(),
            _ if self.focus == KEYS && self.rows.apply(command, page(panes.keys.height)) => {}
            _ if self.focus == VERSIONS
                && self.versions.apply(command, page(panes.versions.height)) => {}
            _ => {
                if let Some((key, version)) = self.key().cloned().zip(self.version().cloned()) {
                    self.act(command, key, version, world);
                }
            }
        }
    }

    fn click(&mut self, spot: Spot, world: &mut World) {
        match spot {
            Spot::Heading(KEYS, column) => self.sort_by(self.sort.by(column)),
            Spot::Pane(KEYS) => self.leave_versions(),
            Spot::Row(KEYS, cursor) => {
                self.leave_versions();
                self.rows.point(cursor);
            }
            Spot::Row(_, cursor)
                if self.focus == VERSIONS && cursor.index == self.versions.cursor().index =>
            {
                self.command(Command::Open, world);
            }
            Spot::Row(_, cursor) => {
                self.focus = VERSIONS;
                self.versions.point(cursor);
            }
            Spot::Pane(_) => self.focus = VERSIONS,
            _ => {}
        }
    }

    fn filter(&mut self, text: &str) {
        // With the filter gone, the key that it led to stays selected among its neighbours.
        let place = self.key().zip(self.rows.source()).map(|(key, rows)| rows.place(key));
        self.rows.jump(place.filter(|_| text.is_empty()).map_or(Anchor::First, Anchor::Around));
        self.filter = text.into();
    }

    fn sync(&mut self, world: &mut World) {
        if self.rows.remote.asked().is_some_and(|load| load.source.cache != world.cache) {
            self.rows.clear(&mut world.out);
            (self.filter, self.focus) = (String::new(), KEYS);
        }
        if !world.is_catching_up()
            && let Some(key) = self.awaited.take()
        {
            self.leave_versions();
            if self.key().is_none_or(|selected| selected.key != key) {
                (self.filter, self.sort) = Default::default();
                self.rows.jump(Anchor::Around(Place::of_key(key)));
            }
        }
        let (at, stamp, panes) = (world.moment(), world.stamp(), self.panes(world.body()));
        let rows = Rows {
            cache: world.cache.clone(),
            at: at.clone(),
            selection: self.selection(),
            order: ORDERS[self.sort.column].clone(),
            descending: self.sort.descending,
            value_limit: 1_024,
            with_deleted: true,
        };
        self.rows.want(rows, page(panes.keys.height), stamp, &mut world.out);

        let small = world.cache_in_view().is_some_and(|cache| cache.keys <= COUNTED);
        if small && !self.rows.is_whole() && (!self.filter.is_empty() || !world.travel.is_live()) {
            let aggregate = Aggregate { at, selection: self.selection(), ..Aggregate::default() };
            self.count.want(Count(world.cache.clone(), aggregate), stamp, &mut world.out);
        } else {
            self.count.clear(&mut world.out);
        }

        let Some(key) = self.key() else { return (self.subject, self.focus) = (None, KEYS) };
        let (of, visible) =
            (Versions { cache: world.cache.clone(), key: key.key.clone() }, key.version);
        let same_key = self.subject.as_ref().is_some_and(|(old, _)| *old == of);
        let moved = self.subject.as_ref().is_some_and(|(_, old)| *old != visible);
        if !same_key || (moved && (self.focus == KEYS || !world.travel.is_live())) {
            self.versions.jump(Anchor::Around(visible));
            self.versions.lower(2);
            self.base = self.base.filter(|_| same_key);
        }
        self.subject = Some((of.clone(), visible));
        self.versions.want(of.clone(), page(panes.versions.height), world.revision, &mut world.out);
        let version = self.version().map_or(visible, |record| record.version);
        let base = self.base.filter(|base| *base != version);
        self.contrast.want(Contrast { of, version, base }, 0, &mut world.out);
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        if self.rows.accept(reply, &world.out) {
            self.measure();
        }
        self.versions.accept(reply, &world.out);
        self.count.accept(reply, world.now());
        self.contrast.accept(reply, world.now());
    }

    fn view(&self, world: &World, canvas: &mut Canvas, area: Rect) {
        self.draw(world, canvas, area);
    }
}
