//! Chooses the cache to look at, among those that can be read at the moment in view.

use super::forms;
use crate::keymap::Command;
use crate::paint::{Canvas, Column, Rect, Spot, cells};
use crate::part::Part;
use crate::remote::{Remote, Reply};
use crate::screens::page;
use crate::text::Tone;
use crate::widgets::{Cell, List};
use crate::world::{ListCaches, World};

#[derive(Default)]
pub(crate) struct CachePicker {
    caches: Remote<ListCaches>,
    list: List<String>,
}

impl Part for CachePicker {
    fn offers(&self, _: &World) -> Vec<Command> {
        [Command::Open, Command::New, Command::Back].into_iter().chain(self.list.offers()).collect()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        (command == Command::Open).then_some("use")
    }

    fn command(&mut self, command: Command, world: &mut World) {
        if self.list.command(command, page(world.body().height), world) {
            return;
        }
        world.close();
        match (command, self.list.selected()) {
            (Command::Open, Some(name)) => world.use_cache(name.clone()),
            (Command::New, _) => world.open(forms::new_cache()),
            _ => {}
        }
    }

    fn click(&mut self, spot: Spot, world: &mut World) {
        self.list.click(spot);
        if matches!(spot, Spot::Row(..)) {
            self.command(Command::Open, world);
        }
    }

    fn filter(&mut self, text: &str) {
        self.list.set_filter(text);
    }

    fn sync(&mut self, world: &mut World) {
        self.caches.want(ListCaches(world.travel.past.map(|past| past.epoch)), 0, &mut world.out);
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        if !self.caches.accept(reply, world.now()) {
            return;
        }
        let rows = self.caches.answer().into_iter().flatten().map(|cache| {
            let kind =
                if cache.settings.bitemporal { "bitemporal" } else { cache.settings.layout.name() };
            let cells = vec![
                cache.name.as_str().into(),
                Cell::count(cache.keys),
                Cell::size(cache.bytes),
                Tone::Dim.on(kind).into(),
            ];
            (cache.name.clone(), cells)
        });
        let columns = vec![
            Column::elastic("cache").holding(16),
            Column::number("keys"),
            Column::number("memory"),
            Column::text("kind"),
        ];
        self.list.set(columns, rows.collect());
        self.list.select(&world.cache);
    }

    fn view(&self, _: &World, canvas: &mut Canvas, area: Rect) {
        let rows = self.caches.answer().map_or(3, Vec::len);
        let inside = canvas.dialog(area, (54, cells(rows + 1)), Tone::Accent, "Caches");
        match self.caches.failure() {
            Some(failure) => canvas.message(inside, &[failure.into()]),
            None => self.list.view(canvas, inside, 0, true),
        }
    }
}
