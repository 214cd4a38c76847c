//! A morning in a made-up hardware shop, played in a few dozen epochs. A catalogue is loaded, stock
//! moves, and two snapshots are taken. Then a buggy job ruins some stock, a price list arrives
//! without its decimal points, and the next one is staged.

use asof_client::{
    Batch, CacheChange, ChangesetKind, Client, Keep, Layout, Moment, NewSnapshot, NewStage, Op,
    Result,
};
use asof_commands::time::parse_business_time;
use serde_json::{Value, json};

use super::sessions;

pub(super) const SHOP: &str = "shop";
pub(super) const SENSORS: &str = "sensors";
pub(super) const ODOMETER: &str = "odometer";
const TARIFFS: &str = "tariffs";

/// The clients that go on writing.
pub(super) const CHECKOUT: &str = "checkout";
pub(super) const WEB: &str = "web";
pub(super) const REPORTER: &str = "reports";
/// How many reports the morning has.
pub(super) const REPORTS: usize = 34;

/// Each kind of part, with its category and its least price in cents.
const KINDS: [(&str, &str, u32); 12] = [
    ("anchor", "Fixings", 85),
    ("bearing", "Motion", 640),
    ("bolt", "Fasteners", 32),
    ("bracket", "Fixings", 210),
    ("clamp", "Plumbing", 175),
    ("gasket", "Plumbing", 95),
    ("hinge", "Fittings", 390),
    ("nut", "Fasteners", 11),
    ("pulley", "Motion", 1150),
    ("rivet", "Fasteners", 14),
    ("screw", "Fasteners", 18),
    ("valve", "Plumbing", 1480),
];
const MATERIALS: [&str; 4] = ["brass", "nylon", "steel", "zinc"];
const SIZES: [u32; 8] = [3, 4, 5, 6, 8, 10, 12, 16];
const DEPOTS: [&str; 4] = ["North", "South", "Harbour", "Airport"];
/// The kinds that the bad load spoils. The live writers leave them alone, so it can be undone.
const SPOILED: [&str; 2] = ["part:anchor", "part:bearing"];
/// What the buggy job ruins, and the live writers leave alone too.
const RUINED: &str = "part:valve-s";

fn price(cents: u32) -> String {
    format!("{}.{:02}", cents / 100, cents % 100)
}

/// Every part's key and row.
pub(super) fn catalogue() -> Vec<(String, Value)> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut parts = Vec::new();
    for (kind, category, cents) in KINDS {
        for (material, size) in
            MATERIALS.into_iter().flat_map(|material| SIZES.map(|size| (material, size)))
        {
            let row = json!({
                "name": format!("{material} {kind}, {size} mm"),
                "category": category,
                "depot": DEPOTS[random.usize(..DEPOTS.len())],
                "price": price(cents + cents * size / 5 + random.u32(..cents / 2)),
                "stock": random.u32(40..900),
            });
            parts.push((format!("part:{kind}-{}{size:02}", &material[..1]), row));
        }
    }
    parts
}

pub(super) fn is_spoiled(key: &str) -> bool {
    SPOILED.iter().chain([&RUINED]).any(|start| key.starts_with(start))
}

/// Takes a few from a part's stock, or orders more. False if the row has no stock.
pub(super) fn sell(row: &mut Value, random: &mut fastrand::Rng) -> bool {
    let Some(stock) = row.get_mut("stock").filter(|stock| stock.is_u64()) else { return false };
    *stock =
        stock.as_u64().and_then(|left| left.checked_sub(random.u64(1..25))).unwrap_or(500).into();
    true
}

struct Morning {
    /// Loads the files.
    client: Client,
    checkout: Client,
    reporter: Client,
    reports: usize,
    parts: Vec<(String, Value)>,
    random: fastrand::Rng,
}

impl Morning {
    /// The puts of the parts that `change` says yes to.
    fn changed(&mut self, mut change: impl FnMut(&str, &mut Value) -> bool) -> Vec<Op> {
        let changed = self.parts.iter_mut().filter_map(|(key, row)| {
            change(key, row).then(|| Op::put(key.clone(), row.to_string()))
        });
        changed.collect()
    }

    /// Applies a batch, and closes its epoch.
    async fn epoch(&self, client: &Client, batch: Batch) -> Result<()> {
        if !batch.ops.is_empty() {
            client.batch(SHOP, batch).await?;
        }
        client.resolve(Moment::Now).await.map(drop)
    }

    async fn import(&self, file: &str, message: &str, ops: Vec<Op>) -> Result<()> {
        let (note, message) = (Some(format!("import {file}")), Some(message.into()));
        let batch =
            Batch { ops, note, message, kind: Some(ChangesetKind::Import), ..Batch::default() };
        self.epoch(&self.client, batch).await
    }

    async fn trade(&mut self, epochs: usize, spoiled_too: bool) -> Result<()> {
        for _ in 0..epochs {
            let mut random = self.random.fork();
            let ops = self.changed(|key, row| {
                let sold = (spoiled_too || !is_spoiled(key)) && random.u32(..140) == 0;
                sold && sell(row, &mut random)
            });
            self.reporter.write(SHOP, sessions::report(self.reports)).await?;
            self.reports += 1;
            self.epoch(&self.checkout, Batch { ops, ..Batch::default() }).await?;
        }
        Ok(())
    }

    async fn snapshot(&self, name: &str) -> Result<()> {
        let only = [SHOP, SENSORS, TARIFFS].map(String::from).into();
        self.client
            .create_snapshot(NewSnapshot { name: name.into(), only, ..NewSnapshot::default() })
            .await
            .map(drop)
    }
}

/// `client` makes one with a given name.
pub(super) async fn load(named: &(impl Fn(&str) -> Result<Client> + Sync)) -> Result<()> {
    let client = named("loader")?;
    let history = |seconds| Some(Keep::For(std::time::Duration::from_secs(seconds)));
    let usual = CacheChange::default();
    for (name, settings) in [
        (SHOP, CacheChange { layout: Some(Layout::Marker), ..usual }),
        (SENSORS, CacheChange { layout: Some(Layout::Split), history: history(600), ..usual }),
        (TARIFFS, CacheChange { bitemporal: Some(true), ..usual }),
        (ODOMETER, CacheChange { history: history(30), ..usual }),
    ] {
        client.create_cache(name, settings).await?;
    }
    client.batch(TARIFFS, tariffs()).await?;

    let (checkout, reporter) = (named(CHECKOUT)?, named(REPORTER)?);
    let (parts, random) = (catalogue(), fastrand::Rng::with_seed(2));
    let mut morning = Morning { client, checkout, reporter, reports: 0, parts, random };
    morning.epoch(&morning.client, Batch::default()).await?;
    let everything = morning.changed(|_, _| true);
    morning.import("catalogue.csv", "the spring catalogue", everything).await?;
    for visits in 0..2 {
        let ops = (0..sessions::COUNT).map(|number| sessions::session(number, visits)).collect();
        morning.epoch(&named(WEB)?, Batch { ops, ..Batch::default() }).await?;
    }
    morning.trade(6, true).await?;
    morning.snapshot("opening").await?;
    morning.trade(10, true).await?;
    let delivered = |key: &str, row: &mut Value| {
        let small_steel = key.ends_with("-s03") || key.ends_with("-s04");
        if small_steel {
            row["stock"] = 1_000.into();
        }
        small_steel
    };
    let delivery = morning.changed(delivered);
    morning.import("delivery.csv", "small steel parts have come in", delivery).await?;
    morning.trade(5, true).await?;
    morning.snapshot("noon").await?;
    morning.trade(9, true).await?;
    let ruined = morning
        .changed(|key, row| key.starts_with(RUINED).then(|| row["stock"] = (-1).into()).is_some());
    for ops in ruined.chunks(4) {
        morning.epoch(&named("restock")?, Batch { ops: ops.into(), ..Batch::default() }).await?;
    }
    let spoiled = morning.changed(|key, row| {
        let is_hit = is_spoiled(key) && !key.starts_with(RUINED);
        is_hit
            .then(|| {
                row["price"] = row["price"].as_str().unwrap_or_default().replace('.', "").into()
            })
            .is_some()
    });
    morning.import("supplier-prices.csv", "March price list", spoiled).await?;
    morning.trade(4, false).await?;
    stage_washers(&morning.client).await
}

/// Stages a range of new parts.
async fn stage_washers(client: &Client) -> Result<()> {
    let washer = |size: u32| {
        let name = format!("steel washer, {size} mm");
        let row = json!({"name": name, "category": "Fasteners", "depot": "North", "price": price(size + 4), "stock": 900});
        Op::put(format!("part:washer-s{size:02}"), row.to_string())
    };
    let (subject, message) = ("import washers.csv".into(), Some("a new range".into()));
    let new =
        NewStage { kind: Some(ChangesetKind::Import), subject, message, ..NewStage::default() };
    let mut load = client.stage(SHOP, new).await?;
    load.add(SIZES.map(washer).into()).await?;
    load.name("washers").await.map(drop)
}

/// Freight rates by the year from which they hold.
fn tariffs() -> Batch {
    let routes = DEPOTS
        .into_iter()
        .flat_map(|from| DEPOTS.map(|to| (from, to)))
        .filter(|(from, to)| from < to);
    let ops = routes.zip(1..).flat_map(|((from, to), distance)| {
        (2020..2026).map(move |year| {
            let row = json!({"from": from, "to": to, "per pallet": price(distance * 730 + (year - 2019) * 185)});
            let since = parse_business_time(&format!("{year}-01-01")).ok();
            Op::put(format!("{from}-{to}").to_lowercase(), row.to_string()).valid_from(since)
        })
    });
    let (note, kind) = (Some("import tariffs.csv".into()), Some(ChangesetKind::Import));
    Batch { ops: ops.collect(), note, kind, ..Batch::default() }
}
