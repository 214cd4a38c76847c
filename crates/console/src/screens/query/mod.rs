//! Which rows, at which moment? A table with a column to a field, narrowed by tests, or grouped
//! and totalled. The query is built with single keys, and Esc takes back the last step.

mod groups;
mod view;

use asof_client::{Aggregate, Comparison, Filter, Selection};
use asof_commands::row::{self, Columns};
use asof_commands::{grammar, text};

use self::groups::Groups;
use self::view::table_page;
use crate::dialogs::{Prompt, Viewer, forms};
use crate::keymap::Command;
use crate::paint::{Canvas, Rect, Sort, Spot};
use crate::part::Part;
use crate::remote::{Remote, Reply};
use crate::rows::{Count, Order, Rows};
use crate::widgets::{Anchor, LIST, MOVES, Window};
use crate::world::World;

/// A longer value is shown as text, and not by its fields.
const LONGEST_ROW: u32 = 16 << 10;
const MOST_FIELDS: usize = 200;
const WIDEST_CELL: usize = 32;

/// What is known of a column from the rows seen so far.
#[derive(Clone, Copy)]
struct Measure {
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
    /// The fields of the rows seen so far. The table has the key before them, and after them the
    /// values that have no fields.
    fields: Columns,
    measures: Vec<Measure>,
    has_plain_values: bool,
    column: usize,
    sort: Sort,
    totals: Remote<Count>,
    groups: Groups,
}

fn totalled(query: &grammar::Query) -> impl Iterator<Item = &String> {
    [&query.sum, &query.avg, &query.min, &query.max].into_iter().flatten()
}

impl Query {
    /// Starts afresh if the cache in view is another, whose rows will have other fields.
    fn adopt(&mut self, world: &mut World) {
        if self.cache != world.cache {
            self.rows.clear(&mut world.out);
            self.totals.clear(&mut world.out);
            *self = Self { cache: world.cache.clone(), ..Self::default() };
        }
    }

    pub(crate) fn add(&mut self, filter: Filter, world: &mut World) {
        self.adopt(world);
        self.selection.filters.push(filter);
        self.rows.jump(Anchor::First);
    }

    /// Whether the screen can show all that a typed query asks for: it totals one field only.
    pub(crate) fn can_show(query: &grammar::Query) -> bool {
        query.rows.limit.is_none()
            && totalled(query).all(|field| Some(field) == totalled(query).next())
    }

    /// Shows a query that was typed as a command.
    pub(crate) fn load(&mut self, query: &grammar::Query, world: &mut World) {
        self.adopt(world);
        self.selection = query.rows.selection();
        self.group_by = query.group_by.clone();
        self.total = totalled(query).next().cloned();
        self.rows.jump(Anchor::First);
    }

    fn width(&self) -> usize {
        1 + self.measures.len() + usize::from(self.has_plain_values)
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
                if self.measures.len() >= MOST_FIELDS
                    && !self.fields.names().iter().any(|n| *n == field.name)
                {
                    break;
                }
                let (column, cell) = (self.fields.add(&field.name), field.text());
                self.measures
                    .resize(self.fields.names().len(), Measure { width: 0, numeric: true });
                let measure = &mut self.measures[column];
                measure.width =
                    measure.width.max(text::width(&text::excerpt(cell.as_bytes(), WIDEST_CELL)));
                measure.numeric &= cell.is_empty() || cell.parse::<f64>().is_ok();
            }
        }
    }

    fn sort_by(&mut self, sort: Sort) {
        (self.sort, self.column) = (sort, sort.column);
        self.rows.jump(Anchor::First);
    }

    /// Takes back the most recent kind of step.
    fn step_back(&mut self) {
        let Selection { prefix, key_contains, filters, validity } = &mut self.selection;
        if self.group_by.take().is_some() || self.total.take().is_some() {
            return;
        }
        if std::mem::take(key_contains).is_empty() && filters.pop().is_none() {
            (*prefix, *validity) = Default::default();
        }
        self.rows.jump(Anchor::First);
    }

    fn is_narrowed(&self) -> bool {
        self.selection != Selection::default() || self.group_by.is_some() || self.total.is_some()
    }

    fn on_groups(&mut self, command: Command, field: String, world: &mut World) {
        match command {
            Command::Group => self.group_by = None,
            _ if self.groups.list.command(command, table_page(world), world) => {}
            Command::Back => self.step_back(),
            Command::Open => {
                if let Some(Some(value)) = self.groups.list.selected().cloned() {
                    self.group_by = None;
                    self.add(Filter { field, comparison: Comparison::Equal, value }, world);
                }
            }
            _ => {}
        }
    }

    fn on_field(&mut self, command: Command, field: String, world: &mut World) {
        match command {
            Command::Group => (self.group_by, self.groups) = (Some(field), Groups::default()),
            Command::Sum => {
                self.total = Some(field).filter(|field| self.total.as_ref() != Some(field))
            }
            Command::Match => {
                let value = String::from_utf8_lossy(&self.cell().unwrap_or_default()).into_owned();
                self.add(Filter { field, comparison: Comparison::Equal, value }, world);
            }
            _ => {}
        }
    }
}

impl Part for Query {
    fn offers(&self, _: &World) -> Vec<Command> {
        use Command::*;
        let mut offers = match self.group_by {
            Some(_) => vec![Open, Group, Where],
            None if self.rows.selected().is_none() => vec![Where],
            None => vec![Left, Right, Where, Match, Group, Sum, Sort],
        };
        offers.extend(self.is_narrowed().then_some(Back));
        offers.extend([Export].into_iter().chain(LIST).chain([Open]).chain(MOVES));
        offers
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

    fn command(&mut self, command: Command, world: &mut World) {
        let field = self.field_of(self.column).cloned();
        match (command, self.group_by.clone()) {
            // An export cannot select several groups, and would write the hidden ones too.
            (Command::Export, Some(_)) if !self.groups.list.filter().is_empty() => world.complain(
                world.key(Command::Open)
                    + " opens a group to export it; "
                    + world.key(Command::Back)
                    + " clears the filter, to export all.",
            ),
            (Command::Export, _) => world.open(forms::export(&self.selection, world)),
            (Command::Where, _) => {
                let start = field.map(|field| format!("{field} ")).unwrap_or_default();
                world.open(Prompt::command(&format!("where {start}")));
            }
            (_, Some(field)) => self.on_groups(command, field, world),
            (Command::Group | Command::Sum | Command::Match, _) => match field {
                Some(field) => self.on_field(command, field, world),
                None => {
                    world.say(world.key(Command::Right) + " moves to the column of a field first.")
                }
            },
            (Command::Left, _) => self.column = self.column.saturating_sub(1),
            (Command::Right, _) => self.column = (self.column + 1).min(self.width() - 1),
            (Command::Sort, _) => self.sort_by(self.sort.by(self.column)),
            (Command::Reverse, _) => self.sort_by(self.sort.by(self.sort.column)),
            (Command::Back, _) => self.step_back(),
            (Command::Filter, _) => {
                world.open(Prompt::filter(&String::from_utf8_lossy(&self.selection.key_contains)));
            }
            (Command::Copy, _) => {
                if let Some(cell) = self.cell() {
                    world.copy("the cell", cell);
                }
            }
            (Command::Open, _) => {
                if let Some(row) = self.rows.selected() {
                    Viewer::open(self.cache.clone(), &row.record, world);
                }
            }
            _ => _ = self.rows.apply(command, table_page(world)),
        }
    }

    fn click(&mut self, spot: Spot, world: &mut World) {
        match spot {
            _ if self.group_by.is_some() && self.groups.list.click(spot) => {
                self.command(Command::Open, world)
            }
            _ if self.group_by.is_some() => {}
            Spot::Heading(_, shown) => {
                self.sort_by(self.sort.by(self.shown_columns(world.body())[shown]))
            }
            Spot::Row(_, cursor) if cursor.index == self.rows.cursor().index => {
                self.command(Command::Open, world)
            }
            Spot::Row(_, cursor) => self.rows.point(cursor),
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

    fn sync(&mut self, world: &mut World) {
        self.adopt(world);
        let (cache, at, stamp) = (self.cache.clone(), world.moment(), world.stamp());
        let aggregate = Aggregate {
            at: at.clone(),
            selection: self.selection.clone(),
            fields: self.total.iter().cloned().collect(),
            group_by: self.group_by.clone(),
        };
        self.totals.want(Count(cache.clone(), aggregate), stamp, &mut world.out);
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
            value_limit: LONGEST_ROW,
            with_deleted: false,
        };
        self.rows.want(rows, table_page(world), stamp, &mut world.out);
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        if self.rows.accept(reply, &world.out) {
            self.learn_fields();
        }
        if self.totals.accept(reply, world.now())
            && let Some((Count(_, asked), totals)) =
                self.totals.question().zip(self.totals.answer())
            && asked.group_by.is_some()
        {
            self.groups.set(asked, totals);
        }
    }

    fn view(&self, world: &World, canvas: &mut Canvas, area: Rect) {
        self.draw(world, canvas, area);
    }
}
