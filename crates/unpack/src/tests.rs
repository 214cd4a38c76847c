//! Each file in `samples` was written by the library that it is named after, with its default
//! settings unless the name gives another. Those of Django and Flask were read back from Valkey.

use std::io::Write;

use serde_json::{Value, json};

use super::*;

macro_rules! sample {
    ($name:literal) => {
        include_bytes!(concat!("samples/", $name)) as &[u8]
    };
}

fn samples() -> Vec<(&'static [u8], &'static str, Value)> {
    let session =
        || json!({"user": "42", "cart": {"bolt": 3, "naïve": 0.5}, "seen": [true, null, -70_000]});
    let mut padded = session();
    padded["pad"] = "a".repeat(60).into();
    let objects = json!({
        "at": "2026-03-25T16:30:00.250000-05:00",
        "paris": "2026-03-25T09:00:00[Europe/Paris]",
        "day": "2026-03-25",
        "id": "f81d4fae-7dec-11d0-a765-00a0c91e6bf6",
        "cart": {"class": "__main__.Cart", "total": "12.50", "tags": ["new"]},
        "big": "-1180591620717411303424",
        "raw": "0xff00",
        "order": {"a": [1, 2]},
        "1": "one",
    });
    let cart = json!({"class": "Cart", "total": 12.5, "items": ["a", "b"]});
    let message = json!({"1": "Cart", "2": [{"3": 150, "4": "sku"}, {"3": -1}], "3": "a"});
    vec![
        (sample!("django-session"), "pickle", session()),
        (sample!("django-signed"), "signed, zlib, json", padded),
        (sample!("django-redis-zlib"), "zlib, pickle", objects),
        (sample!("django-redis-zstd"), "zstd, json", session()),
        (sample!("flask-session"), "msgpack", session()),
        (sample!("flask-caching"), "pickle", session()),
        (sample!("flask-signed"), "signed, json", json!({"user": "42"})),
        (sample!("rails-gzip"), "gzip, json", session()),
        (sample!("rails-msgpack"), "zlib, msgpack", session()),
        (sample!("cbor2"), "cbor", session()),
        (sample!("pickle-2"), "pickle", json!({"day": "2026-03-25", "tags": ["new"]})),
        (sample!("php"), "php", json!({"user": "42", "cart": cart, "7": null})),
        (sample!("php-session"), "php", json!({"user": "42", "n": 3, "seen": [true]})),
        (sample!("protobuf"), "protobuf", message),
    ]
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[track_caller]
fn assert_left_alone(value: &[u8], reason: &str) {
    let Unpacked { value: shown, problem, .. } = unpack_within(value, 1 << 20);
    assert_eq!((&*shown, problem.as_deref()), (value, Some(reason)));
}

#[test]
fn what_real_libraries_store_is_unpacked() {
    for (value, encoding, expected) in samples() {
        let unpacked = unpack(value);
        assert_eq!((unpacked.encoding().as_str(), &unpacked.problem), (encoding, &None));
        assert_eq!(serde_json::from_slice::<Value>(&unpacked.value).unwrap(), expected);
    }
}

#[test]
fn text_is_not_taken_for_anything_else() {
    let texts =
        ["", "42", "x^2", "a:1", "s:1;", "i:5; ok", "user|42", "eyJ", "漢字", "{broken", "\n2"];
    for text in texts {
        let unpacked = unpack(text.as_bytes());
        assert_eq!(
            (unpacked.encoding().as_str(), unpacked.was_packed()),
            ("text", false),
            "{text}"
        );
    }
    assert_eq!(unpack(b" [1]").encoding(), "json");
    assert_eq!(unpack(b"\xff\xd8\xff\xe0").encoding(), "bytes");
    assert_eq!(&*unpack(b"\x81\x61a").value, br#"["a"]"#);
}

#[test]
fn a_value_that_is_cut_short_stays_as_it_is_and_says_so() {
    for (value, name) in [
        (sample!("rails-gzip"), "gzip"),
        (sample!("django-redis-zlib"), "zlib"),
        (sample!("django-redis-zstd"), "zstd"),
        (sample!("django-session"), "pickle"),
        (sample!("flask-session"), "msgpack"),
        (sample!("cbor2"), "cbor"),
        (sample!("php"), "php"),
    ] {
        for missing in [1, 9] {
            let reason = format!("it looks like {name}, but is cut short");
            assert_left_alone(&value[..value.len() - missing], &reason);
        }
    }
}

#[test]
fn a_value_that_unpacks_without_end_stays_as_it_is_and_says_so() {
    let (large, deep) = ("unpacks to over 1 MiB", "is nested too deeply, or contains itself");
    let doubling = [&b"\x80\x04K\x01"[..], &b"2\x86".repeat(60), b"."].concat();
    for (value, name, why) in [
        (gzip(&vec![0; (1 << 20) + 1]), "gzip", large),
        ((0..5).fold(b"a".to_vec(), |inner, _| gzip(&inner)), "gzip, gzip, gzip, gzip, gzip", deep),
        (doubling, "pickle", large),
        (b"\x80\x04]\x94h\x00a.".to_vec(), "pickle", deep),
        (vec![0x91; 100_000], "msgpack", deep),
        (b"\xa1\x61a".repeat(100_000), "cbor", deep),
        (b"a:1:{i:0;".repeat(100_000), "php", deep),
    ] {
        assert_left_alone(&value, &format!("it looks like {name}, but {why}"));
    }
}

#[test]
fn a_pickle_that_would_run_a_program_only_names_it() {
    let unpacked = unpack(b"\x80\x02cos\nsystem\nX\x04\x00\x00\x00halt\x85R.");
    assert_eq!(&*unpacked.value, br#"{"class":"os.system","arguments":["halt"]}"#);
}

#[test]
fn marshal_is_named() {
    let reason = "it looks like Ruby's Marshal, but that is not unpacked";
    assert_left_alone(sample!("rails-marshal"), reason);
}

#[test]
fn fuzz_packed_values() {
    const LIMIT: usize = 64 << 10;
    let mut values: Vec<_> = samples().into_iter().map(|(value, ..)| value.to_vec()).collect();
    let objects = compression::Compression::Zlib.decompress(sample!("django-redis-zlib"), LIMIT);
    values.extend(objects);
    asof_fuzz::fuzz(&values, 20_000, |input| {
        let unpacked = unpack_within(input, LIMIT);
        assert_eq!(unpacked.value == input, !unpacked.was_packed());
        assert!(unpacked.value.len() <= input.len().max(2 * LIMIT));
        unpacked.was_packed()
    });
}
