//! The demo's sessions, packed as web frameworks pack them, and its ever-growing reports.

use std::io::Write;

use asof_client::Op;
use flate2::Compression;
use flate2::write::GzEncoder;
use rmpv::Value as MessagePack;
use serde_json::json;

pub(super) const COUNT: usize = 24;
const SHOPPERS: [&str; 6] = ["ada", "bo", "cyd", "dev", "eli", "fay"];

/// A shopper's session after some visits, in MessagePack or in gzipped JSON.
pub(super) fn session(number: usize, visits: u32) -> Op {
    let (user, page) =
        (SHOPPERS[number % SHOPPERS.len()], ["/", "/bolts", "/cart"][visits as usize % 3]);
    let mut value = Vec::new();
    // Neither can fail on a vector.
    if number.is_multiple_of(2) {
        let fields = [("user", user.into()), ("page", page.into()), ("visits", visits.into())];
        let fields = fields.map(|(name, value)| (name.into(), value));
        _ = rmpv::encode::write_value(&mut value, &MessagePack::Map(fields.into()));
    } else {
        let row =
            json!({"user": user, "page": page, "visits": visits, "cart": ["bolt-s04", "nut-s04"]});
        _ = write!(GzEncoder::new(&mut value, Compression::fast()), "{row}");
    }
    Op::put(format!("session:{number:02}"), value)
}

/// A report that nothing ever deletes.
pub(super) fn report(number: usize) -> Op {
    let kind = if number.is_multiple_of(8) { "weekly" } else { "daily" };
    let lines = (1..400).map(|line| format!("order {number}-{line},shipped\n"));
    Op::put(format!("report:{kind}:{number:05}"), String::from_iter(lines))
}
