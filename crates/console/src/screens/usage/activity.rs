//! The smaller panes of the Usage screen: hot keys, large keys, clients and slow requests.

use std::cmp::Reverse;
use std::collections::HashMap;

use asof_client::{ClientInfo, ClientList, HotKey, SlowLog, Top, TopKeys, TopSort};
use asof_commands::{Result, Session, text, time, who};
use bytes::Bytes;

use crate::context::Context;
use crate::keymap::Command;
use crate::paint::Column;
use crate::request::{RemoteData, Reply, Request};
use crate::text::{StyledLine, Tone, latency};
use crate::widgets::{Cell, List, instead_of_rows};

const TOP_KEYS: u32 = 50;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pane {
    Hot,
    Large,
    Clients,
    Slow,
}

impl Pane {
    pub(super) const ALL: [Self; 4] = [Self::Hot, Self::Large, Self::Clients, Self::Slow];

    pub(super) fn title(self) -> &'static str {
        ["Hot keys", "Large keys", "Clients", "Slow requests"][self as usize]
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct ReadTop(pub String, pub TopSort);

impl Request for ReadTop {
    type Response = TopKeys;

    async fn send(self, Session { client, .. }: Session) -> Result<TopKeys> {
        Ok(client.top(&self.0, Top { sort: self.1, limit: Some(TOP_KEYS), span: None }).await?)
    }

    fn is_costly(&self) -> bool {
        self.1 == TopSort::Bytes
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct ListClients;

impl Request for ListClients {
    type Response = ClientList;

    async fn send(self, Session { client, .. }: Session) -> Result<ClientList> {
        Ok(client.clients().await?)
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct ReadSlowLog;

impl Request for ReadSlowLog {
    type Response = SlowLog;

    async fn send(self, Session { client, .. }: Session) -> Result<SlowLog> {
        Ok(client.slow_log().await?)
    }
}

/// A row of one of the panes.
#[derive(Clone, PartialEq)]
pub(super) enum Item {
    Key(Bytes),
    Client(u64),
    Slow(u64),
}

#[derive(Default)]
pub(super) struct Activity {
    /// One for each [`Pane`].
    pub lists: [List<Item>; 4],
    hot: RemoteData<ReadTop>,
    large: RemoteData<ReadTop>,
    clients: RemoteData<ListClients>,
    slow: RemoteData<ReadSlowLog>,
    /// The connections as they were last listed, from which their rates are measured.
    earlier: HashMap<u64, ClientInfo>,
}

type Listing = (Vec<Column>, Vec<(Item, Vec<Cell>)>);

impl Activity {
    pub(super) fn client(&self, id: u64) -> Option<&ClientInfo> {
        self.earlier.get(&id)
    }

    /// Polls what a visible pane shows. `keys` is the generation of the cache's keys.
    pub(super) fn sync(&mut self, pane: Pane, keys: u64, context: &mut Context) {
        let (cache, beat) = (context.cache.clone(), context.generation_every(2_000));
        let out = &mut context.out;
        match pane {
            Pane::Hot => self.hot.keep_fresh(ReadTop(cache, TopSort::Requests), beat, out),
            Pane::Large => self.large.keep_fresh(ReadTop(cache, TopSort::Bytes), keys, out),
            Pane::Clients => self.clients.keep_fresh(ListClients, beat, out),
            Pane::Slow => self.slow.keep_fresh(ReadSlowLog, beat, out),
        }
    }

    /// Takes `reply` if it is for a pane. The cursor of one without the focus stays at the top.
    pub(super) fn accept(
        &mut self,
        reply: &mut Reply,
        focus: Option<Pane>,
        context: &Context,
    ) -> Option<()> {
        let now = context.now();
        let (pane, (columns, rows)) = if self.hot.accept(reply, now) {
            (Pane::Hot, hot_keys(self.hot.response()?))
        } else if self.large.accept(reply, now) {
            (Pane::Large, large_keys(self.large.response()?))
        } else if self.clients.accept(reply, now) && self.clients.failure().is_none() {
            let listed = &self.clients.response()?.clients;
            let listing = clients(listed, &self.earlier);
            self.earlier = listed.iter().map(|client| (client.id, client.clone())).collect();
            (Pane::Clients, listing)
        } else if self.slow.accept(reply, now) {
            (Pane::Slow, slow_requests(self.slow.response()?, context))
        } else {
            return None;
        };
        let list = &mut self.lists[pane as usize];
        list.set(columns, rows);
        if focus != Some(pane) {
            list.apply(Command::First, 1);
        }
        Some(())
    }

    /// What a pane covers, or which nodes it lacks; and the message to show if it has no rows.
    pub(super) fn captions(
        &self,
        pane: Pane,
        context: &Context,
    ) -> (StyledLine, Option<StyledLine>) {
        let list = &self.lists[pane as usize];
        let rows = list.len() + list.filter().len();
        let (missing, covers, instead) = match pane {
            Pane::Hot => (
                self.hot.response().map(|found| &found.missing),
                Tone::Dim.on("last 10 s"),
                instead_of_rows(&self.hot, rows, "No key is being asked for.", context),
            ),
            Pane::Large => (
                None,
                list.counts_line(),
                instead_of_rows(&self.large, rows, "There are no keys.", context),
            ),
            Pane::Clients => (
                self.clients.response().map(|found| &found.missing),
                list.counts_line(),
                instead_of_rows(&self.clients, rows, "Nobody is connected.", context),
            ),
            Pane::Slow => (
                self.slow.response().map(|found| &found.missing),
                list.counts_line(),
                instead_of_rows(&self.slow, rows, "No request has been slow.", context),
            ),
        };
        let missing = missing.filter(|nodes| !nodes.is_empty());
        (
            missing
                .map_or(covers, |nodes| Tone::Warning.on(format!("without {}", nodes.join(", ")))),
            instead,
        )
    }
}

/// A rate, with a decimal while it is small.
fn per_second(count: u64, seconds: f64) -> Cell {
    let shown = match count as f64 / seconds.max(1e-3) {
        0.0 => String::new(),
        rate @ ..9.95 => format!("{rate:.1}"),
        rate => text::count(rate.round() as u64),
    };
    Cell::sorted_as(shown, count as f64 / seconds.max(1e-3))
}

fn by(hot: &HotKey) -> Cell {
    let names = hot.author.as_ref().zip(hot.client.as_ref());
    Tone::Accent
        .on_excerpt(names.map(|(author, client)| who::writer(author, client)).unwrap_or_default())
        .into()
}

fn hot_keys(TopKeys { keys, span, .. }: &TopKeys) -> Listing {
    let columns = vec![
        Column::elastic("key"),
        Column::number("r/s"),
        Column::number("w/s"),
        Column::elastic("by"),
    ];
    let row = |hot: &HotKey| {
        let [reads, writes] =
            [hot.reads, hot.writes].map(|count| per_second(count, span.as_secs_f64()));
        (
            Item::Key(hot.key.clone()),
            vec![Tone::Plain.on_excerpt(&hot.key).into(), reads, writes, by(hot)],
        )
    };
    (columns, keys.iter().map(row).collect())
}

fn large_keys(found: &TopKeys) -> Listing {
    let row = |hot: &HotKey| {
        (
            Item::Key(hot.key.clone()),
            vec![Tone::Plain.on_excerpt(&hot.key).into(), Cell::size(hot.bytes)],
        )
    };
    (vec![Column::elastic("key"), Column::number("size")], found.keys.iter().map(row).collect())
}

/// Those that send the most come first.
fn clients(clients: &[ClientInfo], earlier: &HashMap<u64, ClientInfo>) -> Listing {
    let columns = vec![
        Column::elastic("client"),
        Column::number("in/s"),
        Column::number("req/s"),
        Column::text("node"),
        Column::text("protocol"),
        Column::number("out/s"),
        Column::text("address"),
        Column::number("age"),
        Column::number("id"),
    ];
    let new = ClientInfo::default();
    let mut rows = Vec::from_iter(clients.iter().map(|client| {
        let before =
            earlier.get(&client.id).filter(|before| before.age < client.age).unwrap_or(&new);
        let seconds = (client.age - before.age).as_secs_f64().max(1.0);
        let rate = |now: u64, then: u64| (now.saturating_sub(then) as f64 / seconds) as u64;
        let sent = rate(client.bytes_in, before.bytes_in);
        let cells = vec![
            Tone::Strong.on_excerpt(who::connected(client)).into(),
            Cell::size(sent),
            per_second(client.requests.saturating_sub(before.requests), seconds),
            client.node.as_str().into(),
            client.protocol.as_str().into(),
            Cell::size(rate(client.bytes_out, before.bytes_out)),
            client.address.as_str().into(),
            Cell::sorted_as(time::roughly(client.age), client.age.as_secs_f64()),
            client.id.to_string().into(),
        ];
        (sent, (Item::Client(client.id), cells))
    }));
    rows.sort_by_key(|(sent, _)| Reverse(*sent));
    (columns, rows.into_iter().map(|(_, row)| row).collect())
}

fn slow_requests(log: &SlowLog, context: &Context) -> Listing {
    let columns = vec![
        Column::text("when"),
        Column::number("took"),
        Column::elastic("waited for"),
        Column::elastic("request"),
        Column::elastic("client"),
        Column::text("node"),
    ];
    let rows = log.requests.iter().map(|slow| {
        let elsewhere =
            if slow.cache == context.cache { String::new() } else { format!(" in {}", slow.cache) };
        let cells = vec![
            Cell::sorted_as(context.format_time(slow.time), slow.time.0 as f64),
            Cell::sorted_as(Tone::Warning.on(latency(slow.took)), slow.took.as_secs_f64()),
            slow.waited_for.as_str().into(),
            (Tone::Plain.on(text::request(slow)) + Tone::Dim.on(elsewhere)).into(),
            Tone::Accent.on_excerpt(who::writer(&slow.author, &slow.client)).into(),
            slow.node.as_str().into(),
        ];
        (Item::Slow(slow.id), cells)
    });
    (columns, rows.collect())
}
