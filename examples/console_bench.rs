//! Measures the console of a given binary in a pseudo-terminal, on a node with a million keys, a
//! key of a million versions, and writes coming in. It reads `/proc`, so it needs Linux.
//!
//! ```sh
//! cargo build --release && cargo run --release --example console_bench -- target/release/asof
//! ```

#[path = "../tests/console/pty.rs"]
mod pty;

use std::error::Error;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use asof_client::{Batch, Client, Moment, Op, Options};
use pty::{ENTER, Pty};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const MILLION: usize = 1_000_000;
/// It sorts before every other key.
const DEEP: &str = "a-million-versions";
const SIZE: (u16, u16) = (160, 45);
/// The pace of a key that is held down.
const REPEAT: Duration = Duration::from_millis(30);
const IDLE: Duration = Duration::from_secs(20);

fn main() -> Result<()> {
    let binary = std::fs::canonicalize(std::env::args().nth(1).ok_or("name the asof binary")?)?;
    let mut node = Pty::open(
        pty::command(&binary, &["node", "--in-memory", "--listen", "127.0.0.1:0"]),
        200,
        50,
    );
    let ready = node.see("ready listen=").screen().contents();
    let address =
        ready.split("ready listen=").nth(1).and_then(|rest| rest.split_whitespace().next());
    let address = address.ok_or("the node gave no address")?;

    let runtime = tokio::runtime::Runtime::new()?;
    let client = runtime.block_on(async { Client::new(Options::new([address])) })?;
    runtime.block_on(fill(&client))?;
    let load = runtime.spawn(keep_writing(client));

    let (mut first, mut keys) = (Vec::new(), Vec::new());
    for _ in 0..10 {
        let started = Instant::now();
        let mut console = open(&binary, address);
        first.push(
            console.until("the overview", |screen| screen.contents().contains("write-time"))
                - started,
        );
        keys.push(
            console.send("2").until("the keys", |screen| screen.contents().contains("latest"))
                - started,
        );
    }
    report("start to the first screen", first);
    report("start to keys and versions", keys);

    let mut console = open(&binary, address);
    console.see("write-time").send("2").see("latest");
    report("keystroke in a million keys", scroll(&mut console, 0));
    console.send("g").see(&format!("▸{DEEP}")).see("1000000  ").send(ENTER).see("enter value");
    report("keystroke in a million versions", scroll(&mut console, SIZE.0 / 2));

    if load.is_finished() {
        return Err(format!("the writes stopped: {:?}", runtime.block_on(load)?).into());
    }
    load.abort();
    for (key, screen) in [("1", "Overview"), ("2", "Keys")] {
        console.send(key);
        sleep(Duration::from_secs(2));
        let before = processor_time(console.pid())?;
        sleep(IDLE);
        let share = (processor_time(console.pid())? - before).as_secs_f64() / IDLE.as_secs_f64();
        println!("idle on {screen}: {:.2}% of a core", share * 100.0);
    }
    let status = std::fs::read_to_string(format!("/proc/{}/status", console.pid()))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    println!("peak resident memory: {}", peak.ok_or("no VmHWM")?.trim());
    Ok(())
}

fn open(binary: &Path, address: &str) -> Pty {
    Pty::open(pty::command(binary, &["--endpoint", address]), SIZE.0, SIZE.1)
}

fn row(key: usize, turn: usize) -> Op {
    Op::put(format!("key-{key:07}"), format!(r#"{{"name":"part {key}","turn":"{turn}"}}"#))
}

async fn write(client: &Client, ops: impl Iterator<Item = Op>) -> asof_client::Result<()> {
    client.batch("default", Batch { ops: ops.collect(), ..Batch::default() }).await.map(drop)
}

async fn fill(client: &Client) -> Result<()> {
    for start in (0..MILLION).step_by(20_000) {
        write(client, (start..start + 20_000).map(|key| row(key, 0))).await?;
        write(client, (start..start + 20_000).map(|turn| Op::put(DEEP, turn.to_string()))).await?;
    }
    client.resolve(Moment::Now).await?;
    Ok(())
}

/// 5,000 writes a second, to random keys.
async fn keep_writing(client: Client) -> asof_client::Result<()> {
    let mut pace = tokio::time::interval(Duration::from_millis(20));
    for turn in 1.. {
        pace.tick().await;
        write(&client, (0..100).map(|_| row(fastrand::usize(..MILLION), turn))).await?;
    }
    Ok(())
}

/// Moves by rows and pages in the pane that starts at column `left`, and times each key until the
/// terminal shows another row as selected.
fn scroll(console: &mut Pty, left: u16) -> Vec<Duration> {
    let selected = |screen: &vt100::Screen| {
        let is_marked =
            |row: &u16| screen.cell(*row, left + 1).is_some_and(|cell| cell.contents() == "▸");
        let row = (0..SIZE.1).find(is_marked)?;
        let name = screen.contents_between(row, left + 2, row, left + 22);
        name.split_whitespace().next().map(String::from)
    };
    let time = |turn: usize| {
        sleep(REPEAT);
        let (before, pressed) = (selected(&console.screen()), Instant::now());
        console.send(if turn % 10 == 9 { "\x1b[6~" } else { "j" });
        console.until("the selection to move", |screen| {
            selected(screen).is_some_and(|now| Some(now) != before)
        }) - pressed
    };
    (0..1_000).map(time).collect()
}

fn processor_time(pid: u32) -> Result<Duration> {
    let mut nanos = 0;
    for thread in std::fs::read_dir(format!("/proc/{pid}/task"))? {
        let figures = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        nanos += figures.split(' ').next().unwrap_or_default().parse::<u64>()?;
    }
    Ok(Duration::from_nanos(nanos))
}

fn report(what: &str, mut times: Vec<Duration>) {
    times.sort();
    let [median, p99, worst] =
        [50, 99, 100].map(|percent| times[(times.len() * percent).div_ceil(100) - 1]);
    println!("{what}: median {median:.1?}, p99 {p99:.1?}, worst {worst:.1?}, of {}", times.len());
}
