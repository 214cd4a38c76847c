//! The demo's live writers. They shrug off errors, since the user may stop nodes and drop caches.

use std::time::Duration;

use asof_client::{Action, Batch, Client, Get, Op, Result};
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::sample::{self, CHECKOUT, ODOMETER, REPORTER, SENSORS, SHOP, WEB};
use super::sessions;

/// The key whose small version goes round and round.
pub(super) const LAPS: &str = "laps";

/// The writers run until the set is dropped. `client` makes one with a given name.
pub(super) fn start(client: impl Fn(&str) -> Result<Client>) -> Result<JoinSet<()>> {
    let mut writers = JoinSet::new();
    writers.spawn(sales(client(CHECKOUT)?));
    writers.spawn(visits(client(WEB)?));
    writers.spawn(reports(client(REPORTER)?));
    writers.spawn(sensors(client("sensors")?));
    writers.spawn(odometer(client("odometer")?));
    Ok(writers)
}

async fn sales(client: Client) {
    let mut random = fastrand::Rng::new();
    let keys = sample::catalogue().into_iter().map(|(key, _)| key);
    let keys: Vec<String> = keys.filter(|key| !sample::is_spoiled(key)).collect();
    while let Some(key) = random.choice(&keys) {
        let _ = sale(&client, key, &mut random).await;
        sleep(Duration::from_millis(random.u64(100..900))).await;
    }
}

/// The write is conditional, so it never undoes an edit of the user's.
async fn sale(client: &Client, key: &str, random: &mut fastrand::Rng) -> Result<()> {
    let get = Get { key: key.to_owned().into(), ..Get::default() };
    let Some(part) = client.get(SHOP, get).await? else { return Ok(()) };
    let mut row =
        serde_json::from_slice(part.value.as_deref().unwrap_or_default()).unwrap_or_default();
    if sample::sell(&mut row, random) {
        client
            .write(SHOP, Op::put(part.key.clone(), row.to_string()).when(part.unchanged()))
            .await?;
    }
    Ok(())
}

/// Every page shows the same offer, which makes that key hot.
async fn visits(client: Client) {
    for visit in 0_u32.. {
        let _ = client.get(SHOP, Get { key: "part:bolt-s04".into(), ..Get::default() }).await;
        if visit % 40 == 39 {
            let _ = client
                .write(SHOP, sessions::session(fastrand::usize(..sessions::COUNT), visit / 40 + 2))
                .await;
        }
        sleep(Duration::from_millis(50)).await;
    }
}

async fn reports(client: Client) {
    for number in sample::REPORTS.. {
        sleep(Duration::from_secs(1)).await;
        let _ = client.write(SHOP, sessions::report(number)).await;
    }
}

async fn sensors(client: Client) {
    let mut random = fastrand::Rng::new();
    for step in 0_u32.. {
        let aisle = step % 24 + 1;
        let drift = (f64::from(step) / 200.0 + f64::from(aisle)).sin();
        let celsius = format!("{:.1}", 17.0 + 3.0 * drift + random.f64());
        let row = json!({"zone": if aisle <= 8 { "dock" } else { "hall" }, "celsius": celsius, "humidity": random.u8(38..46)});
        let _ = client.write(SENSORS, Op::put(format!("aisle-{aisle:02}"), row.to_string())).await;
        sleep(Duration::from_millis(100)).await;
    }
}

/// Races round most of the circle in batches, and crosses the wrap a write at a time.
async fn odometer(client: Client) {
    const SLOW_FROM: u16 = 65_490;
    const SLOW_UNTIL: u16 = 45;
    const STRIDE: u16 = 1_100;
    let mut small = SLOW_UNTIL;
    loop {
        let racing = (SLOW_UNTIL..SLOW_FROM).contains(&small);
        let writes = if racing { STRIDE.min(SLOW_FROM - small) } else { 1 };
        let ops = vec![Op::new(LAPS, Action::Increment(1)); writes.into()];
        let _ = client.batch(ODOMETER, Batch { ops, ..Batch::default() }).await;
        let get = Get { key: LAPS.into(), ..Get::default() };
        if let Ok(Some(record)) = client.get(ODOMETER, get).await {
            small = record.version.small().0;
        }
        sleep(Duration::from_millis(if racing { 250 } else { 200 })).await;
    }
}
