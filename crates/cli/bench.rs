//! `asof bench`: a load generator on the public client.
//!
//! Each worker sends its next request when the last was answered, so the latencies are those of a
//! cluster that is kept exactly as busy as `--connections` times `--depth` make it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use asof_client::{Batch, CacheChange, Client, Epoch, Error, Get, Moment, Op, Options, limits};
use asof_commands::grammar::Common;
use asof_commands::{Failure, Frontend, Output, Progress, Result, Tone, Unit, text, time};
use bytes::Bytes;
use clap::value_parser;
use hdrhistogram::Histogram;
use serde_json::json;
use tokio::task::JoinSet;

const KINDS: [&str; 3] = ["put", "get", "get-past"];
const PUT: usize = 0;
const PAST: usize = 2;

#[derive(Clone, Debug, clap::Args)]
#[command(
    after_help = "It writes to the cache `bench`, which it makes, unless --cache names another."
)]
pub(crate) struct Bench {
    /// How many connections
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = value_parser!(u16).range(1..=10_000))]
    connections: u16,
    /// How many requests each connection keeps under way
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    depth: u16,
    /// How many requests in all
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    requests: u64,
    /// Run for this long instead
    #[arg(long, value_name = "SPAN", value_parser = time::parse_span, conflicts_with = "requests")]
    duration: Option<Duration>,
    /// How many different keys
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u64).range(1..))]
    keys: u64,
    /// The bytes in a value
    #[arg(long, value_name = "BYTES", default_value_t = 64)]
    value_size: usize,
    /// The shares of puts, of gets, and of gets at the epoch before the run
    #[arg(long, value_name = "PUT:GET:PAST", default_value = "1:1:0", value_parser = parse_mix)]
    mix: [u32; 3],
}

fn parse_mix(text: &str) -> Result<[u32; 3], &'static str> {
    let shares = text.split(':').map(|share| share.parse::<u16>().map(u32::from));
    match shares.collect::<Result<Vec<_>, _>>().as_deref() {
        Ok(&[put, get, past]) if put + get + past > 0 => Ok([put, get, past]),
        _ => Err("give three shares, such as 1:9:0"),
    }
}

/// What the workers share.
struct Load {
    bench: Bench,
    cache: String,
    value: Bytes,
    past: Epoch,
    started: Instant,
    sent: AtomicU64,
}

/// The latencies of each kind of request in microseconds, and the failures.
struct Tally {
    latencies: [Histogram<u64>; 3],
    errors: u64,
    last_error: Option<Error>,
}

impl Bench {
    pub(crate) async fn run(
        self,
        options: Options,
        common: &Common,
        frontend: &dyn Frontend,
    ) -> Result<()> {
        limits::check_value(self.value_size)?;
        let options = Options { route_to_leaders: true, discover: true, ..options };
        let cache = common.cache.clone().unwrap_or_else(|| "bench".into());
        let value = Bytes::from_iter(
            std::iter::repeat_with(|| fastrand::alphanumeric() as u8).take(self.value_size),
        );
        let client = Client::new(options.clone())?;
        match client.create_cache(&cache, CacheChange::default()).await {
            Ok(_) | Err(Error::Exists(..) | Error::Denied(_)) => {}
            Err(error) => return Err(error.into()),
        }
        if self.mix[PUT] < self.mix.iter().sum() {
            self.fill(&client, &cache, &value, frontend).await?;
        }
        let pin = client.pin(Moment::Now, vec![cache.clone()]).await?;
        let past = pin.at().epoch;
        // A pin keeps versions alive, which a run without past reads should not pay for.
        let pin = (self.mix[PAST] > 0).then_some(pin);
        let mut clients = Vec::new();
        for _ in 0..self.connections {
            let client = Client::new(options.clone())?;
            client.get(&cache, Get { key: key(0), ..Get::default() }).await?;
            clients.extend(std::iter::repeat_n(client, self.depth.into()));
        }

        let (started, sent) = (Instant::now(), AtomicU64::new(0));
        let total = self.duration.is_none().then_some(self.requests);
        let load = Arc::new(Load { bench: self, cache, value, past, started, sent });
        let mut workers: JoinSet<_> = clients.into_iter().map(|c| load.clone().work(c)).collect();
        let mut tally = Tally::new()?;
        loop {
            match tokio::time::timeout(Duration::from_millis(200), workers.join_next()).await {
                Ok(None) => break,
                Ok(Some(worker)) => {
                    tally.add(worker.map_err(|e| Failure::invalid(e.to_string()))??)
                }
                Err(_) => {
                    let done = load.sent.load(Ordering::Relaxed);
                    frontend.progress(Progress {
                        stage: "running",
                        done,
                        total,
                        unit: Unit::Steps,
                    });
                }
            }
        }
        let elapsed = started.elapsed();
        if let Some(pin) = pin {
            pin.release().await;
        }
        frontend.show(tally.report(&load.bench, elapsed, common.json)).await?;
        tally.last_error.map_or(Ok(()), |error| Err(error.into()))
    }

    /// Gives every key a value, so that reads find one.
    async fn fill(
        &self,
        client: &Client,
        cache: &str,
        value: &Bytes,
        frontend: &dyn Frontend,
    ) -> Result<()> {
        let step = ((4 << 20) / (value.len() + 1)).clamp(1, 10_000);
        for first in (0..self.keys).step_by(step) {
            let ops = (first..self.keys).take(step).map(|n| Op::put(key(n), value.clone()));
            client.batch(cache, Batch { ops: ops.collect(), ..Batch::default() }).await?;
            let total = Some(self.keys);
            frontend.progress(Progress { stage: "filling", done: first, total, unit: Unit::Rows });
        }
        Ok(())
    }
}

fn key(number: u64) -> Bytes {
    format!("key:{number:012}").into()
}

impl Load {
    async fn work(self: Arc<Self>, client: Client) -> Result<Tally> {
        let (mut tally, [puts, gets, pasts]) = (Tally::new()?, self.bench.mix);
        while self.goes_on() {
            let (key, draw) =
                (key(fastrand::u64(..self.bench.keys)), fastrand::u32(..puts + gets + pasts));
            let kind = usize::from(draw >= puts) + usize::from(draw >= puts + gets);
            let sent = Instant::now();
            let answer = if kind == PUT {
                client.write(&self.cache, Op::put(key, self.value.clone())).await.map(drop)
            } else {
                let at = (kind == PAST).then_some(Moment::Epoch(self.past));
                client.get(&self.cache, Get { key, at, ..Get::default() }).await.map(drop)
            };
            match answer {
                Ok(()) => {
                    tally.latencies[kind].saturating_record(sent.elapsed().as_micros() as u64)
                }
                Err(error) => {
                    tally.errors += 1;
                    // Against a cluster that is gone, every request left would wait out its timeout.
                    let gone =
                        matches!(error, Error::Unavailable(_)) && self.bench.duration.is_none();
                    tally.last_error = Some(error);
                    if gone {
                        break;
                    }
                }
            }
        }
        Ok(tally)
    }

    fn goes_on(&self) -> bool {
        let sent = self.sent.fetch_add(1, Ordering::Relaxed);
        self.bench.duration.map_or(sent < self.bench.requests, |span| self.started.elapsed() < span)
    }
}

impl Tally {
    fn new() -> Result<Self> {
        let minute = Histogram::new_with_max(60_000_000, 2);
        let minute =
            minute.map_err(|error| Failure::invalid(format!("no histogram: {error:?}")))?;
        Ok(Self { latencies: KINDS.map(|_| minute.clone()), errors: 0, last_error: None })
    }

    fn add(&mut self, other: Self) {
        self.latencies.iter_mut().zip(other.latencies).for_each(|(ours, theirs)| *ours += theirs);
        self.errors += other.errors;
        self.last_error = other.last_error.or(self.last_error.take());
    }

    fn report(&self, bench: &Bench, elapsed: Duration, as_json: bool) -> Output {
        let requests: u64 = self.latencies.iter().map(Histogram::len).sum();
        let rate = |count: u64| (count as f64 / elapsed.as_secs_f64()) as u64;
        let mut object = json!({
            "requests": requests, "errors": self.errors, "seconds": elapsed.as_secs_f64(),
            "per_second": rate(requests), "connections": bench.connections, "depth": bench.depth,
            "keys": bench.keys, "value_size": bench.value_size,
        });
        let headings = ["requests", "a second", "p50 ms", "p90 ms", "p99 ms", "p99.9 ms", "max ms"];
        let row = |name: &str, cells: &[String]| {
            format!(
                "{name:8}{}",
                cells.iter().map(|cell| format!("{cell:>11}")).collect::<String>()
            )
        };
        let mut lines = vec![vec![Tone::Strong.on(row("", &headings.map(String::from)))]];
        for (kind, seen) in KINDS.iter().zip(&self.latencies).filter(|(_, seen)| !seen.is_empty()) {
            let micros = [0.5, 0.9, 0.99, 0.999, 1.0].map(|share| seen.value_at_quantile(share));
            let [p50, p90, p99, p999, max] = micros;
            object[kind.replace('-', "_")] = json!({
                "requests": seen.len(), "per_second": rate(seen.len()),
                "p50_us": p50, "p90_us": p90, "p99_us": p99, "p999_us": p999, "max_us": max,
            });
            let counts = [seen.len(), rate(seen.len())].map(text::count);
            let millis = micros.map(|micros| format!("{:.2}", micros as f64 / 1000.0));
            lines.push(vec![Tone::Plain.on(row(kind, &[&counts[..], &millis[..]].concat()))]);
        }
        lines.push(vec![Tone::Plain.on(format!(
            "{} a second for {:.1} s, on {}, with {}",
            text::counted(rate(requests), "request"),
            elapsed.as_secs_f64(),
            text::counted(bench.connections.into(), "connection"),
            text::counted(self.errors, "error"),
        ))]);
        if as_json { Output::Data(format!("{object}\n").into()) } else { Output::Lines(lines) }
    }
}
