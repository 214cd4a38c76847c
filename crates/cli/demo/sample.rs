//! A morning in a made-up hardware warehouse, played in a few dozen epochs: a catalogue is loaded,
//! stock moves, two snapshots are taken, and then a price list arrives without its decimal points.

use asof_client::{
    Batch, CacheChange, ChangesetKind, Client, Keep, Layout, Moment, NewSnapshot, Op, Result,
};
use asof_commands::time::parse_business_time;
use serde_json::{Value, json};

pub(super) const PARTS: &str = "parts";
pub(super) const SENSORS: &str = "sensors";
pub(super) const ODOMETER: &str = "odometer";
const TARIFFS: &str = "tariffs";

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
const SPOILED: [&str; 2] = ["bearing", "clamp"];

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
            parts.push((format!("{kind}-{}{size:02}", &material[..1]), row));
        }
    }
    parts
}

pub(super) fn is_spoiled(key: &str) -> bool {
    SPOILED.iter().any(|kind| key.starts_with(kind))
}

/// Takes a few from a part's stock, or orders more. False if the row has no stock.
pub(super) fn sell(row: &mut Value, random: &mut fastrand::Rng) -> bool {
    let Some(stock) = row.get_mut("stock").filter(|stock| stock.is_u64()) else { return false };
    *stock =
        stock.as_u64().and_then(|left| left.checked_sub(random.u64(1..25))).unwrap_or(500).into();
    true
}

struct Morning<'a> {
    /// Loads the files.
    client: &'a Client,
    checkout: &'a Client,
    parts: Vec<(String, Value)>,
    random: fastrand::Rng,
}

impl Morning<'_> {
    /// Writes the parts that `change` says yes to, in an epoch of their own.
    async fn epoch(
        &mut self,
        note: Option<&str>,
        mut change: impl FnMut(&str, &mut Value) -> bool,
    ) -> Result<()> {
        let changed = self.parts.iter_mut().filter_map(|(key, row)| {
            change(key, row).then(|| Op::put(key.clone(), row.to_string()))
        });
        let (ops, kind) = (changed.collect(), note.map(|_| ChangesetKind::Import));
        let batch = Batch { ops, note: note.map(String::from), kind, ..Batch::default() };
        if !batch.ops.is_empty() {
            note.map_or(self.checkout, |_| self.client).batch(PARTS, batch).await?;
        }
        self.client.resolve(Moment::Now).await.map(drop)
    }

    async fn trade(&mut self, epochs: usize, spoiled_too: bool) -> Result<()> {
        for _ in 0..epochs {
            let mut random = self.random.fork();
            self.epoch(None, |key, row| {
                let sold = (spoiled_too || !is_spoiled(key)) && random.u32(..140) == 0;
                sold && sell(row, &mut random)
            })
            .await?;
        }
        Ok(())
    }

    async fn snapshot(&self, name: &str) -> Result<()> {
        let only = [PARTS, SENSORS, TARIFFS].map(String::from).into();
        self.client
            .create_snapshot(NewSnapshot { name: name.into(), only, ..NewSnapshot::default() })
            .await
            .map(drop)
    }
}

pub(super) async fn load(client: &Client, checkout: &Client) -> Result<()> {
    let history = |seconds| Some(Keep::For(std::time::Duration::from_secs(seconds)));
    let usual = CacheChange::default();
    for (name, settings) in [
        (PARTS, CacheChange { layout: Some(Layout::Marker), ..usual }),
        (SENSORS, CacheChange { layout: Some(Layout::Split), history: history(600), ..usual }),
        (TARIFFS, CacheChange { bitemporal: Some(true), ..usual }),
        (ODOMETER, CacheChange { history: history(30), ..usual }),
    ] {
        client.create_cache(name, settings).await?;
    }
    client.batch(TARIFFS, tariffs()).await?;

    let mut morning =
        Morning { client, checkout, parts: catalogue(), random: fastrand::Rng::with_seed(2) };
    morning.epoch(None, |_, _| false).await?;
    morning.epoch(Some("import catalogue.csv"), |_, _| true).await?;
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
    morning.epoch(Some("import delivery.csv"), delivered).await?;
    morning.trade(5, true).await?;
    morning.snapshot("noon").await?;
    morning.trade(9, true).await?;
    let spoil = |key: &str, row: &mut Value| {
        if is_spoiled(key) {
            row["price"] = row["price"].as_str().unwrap_or_default().replace('.', "").into();
        }
        is_spoiled(key)
    };
    morning.epoch(Some("import supplier-prices.csv"), spoil).await?;
    morning.trade(4, false).await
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
