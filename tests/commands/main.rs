//! The command line, tried from outside on the built binary.
#![allow(clippy::unwrap_used, reason = "a failure in a helper is a failed test")]

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/traces.rs"]
mod traces;
#[path = "../common/wire.rs"]
mod wire;

mod ambiguous;
mod authors;
mod backup;
mod checks;
mod contexts;
mod credentials;
mod erase;
mod export;
mod formats;
mod history;
mod import;
mod inspection;
mod keys;
mod manual;
mod monitoring;
mod node;
mod package;
mod panics;
mod query;
#[cfg(target_os = "linux")]
mod s3;
mod saved_snapshots;
mod stages;
mod terminal;
mod undo;

use serde_json::Value;

/// Some fields of an object, in a list.
fn pick(object: &Value, fields: &str) -> Value {
    fields.split(' ').map(|field| object[field].clone()).collect()
}

/// One field of each object, in a list.
fn column(objects: &[Value], field: &str) -> Value {
    objects.iter().map(|object| object[field].clone()).collect()
}

impl common::Node {
    /// The keys and values that `query` finds with these flags.
    fn rows(&self, flags: &str) -> Vec<Value> {
        let records = self.objects(&format!("query {flags}"));
        records.iter().map(|record| pick(record, "key key_base64 value value_base64")).collect()
    }

    /// Waits until an epoch of a cache can no longer be read.
    fn wait_until_aged_out(&self, cache: &str, epoch: u64) {
        common::wait_until("the epoch is below the horizon", || {
            self.run(&format!("query --count --cache {cache} --at {epoch}")).code == 4
        });
    }

    /// Writes rows of 10 kB each.
    fn fill(&self, cache: &str, rows: usize) {
        let ops = (0..rows).map(|n| asof_client::Op::put(format!("k{n:05}"), "x".repeat(10_000)));
        let batch = asof_client::Batch { ops: ops.collect(), ..Default::default() };
        let runtime = tokio::runtime::Runtime::new().unwrap();
        runtime.block_on(async { self.client().batch(cache, batch).await }).unwrap();
    }
}
