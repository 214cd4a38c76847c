//! The Query screen: a table with one column per field, which can be filtered, grouped and
//! totalled. Single keys build the query, and Esc undoes a step.

mod groups;
mod view;

use asof_client::{Aggregate, Comparison, Filter, Selection};
use asof_commands::row::{self, Columns};
use asof_commands::{grammar, text};

use self::groups::Groups;
use self::view::table_page;
use crate::context::{Component, Context};
use crate::cursor::MOVE_COMMANDS;
use crate::dialogs::{Prompt, Viewer, forms};
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Rect, Sort};
use crate::request::{RemoteData, Reply};
use crate::rows::{Count, Order, Rows};
use crate::widgets::{Anchor, LIST_COMMANDS, Window};

/// A longer value is shown as text, and not by its fields.
const MAX_ROW_BYTES: u32 = 16 << 10;
const MAX_FIELDS: usize = 200;
const MAX_CELL_WIDTH: usize = 32;

/// What is known of a column from the rows seen so far.
#[derive(Clone, Copy)]
struct ColumnStats {
    width: usize,
    numeric: bool,
}

#[derive(Default)]
pub(crate) struct Query {
    cache: String,
    selection: Selection,
    group_by: Option<String>,
    total: Option<String>,
    rows: Window<Rows>,
    /// The fields of the rows seen so far. The table's columns are the key, these fields, and then
    /// one for values that are not JSON objects.
    fields: Columns,
    column_stats: Vec<ColumnStats>,
    has_plain_values: bool,
    column: usize,
    sort: Sort,
    totals: RemoteData<Count>,
    groups: Groups,
}

fn totalled(query: &grammar::Query) -> impl Iterator<Item = &String> {
    [&query.sum, &query.avg, &query.min, &query.max].into_iter().flatten()
}

impl Query {
    /// Resets the query if the cache in view has changed, since its rows have other fields.
    fn reset_for_cache(&mut self, context: &mut Context) {
        if self.cache != context.cache {
            self.rows.clear(&mut context.out);
            self.totals.clear(&mut context.out);
            *self = Self { cache: context.cache.clone(), ..Self::default() };
        }
    }

    pub(crate) fn add(&mut self, filter: Filter, context: &mut Context) {
        self.reset_for_cache(context);
        self.selection.filters.push(filter);
        self.rows.jump(Anchor::First);
    }

    /// Whether the screen can show a typed query. It has no limit, and totals only one field.
    pub(crate) fn can_show(query: &grammar::Query) -> bool {
        query.rows.limit.is_none()
            && query.staged.is_none()
            && totalled(query).all(|field| Some(field) == totalled(query).next())
    }

    /// Shows a query that was typed as a command.
    pub(crate) fn load(&mut self, query: &grammar::Query, context: &mut Context) {
        self.reset_for_cache(context);
        self.selection = query.rows.selection();
        self.group_by = query.group_by.clone();
        self.total = totalled(query).next().cloned();
        self.rows.jump(Anchor::First);
    }

    fn width(&self) -> usize {
        1 + self.column_stats.len() + usize::from(self.has_plain_values)
    }

    fn field_of(&self, column: usize) -> Option<&String> {
        self.fields.names().get(column.checked_sub(1)?)
    }

    /// The whole text of the selected cell.
    fn cell(&self) -> Option<Vec<u8>> {
        let record = &self.rows.selected()?.record;
        let value = record.value.as_deref()?;
        Some(match self.field_of(self.column) {
            Some(name) => row::fields(value)?
                .iter()
                .rfind(|field| field.name == *name)?
                .text()
                .as_bytes()
                .to_vec(),
            None if self.column == 0 => record.key.to_vec(),
            None => value.to_vec(),
        })
    }

    fn learn_fields(&mut self) {
        for (_, row) in self.rows.rows() {
            let Some(fields) = row::fields(row.record.value.as_deref().unwrap_or_default()) else {
                self.has_plain_values = true;
                continue;
            };
            for field in fields {
                if self.column_stats.len() >= MAX_FIELDS
                    && !self.fields.names().iter().any(|n| *n == field.name)
                {
                    break;
                }
                let (column, cell) = (self.fields.add(&field.name), field.text());
                self.column_stats
                    .resize(self.fields.names().len(), ColumnStats { width: 0, numeric: true });
                let stats = &mut self.column_stats[column];
                stats.width =
                    stats.width.max(text::width(&text::excerpt(cell.as_bytes(), MAX_CELL_WIDTH)));
                stats.numeric &= cell.is_empty() || cell.parse::<f64>().is_ok();
            }
        }
    }

    fn sort_by(&mut self, sort: Sort) {
        (self.sort, self.column) = (sort, sort.column);
        self.rows.jump(Anchor::First);
    }

    /// Undoes one step: the grouping, the total, the key filter, the last test, and then the rest.
    fn step_back(&mut self) {
        let Selection { prefix, key_contains, key_glob, filters, validity } = &mut self.selection;
        if self.group_by.take().is_some() || self.total.take().is_some() {
            return;
        }
        if std::mem::take(key_contains).is_empty() && filters.pop().is_none() {
            (*prefix, *key_glob, *validity) = Default::default();
        }
        self.rows.jump(Anchor::First);
    }

    fn is_narrowed(&self) -> bool {
        self.selection != Selection::default() || self.group_by.is_some() || self.total.is_some()
    }

    fn on_groups(&mut self, command: Command, field: String, context: &mut Context) {
        match command {
            Command::Group => self.group_by = None,
            _ if self.groups.list.execute(command, table_page(context), context) => {}
            Command::Back => self.step_back(),
            Command::Open => {
                if let Some(Some(value)) = self.groups.list.selected().cloned() {
                    self.group_by = None;
                    self.add(Filter { field, comparison: Comparison::Equal, value }, context);
                }
            }
            _ => {}
        }
    }

    fn on_field(&mut self, command: Command, field: String, context: &mut Context) {
        match command {
            Command::Group => (self.group_by, self.groups) = (Some(field), Groups::default()),
            Command::Sum => {
                self.total = Some(field).filter(|field| self.total.as_ref() != Some(field))
            }
            Command::Match => {
                let value = String::from_utf8_lossy(&self.cell().unwrap_or_default()).into_owned();
                self.add(Filter { field, comparison: Comparison::Equal, value }, context);
            }
            _ => {}
        }
    }
}

impl Component for Query {
    fn commands(&self, _: &Context) -> Vec<Command> {
        use Command::*;
        let mut commands = match self.group_by {
            Some(_) => vec![Open, Group, Where],
            None if self.rows.selected().is_none() => vec![Where],
            None => vec![Left, Right, Where, Match, Group, Sum, Sort],
        };
        commands.extend(self.is_narrowed().then_some(Back));
        commands
            .extend([Export].into_iter().chain(LIST_COMMANDS).chain([Open]).chain(MOVE_COMMANDS));
        commands
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match (command, self.group_by.is_some()) {
            (Command::Left, _) => Some("column"),
            (Command::Open, true) => Some("its rows"),
            (Command::Group, true) => Some("ungroup"),
            (Command::Group, false) => Some("group"),
            (Command::Back, _) => Some("undo"),
            _ => None,
        }
    }

    fn help(&self, command: Command) -> Option<&'static str> {
        Some(match (command, self.group_by.is_some()) {
            (Command::Left, _) => "the column to the left; → to the right",
            (Command::Open, true) => "list the rows of this group",
            (Command::Open, false) => "view this row's whole value",
            (Command::Back, _) => "undo the query's last step",
            (Command::Sort, false) => "sort by this column, or reverse it",
            (Command::Copy, false) => "copy this cell",
            _ => return None,
        })
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        let field = self.field_of(self.column).cloned();
        match (command, self.group_by.clone()) {
            // An export cannot select several groups, and would write the hidden ones too.
            (Command::Export, Some(_)) if !self.groups.list.filter().is_empty() => context
                .show_error(
                    context.key(Command::Open)
                        + " opens a group to export it; "
                        + context.key(Command::Back)
                        + " clears the filter, to export all.",
                ),
            (Command::Export, _) => context.open(forms::export(&self.selection, context)),
            (Command::Where, _) => {
                let start = field.map(|field| format!("{field} ")).unwrap_or_default();
                context.open(Prompt::command(&format!("where {start}")));
            }
            (_, Some(field)) => self.on_groups(command, field, context),
            (Command::Group | Command::Sum | Command::Match, _) => match field {
                Some(field) => self.on_field(command, field, context),
                None => context
                    .notify(context.key(Command::Right) + " moves to the column of a field first."),
            },
            (Command::Left, _) => self.column = self.column.saturating_sub(1),
            (Command::Right, _) => self.column = (self.column + 1).min(self.width() - 1),
            (Command::Sort, _) => self.sort_by(self.sort.by(self.column)),
            (Command::Reverse, _) => self.sort_by(self.sort.by(self.sort.column)),
            (Command::Back, _) => self.step_back(),
            (Command::Filter, _) => {
                context
                    .open(Prompt::filter(&String::from_utf8_lossy(&self.selection.key_contains)));
            }
            (Command::Copy, _) => {
                if let Some(cell) = self.cell() {
                    context.copy("the cell", cell);
                }
            }
            (Command::Open, _) => {
                if let Some(row) = self.rows.selected() {
                    Viewer::open(self.cache.clone(), &row.record, context);
                }
            }
            _ => _ = self.rows.apply(command, table_page(context)),
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        match target {
            _ if self.group_by.is_some() && self.groups.list.click(target) => {
                self.execute(Command::Open, context)
            }
            _ if self.group_by.is_some() => {}
            ClickTarget::Heading(_, shown) => {
                self.sort_by(self.sort.by(self.shown_columns(context.body())[shown]))
            }
            ClickTarget::Row(_, cursor) if cursor.index == self.rows.cursor().index => {
                self.execute(Command::Open, context)
            }
            ClickTarget::Row(_, cursor) => self.rows.set_cursor(cursor),
            _ => {}
        }
    }

    fn filter(&mut self, text: &str) {
        if self.group_by.is_some() {
            return self.groups.list.set_filter(text);
        }
        self.selection.key_contains = text.to_owned().into();
        self.rows.jump(Anchor::First);
    }

    fn sync(&mut self, context: &mut Context) {
        self.reset_for_cache(context);
        let (cache, at, generation) = (self.cache.clone(), context.moment(), context.generation());
        let aggregate = Aggregate {
            at: at.clone(),
            selection: self.selection.clone(),
            fields: self.total.iter().cloned().collect(),
            group_by: self.group_by.clone(),
            staged: None,
        };
        self.totals.keep_fresh(Count(cache.clone(), aggregate), generation, &mut context.out);
        if self.group_by.is_some() {
            return;
        }
        let order = match self.field_of(self.sort.column) {
            Some(field) => Order::Field(field.clone()),
            None if self.sort.column == 0 => Order::Key,
            None => Order::Value,
        };
        let (selection, descending) = (self.selection.clone(), self.sort.descending);
        let rows = Rows {
            cache,
            at,
            selection,
            order,
            descending,
            value_limit: MAX_ROW_BYTES,
            with_deleted: false,
        };
        self.rows.keep_fresh(rows, table_page(context), generation, &mut context.out);
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        if self.rows.accept(reply, &context.out) {
            self.learn_fields();
        }
        if self.totals.accept(reply, context.now())
            && let Some((Count(_, asked), totals)) =
                self.totals.answered_request().zip(self.totals.response())
            && asked.group_by.is_some()
        {
            self.groups.set(asked, totals);
        }
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        self.draw(context, canvas, area);
    }
}
