//! Fuzzes the parsers that a script can call. The matcher is compared with Lua's own.

use std::time::Duration;

use asof_fuzz::{fuzz, join, split};
use mlua::{Function, Lua, MultiValue, Table};

use super::meter::{Limits, Meter};
use super::{cjson, cmsgpack, patterns, structs};

fn metered() -> Lua {
    let lua = Lua::new();
    Meter::start(
        &lua,
        &Limits { time: Duration::from_secs(86_400), bytes: 64 << 20, killed: None },
    )
    .unwrap();
    lua
}

#[test]
fn fuzz_script_patterns() {
    let samples = [
        join(["^(%a+):(%d*)[^%s,-]-()$", "user:17abc"]),
        join(["%f[%w](.)%1?%b()[]a-c]+", "x aa(b(c))]b"]),
    ];
    let lua = metered();
    let ours = lua.create_function(patterns::find).unwrap();
    let theirs: Function = lua.load("string.find").eval().unwrap();
    fuzz(&samples, 5_000, |input| {
        let [pattern, subject] = split(input)[..] else { return false };
        // Lua's patterns end at a zero byte, and it takes one with no special character as plain text.
        let is_special = |byte| b"^$*+?.([%-".contains(byte);
        if pattern.contains(&0) || !pattern.iter().any(is_special) || input.len() > 60 {
            return false;
        }
        let arguments = [subject, pattern].map(|text| lua.create_string(text).unwrap());
        let [ours, theirs] = [&ours, &theirs].map(|find| {
            find.call::<MultiValue>((&arguments[0], &arguments[1])).ok().map(MultiValue::into_vec)
        });
        // Lua's takes a reference to a position as no match, and ours as an error.
        assert!(
            ours == theirs || ours.is_none() && pattern.windows(2).any(|it| it == b"()"),
            "{ours:?} {theirs:?}"
        );
        ours.is_some()
    });
}

#[test]
fn fuzz_script_libraries() {
    let samples = [
        join([&b">!4i3Bc0sxdf"[..], b"\0\0\x07\x02hiyo\0\0\0\0abcdefghijklmnop"]),
        join([
            &b"j"[..],
            br#"{"a long enough name": [1, 2.5e3, null, "some text, long enough"], "b": {}}"#,
        ]),
        join([&b"m"[..], b"\x82\xa1a\x93\x01\xcb\x40\x04\0\0\0\0\0\0\xc3\xa1b\xd0\x80"]),
    ];
    let lua = metered();
    let [json, msgpack, layouts] =
        [cjson::library, cmsgpack::library, structs::library].map(|it| it(&lua).unwrap());
    let call = |library: &Table, name: &str, arguments| {
        library.get::<Function>(name)?.call::<MultiValue>(arguments)
    };
    fuzz(&samples, 5_000, |input| {
        let [format, data] = split(input)[..] else { return false };
        let [format, data] =
            [format, data].map(|text| mlua::Value::String(lua.create_string(text).unwrap()));
        let only = MultiValue::from_vec(vec![data.clone()]);
        let decoded = call(&json, "decode", only.clone());
        if let Ok(encoded) = decoded.clone().and_then(|value| call(&json, "encode", value)) {
            assert!(call(&json, "decode", encoded).is_ok());
        }
        let values = call(&msgpack, "unpack", only);
        if let Ok(packed) = values.clone().and_then(|values| call(&msgpack, "pack", values)) {
            assert!(call(&msgpack, "unpack_one", packed).is_ok());
        }
        let unpacked = call(&layouts, "unpack", MultiValue::from_vec(vec![format, data]));
        lua.gc_collect().unwrap();
        decoded.is_ok() || values.is_ok() || unpacked.is_ok()
    });
}
