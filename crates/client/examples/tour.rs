//! Writes a key twice, loses a race for it, and reads it as it was.
//!
//! Start a node with `asof node --in-memory`, then run
//! `cargo run -p asof-client --example tour -- 127.0.0.1:7420`.

use asof_client::{Client, DEFAULT_CACHE, Error, Get, History, Moment, Op, Options};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tour(std::env::args().skip(1).collect()).await
}

pub(crate) async fn tour(endpoints: Vec<String>) -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::new(Options::new(endpoints))?;

    let first = client.write(DEFAULT_CACHE, Op::put("price", "10")).await?;
    let first = first.record.ok_or("a put returns its record")?;
    let before = client.resolve(Moment::Now).await?.epoch;

    // Of two writers who saw the same version, exactly one wins.
    for price in ["12", "13"] {
        match client.write(DEFAULT_CACHE, Op::put("price", price).when(first.unchanged())).await {
            Ok(_) => println!("{price} was written"),
            Err(refusal @ Error::Refused { .. }) => println!("{price} was not: {refusal}"),
            Err(error) => return Err(error.into()),
        }
    }

    let then = Get { key: "price".into(), at: Some(Moment::Epoch(before)), ..Get::default() };
    if let Some(record) = client.get(DEFAULT_CACHE, then).await? {
        println!("at epoch {before}: {}", asof_client::json::record(&record));
    }
    let history = History { key: "price".into(), ..History::default() };
    for record in client.history(DEFAULT_CACHE, history).await?.records {
        println!("version {} arrived in epoch {}", record.version, record.arrived_at);
    }
    Ok(())
}
