//! Chooses one of the user's saved contexts.

use std::sync::Arc;

use asof_commands::{Result, Session};

use crate::context::{Component, Context};
use crate::keymap::Command;
use crate::options::{ClusterContext, ContextStore};
use crate::paint::{Canvas, ClickTarget, Column, Rect, cells, page};
use crate::request::{RemoteData, Reply, Request};
use crate::text::Tone;
use crate::widgets::{List, instead_of_rows};

#[derive(Clone)]
struct ListContexts(Option<Arc<dyn ContextStore>>);

impl Request for ListContexts {
    type Response = Vec<ClusterContext>;

    async fn send(self, _: Session) -> Result<Self::Response> {
        self.0.map_or(Ok(Vec::new()), |store| store.list())
    }
}

#[derive(Default)]
pub(crate) struct ContextPicker {
    contexts: RemoteData<ListContexts>,
    list: List<String>,
}

impl ContextPicker {
    pub(crate) fn open(context: &mut Context) {
        let mut picker = Self::default();
        picker.contexts.send_once(ListContexts(context.contexts.clone()), &mut context.out);
        context.open(picker);
    }
}

impl Component for ContextPicker {
    fn commands(&self, _: &Context) -> Vec<Command> {
        [Command::Open, Command::Back].into_iter().chain(self.list.commands()).collect()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        (command == Command::Open).then_some("switch")
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        if !self.list.execute(command, page(context.body().height), context) {
            context.close();
            if let Some(name) = self.list.selected().filter(|_| command == Command::Open) {
                context.run(&["context", name]);
            }
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        if self.list.click(target) {
            self.execute(Command::Open, context);
        }
    }

    fn filter(&mut self, text: &str) {
        self.list.set_filter(text);
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        if !self.contexts.accept(reply, context.now()) {
            return;
        }
        let rows = self.contexts.response().into_iter().flatten().map(|saved| {
            let access = Tone::Dim.on(if saved.read_only { "read-only" } else { "" });
            let cells = [Tone::Strong.on(&saved.name), saved.endpoints.join(",").into(), access];
            (saved.name.clone(), cells.map(Into::into).into())
        });
        let columns = vec![Column::text("context"), Column::elastic("nodes"), Column::text("")];
        self.list.set(columns, rows.collect());
        context.saved.iter().for_each(|current| self.list.select(&current.name));
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let inside =
            canvas.dialog(area, (62, cells(self.list.len().max(2) + 1)), Tone::Accent, "Contexts");
        let none = "None yet. In a shell: asof context add NAME --endpoint ADDR";
        match instead_of_rows(
            &self.contexts,
            self.contexts.response().map_or(0, Vec::len),
            none,
            context,
        ) {
            Some(line) => canvas.message(inside, &[line]),
            None => self.list.view(canvas, inside, 0, true),
        }
    }
}
