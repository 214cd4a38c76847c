//! Chooses the cache in view, among those that exist at the moment in view.

use super::forms;
use crate::cluster_state::ListCaches;
use crate::context::{Component, Context};
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Column, Rect, cells, page};
use crate::request::{RemoteData, Reply};
use crate::text::Tone;
use crate::widgets::{Cell, List};

#[derive(Default)]
pub(crate) struct CachePicker {
    caches: RemoteData<ListCaches>,
    list: List<String>,
}

impl Component for CachePicker {
    fn commands(&self, _: &Context) -> Vec<Command> {
        [Command::Open, Command::New, Command::Back]
            .into_iter()
            .chain(self.list.commands())
            .collect()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        (command == Command::Open).then_some("use")
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        if self.list.execute(command, page(context.body().height), context) {
            return;
        }
        context.close();
        match (command, self.list.selected()) {
            (Command::Open, Some(name)) => context.use_cache(name.clone()),
            (Command::New, _) => context.open(forms::new_cache()),
            _ => {}
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        self.list.click(target);
        if matches!(target, ClickTarget::Row(..)) {
            self.execute(Command::Open, context);
        }
    }

    fn filter(&mut self, text: &str) {
        self.list.set_filter(text);
    }

    fn sync(&mut self, context: &mut Context) {
        self.caches.keep_fresh(
            ListCaches(context.travel.past.map(|past| past.epoch)),
            0,
            &mut context.out,
        );
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        if !self.caches.accept(reply, context.now()) {
            return;
        }
        let rows = self.caches.response().into_iter().flatten().map(|cache| {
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
            Column::elastic("cache").min_width(16),
            Column::number("keys"),
            Column::number("memory"),
            Column::text("kind"),
        ];
        self.list.set(columns, rows.collect());
        self.list.select(&context.cache);
    }

    fn view(&self, _: &Context, canvas: &mut Canvas, area: Rect) {
        let rows = self.caches.response().map_or(3, Vec::len);
        let inside = canvas.dialog(area, (54, cells(rows + 1)), Tone::Accent, "Caches");
        match self.caches.failure() {
            Some(failure) => canvas.message(inside, &[failure.into()]),
            None => self.list.view(canvas, inside, 0, true),
        }
    }
}
