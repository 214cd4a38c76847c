//! The key tree of the Usage screen. Each open level is a request of its own.

use std::collections::BTreeMap;
use std::time::Duration;

use asof_client::{Authors, Branch, KeyTree, Moment, TreeLevel, WriterTotals};
use asof_commands::{Progress, Result, Session, Unit, text, time, who};
use bytes::Bytes;

use crate::context::Context;
use crate::job::progress;
use crate::paint::{Column, LEVELS, Sort};
use crate::request::{Outbox, RemoteData, Reply, Request, RequestEvent};
use crate::text::{StyledLine, Tone};
use crate::widgets::{Cell, List, instead_of_rows};

/// How many branches of one level are listed.
const BRANCHES: u32 = 200;
const BY_SIZE: Sort = Sort { column: 2, descending: true };
/// How far back a row's writers are counted.
const WRITERS_SPAN: Duration = Duration::from_secs(300);

#[derive(Clone, PartialEq)]
pub(crate) struct ReadLevel(pub String, pub KeyTree);

impl Request for ReadLevel {
    type Response = TreeLevel;

    async fn send(self, Session { client, frontend, .. }: Session) -> Result<TreeLevel> {
        let report = |done, total| {
            frontend.progress(Progress { stage: "adding up", done, total, unit: Unit::Rows })
        };
        Ok(client.key_tree(&self.0, self.1, report).await?)
    }

    fn is_costly(&self) -> bool {
        true
    }
}

/// Finds who has lately written the keys of a cache that have a prefix.
#[derive(Clone, PartialEq)]
pub(crate) struct FindWriters(pub String, pub Bytes);

impl Request for FindWriters {
    type Response = Vec<WriterTotals>;

    async fn send(self, Session { client, .. }: Session) -> Result<Self::Response> {
        let since = Some(Moment::Time(time::now().minus(WRITERS_SPAN)));
        Ok(client.authors(&self.0, Authors { since, prefix: self.1 }).await?.writers)
    }

    fn is_costly(&self) -> bool {
        true
    }
}

/// A row of the tree.
#[derive(Clone, PartialEq)]
pub(super) enum Node {
    Prefix(Bytes),
    Key(Bytes),
    /// The rest of the level below this prefix, or word that it is being read.
    Remark(Bytes),
}

#[derive(Default)]
struct Level {
    remote: RemoteData<ReadLevel>,
    progress: Option<Progress>,
}

pub(super) struct Tree {
    pub root: Bytes,
    separator: Option<String>,
    /// The open levels, by their prefix.
    levels: BTreeMap<Bytes, Level>,
    pub list: List<Node>,
    writers: RemoteData<FindWriters>,
}

impl Default for Tree {
    fn default() -> Self {
        Self::new(Bytes::new(), None)
    }
}

impl Tree {
    pub(super) fn new(root: Bytes, separator: Option<String>) -> Self {
        let levels = BTreeMap::from([(root.clone(), Level::default())]);
        Self {
            root,
            separator,
            levels,
            list: List::presorted(BY_SIZE),
            writers: RemoteData::default(),
        }
    }

    pub(super) fn cancel(&mut self, out: &mut Outbox) {
        self.levels.values_mut().for_each(|level| level.remote.cancel(out));
        self.writers.cancel(out);
    }

    pub(super) fn is_open(&self, prefix: &Bytes) -> bool {
        self.levels.contains_key(prefix)
    }

    /// Opens a branch, or closes it with all below it.
    pub(super) fn toggle(&mut self, prefix: &Bytes, context: &mut Context) {
        if self.is_open(prefix) {
            let closed = self.levels.extract_if(.., |open, _| open.starts_with(prefix));
            closed.for_each(|(_, mut level)| level.remote.cancel(&mut context.out));
        } else {
            self.levels.insert(prefix.clone(), Level::default());
        }
        self.relist(context);
    }

    /// The top level, once it has been read.
    pub(super) fn top(&self) -> Option<&TreeLevel> {
        self.levels.get(&self.root)?.remote.response()
    }

    /// Whether the figures change as time passes, even without a write.
    pub(super) fn has_recent_writes(&self) -> bool {
        self.top()
            .is_some_and(|level| level.branches.iter().chain([&level.rest]).any(|it| it.writes > 0))
    }

    pub(super) fn sync(&mut self, generation: u64, context: &mut Context) {
        for (prefix, level) in &mut self.levels {
            let tree = KeyTree {
                prefix: prefix.clone(),
                separator: self.separator.clone(),
                limit: Some(BRANCHES),
            };
            level.remote.keep_fresh(
                ReadLevel(context.cache.clone(), tree),
                generation,
                &mut context.out,
            );
        }
        match self.list.selected() {
            Some(Node::Prefix(prefix) | Node::Key(prefix)) => {
                let find = FindWriters(context.cache.clone(), prefix.clone());
                self.writers.keep_fresh(find, generation, &mut context.out);
            }
            _ => self.writers.clear(&mut context.out),
        }
    }

    pub(super) fn accept(&mut self, reply: &mut Reply, context: &Context) {
        self.writers.accept(reply, context.now());
        let is_news = self.levels.values_mut().any(|level| match level.remote.event(reply) {
            Some(RequestEvent::Progress(progress)) => {
                level.progress = Some(progress);
                true
            }
            _ => level.remote.accept(reply, context.now()),
        });
        if is_news {
            self.relist(context);
        }
    }

    pub(super) fn relist(&mut self, context: &Context) {
        let span = self.top().map(|level| format!("last {}", time::roughly(level.span)));
        let columns = vec![
            Column::elastic("prefix").min_width(16),
            Column::number("keys"),
            Column::number("latest"),
            Column::number("history"),
            Column::text(&span.unwrap_or_default()),
            Column::number("writes"),
        ];
        let mut rows = Vec::new();
        if self.top().is_some() {
            self.add_rows(&self.root, 0, &mut rows, context);
        }
        self.list.set(columns, rows);
    }

    fn add_rows(
        &self,
        prefix: &Bytes,
        depth: usize,
        rows: &mut Vec<(Node, Vec<Cell>)>,
        context: &Context,
    ) {
        let (Some(level), indent) = (self.levels.get(prefix), "  ".repeat(depth)) else { return };
        let Some(found) = level.remote.response() else {
            let remark = StyledLine::from(format!("{indent}  "))
                + level.instead(context).unwrap_or_default();
            return rows.push((Node::Remark(prefix.clone()), vec![remark.into()]));
        };
        let Sort { column, descending } = self.list.sort().unwrap_or(BY_SIZE);
        let figure =
            |it: &Branch| [0, it.keys, it.bytes, it.history_bytes, 0, it.writes][column % 6];
        let mut branches = Vec::from_iter(&found.branches);
        branches
            .sort_by_key(|it| (figure(it), if column == 4 { it.grown() } else { 0 }, &it.prefix));
        if descending {
            branches.reverse();
        }
        for branch in branches {
            let name = branch.prefix.get(prefix.len()..).filter(|name| !name.is_empty());
            let name = name.unwrap_or(&branch.prefix);
            if branch.is_key {
                let name = StyledLine::from(format!("{indent}  ")) + Tone::Plain.on_excerpt(name);
                rows.push((Node::Key(branch.prefix.clone()), cells(name, branch)));
                continue;
            }
            let sign = if self.is_open(&branch.prefix) { '-' } else { '+' };
            let name = Tone::Accent.on(format!("{indent}{sign} ")) + Tone::Strong.on_excerpt(name);
            rows.push((Node::Prefix(branch.prefix.clone()), cells(name, branch)));
            self.add_rows(&branch.prefix, depth + 1, rows, context);
        }
        if found.others > 0 {
            let name = Tone::Dim.on(format!("{indent}  {} more", text::count(found.others)));
            rows.push((Node::Remark(prefix.clone()), cells(name, &found.rest)));
        }
    }

    /// The message to show if there is no tree.
    pub(super) fn instead(&self, context: &Context) -> Option<StyledLine> {
        self.levels.get(&self.root)?.instead(context)
    }

    /// Who has lately written the selected row.
    pub(super) fn writers_line(&self) -> StyledLine {
        let Some(writers) = self.writers.response().filter(|_| self.writers.is_current()) else {
            return StyledLine::default();
        };
        let each = writers.iter().take(8).map(|writer| {
            let names = writer.author.as_ref().zip(writer.client.as_ref());
            let name =
                names.map_or(who::UNKNOWN.into(), |(author, client)| who::writer(author, client));
            Tone::Accent.on_excerpt(name)
                + Tone::Dim.on(format!(" ×{}", text::count(writer.writes + writer.deletes)))
        });
        match writers.len() {
            0 => Tone::Dim.on("nobody has written this in the last 5 minutes"),
            _ => Tone::Dim.on("lately written by ") + StyledLine::join(each, ", "),
        }
    }
}

impl Level {
    fn instead(&self, context: &Context) -> Option<StyledLine> {
        let rows = self.remote.response().map(|level| level.branches.len());
        match self.progress.filter(|_| rows.is_none() && self.remote.is_pending()) {
            Some(done) => Some(progress(Some(done))),
            None => instead_of_rows(&self.remote, rows.unwrap_or(0), "There are no keys.", context),
        }
    }
}

fn cells(name: StyledLine, branch: &Branch) -> Vec<Cell> {
    let tone = if branch.grown() > 0 { Tone::Warning } else { Tone::Dim };
    let growth = tone.on(format!("{} {}", trend(&branch.growth), text::growth(branch.grown())));
    vec![
        name.into(),
        Cell::count(branch.keys),
        Cell::size(branch.bytes),
        Cell::size(branch.history_bytes),
        growth.into(),
        Cell::count(branch.writes),
    ]
}

/// The size after every second period, as bars between its lowest and its highest.
fn trend(growth: &[i64]) -> String {
    let sizes = Vec::from_iter(growth.chunks(2).scan(0, |size, periods| {
        *size += periods.iter().sum::<i64>();
        Some(*size)
    }));
    let (low, high) =
        sizes.iter().fold((0, 0), |(low, high), &size| (size.min(low), size.max(high)));
    sizes.iter().map(|size| LEVELS[((size - low) * 6 / (high - low).max(1)) as usize]).collect()
}
