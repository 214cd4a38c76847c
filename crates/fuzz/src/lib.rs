//! Drives the fuzz targets: the tests whose names start with `fuzz_`, each beside its decoder.
//!
//! A target is a function of bytes that checks what must hold of any input, and says whether the
//! decoder took this one. `cargo test` gives it seeded mutations of its samples, `crates/fuzz/run`
//! hands it to libFuzzer, and `ASOF_INPUT=FILE cargo test NAME` tries one input again.

#[cfg(fuzzing)]
mod guided;
mod seeded;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use asof_format::{Decode, Encode, FormatVersion};

/// Inputs are a few kilobytes, so whatever takes more than this has believed a length in one.
const MEMORY: u64 = 32 << 20;
/// Parts one piece of an input from the next.
const JOINT: &[u8] = b"\xfe\xfd";
/// Values at the edges of what fits, as text and as postcard.
const EXTREMES: [&[u8]; 9] = [
    b"-1",
    b"65536",
    b"9223372036854775807",
    b"-9223372036854775808",
    b"18446744073709551616",
    b"1e999",
    b"\xff\xff\xff\xff\x0f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    "\u{202e}漢".as_bytes(),
];

/// Tries `target` on `rounds` inputs that grow out of `samples`, all of which it must take.
pub fn fuzz(samples: &[impl AsRef<[u8]>], rounds: u32, mut target: impl FnMut(&[u8]) -> bool) {
    let mut bounded = |input: &[u8]| {
        let mut taken = false;
        let peak = allocation_counter::measure(|| taken = target(input)).bytes_max;
        assert!(peak <= MEMORY, "{} bytes of input took {peak} bytes of memory", input.len());
        taken
    };
    if let Some(file) = std::env::var_os("ASOF_INPUT") {
        bounded(&fs::read(file).expect("ASOF_INPUT names a file"));
        return;
    }
    let samples: Vec<&[u8]> = samples.iter().map(AsRef::as_ref).collect();
    for sample in &samples {
        assert!(bounded(sample), "a sample is refused: {}", sample.escape_ascii());
    }
    let words = samples.iter().flat_map(|sample| sample.split(|byte| !byte.is_ascii_alphabetic()));
    let words = words.filter(|word| (2..32).contains(&word.len())).chain(EXTREMES).chain([JOINT]);
    let words = Vec::from_iter(words.collect::<BTreeSet<_>>());
    #[cfg(fuzzing)]
    guided::run(&samples, &words, &mut bounded);
    seeded::run(&samples, &words, rounds, &mut bounded);
}

/// Makes one input of several pieces, for a target that frames or checksums each by itself.
pub fn join(pieces: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    pieces.into_iter().map(|piece| piece.as_ref().to_vec()).collect::<Vec<_>>().join(JOINT)
}

/// The pieces of an input. There is at least one.
pub fn split(mut input: &[u8]) -> Vec<&[u8]> {
    let mut pieces = Vec::new();
    while let Some(at) = input.windows(JOINT.len()).position(|window| window == JOINT) {
        pieces.push(&input[..at]);
        input = &input[at + JOINT.len()..];
    }
    pieces.push(input);
    pieces
}

/// Puts an input in a file. It makes a new one, since ext4 syncs a file that is written over.
pub fn store(path: &Path, input: &[u8]) {
    _ = fs::remove_file(path);
    fs::write(path, input).expect("the file can be written");
}

/// A value in the newest format.
pub fn encode(value: &impl Encode) -> Vec<u8> {
    asof_format::encode(value, FormatVersion::NEWEST).expect("the value can be written")
}

/// Reads the newest format, and checks that what is read stays the same when it is written and read
/// again.
pub fn decode<T: Encode + for<'a> Decode<'a>>(input: &[u8]) -> Option<T> {
    let read = |bytes: &[u8]| asof_format::decode::<T>(bytes, FormatVersion::NEWEST);
    let value = read(input).ok()?;
    let written = encode(&value);
    assert_eq!(encode(&read(&written).expect("what was written can be read")), written);
    Some(value)
}
