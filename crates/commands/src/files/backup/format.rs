//! The bytes of a backup, version 1.
//!
//! The file is `MAGIC`, a version and then frames. Each frame is a length, a [`Frame`] in postcard,
//! and a checksum of the whole file up to that point. So a changed, missing or reordered frame is
//! detected where it occurs, and a truncated file lacks its [`Frame::End`].
//!
//! These types define the format. They deliberately duplicate the public types, so that those can
//! change without changing the format.

use std::io::Read;
use std::time::Duration;

use asof_client::{
    CacheSettings, CollectionType, Eviction, Keep, Layout, Position, Record, WallTime,
    check_cache_name, limits,
};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::plan::{State, Value};

const MAGIC: &[u8] = crate::files::read::BACKUP_MAGIC;
const VERSION: u32 = 1;
const CHECKSUM_BYTES: usize = 16;
/// A frame of rows is ended once it has this many bytes, or rows.
pub(super) const FULL_BYTES: usize = 1 << 20;
pub(super) const FULL_ROWS: usize = 10_000;
const FRAME_BYTES: usize = 2 * FULL_BYTES + limits::COLLECTION_BYTES;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Frame {
    Start {
        epoch: u64,
        closed_at_ms: i64,
    },
    /// Starts a cache. The rows up to the next `Cache` frame belong to it. Caches are sorted by
    /// name.
    Cache(Cache),
    /// Rows in the order of key and business time.
    Rows(Vec<Row>),
    End {
        rows: u64,
    },
    /// `Rows` of which some are collections. Each has 0 for a string, or 1 to 4 for the JSON of a hash, a
    /// set, a sorted set or a list.
    TypedRows(Vec<(Row, u8)>),
}

impl Frame {
    pub(super) fn of(records: Vec<Record>) -> Self {
        let code = |record: &Record| record.collection_type().map_or(0, |kind| kind as u8 + 1);
        if records.iter().all(|record| code(record) == 0) {
            return Self::Rows(records.into_iter().map(Row::from).collect());
        }
        Self::TypedRows(
            records
                .into_iter()
                .map(|record| (code(&record), record))
                .map(|(code, it)| (it.into(), code))
                .collect(),
        )
    }

    /// Its rows with the codes of their types, if it is a frame of rows.
    pub(super) fn rows(&self) -> Option<Vec<(&Row, u8)>> {
        match self {
            Self::Rows(rows) => Some(rows.iter().map(|row| (row, 0)).collect()),
            Self::TypedRows(rows) => Some(rows.iter().map(|(row, code)| (row, *code)).collect()),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Cache {
    pub(super) name: String,
    split: bool,
    bitemporal: bool,
    /// `None` is forever.
    history_ms: Option<u64>,
    lru: bool,
    race_window_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Row {
    key: Bytes,
    /// `None` where a bitemporal key has no value from this business time on.
    value: Option<Bytes>,
    expires_at_ms: Option<i64>,
    valid_from_ms: Option<i64>,
}

impl Cache {
    pub(super) fn new(name: String, settings: CacheSettings) -> Self {
        let millis = |span: Duration| u64::try_from(span.as_millis()).unwrap_or(u64::MAX);
        Self {
            name,
            split: settings.layout == Layout::Split,
            bitemporal: settings.bitemporal,
            history_ms: match settings.history {
                Keep::For(span) => Some(millis(span)),
                Keep::Forever => None,
            },
            lru: settings.eviction == Eviction::Lru,
            race_window_ms: millis(settings.race_window),
        }
    }

    pub(super) fn settings(&self) -> CacheSettings {
        CacheSettings {
            layout: if self.split { Layout::Split } else { Layout::Marker },
            bitemporal: self.bitemporal,
            history: self
                .history_ms
                .map_or(Keep::Forever, |ms| Keep::For(Duration::from_millis(ms))),
            eviction: if self.lru { Eviction::Lru } else { Eviction::None },
            race_window: Duration::from_millis(self.race_window_ms),
        }
    }
}

impl From<Record> for Row {
    fn from(record: Record) -> Self {
        let Record { key, value, expires_at, valid_from, .. } = record;
        Self {
            key,
            value,
            expires_at_ms: expires_at.map(|t| t.0),
            valid_from_ms: valid_from.map(|t| t.0),
        }
    }
}

impl Row {
    pub(super) fn position(&self) -> Position {
        Position { key: self.key.clone(), valid_from: self.valid_from_ms.map(WallTime) }
    }

    pub(super) fn state(&self, code: u8) -> State {
        let kind = code
            .checked_sub(1)
            .and_then(|place| CollectionType::ALL.get(usize::from(place)).copied());
        let value = |bytes| State::Value(Value::new(kind, bytes), self.expires_at_ms.map(WallTime));
        self.value.clone().map_or(State::Ended, value)
    }

    fn fits(&self, code: u8, cache: &Cache) -> bool {
        let longest = if code == 0 { limits::VALUE_BYTES } else { limits::COLLECTION_BYTES };
        self.key.len() <= limits::KEY_BYTES
            && self.value.as_ref().map_or(cache.bitemporal, |value| value.len() <= longest)
            && self.valid_from_ms.is_some() == cache.bitemporal
            && !(cache.bitemporal && self.expires_at_ms.is_some())
    }
}

#[derive(Default)]
pub(super) struct Encoder(blake3::Hasher);

impl Encoder {
    /// Encodes the next frame, preceded by the file's header if it is the first.
    pub(super) fn encode(&mut self, frame: &Frame) -> Result<Vec<u8>, postcard::Error> {
        let mut bytes =
            if self.0.count() == 0 { [MAGIC, &VERSION.to_le_bytes()].concat() } else { Vec::new() };
        let body = postcard::to_stdvec(frame)?;
        bytes.extend((body.len() as u32).to_le_bytes());
        bytes.extend(body);
        let checksum = self.0.update(&bytes).finalize();
        bytes.extend(&checksum.as_bytes()[..CHECKSUM_BYTES]);
        Ok(bytes)
    }
}

/// Reads frames, and rejects any that is damaged or out of order.
pub(super) struct Decoder<R> {
    reader: R,
    hasher: blake3::Hasher,
    offset: usize,
    started: bool,
    cache: Option<Cache>,
    last: Option<Position>,
    rows: u64,
}

impl<R: Read> Decoder<R> {
    /// Error messages are written to follow the file's name, as in "is not an asof backup".
    pub(super) fn new(reader: R) -> Result<Self, String> {
        let hasher = blake3::Hasher::new();
        let mut decoder =
            Self { reader, hasher, offset: 0, started: false, cache: None, last: None, rows: 0 };
        if !decoder.hashed(MAGIC.len()).is_ok_and(|magic| magic == MAGIC) {
            return Err("is not an asof backup".into());
        }
        match decoder.number()? {
            VERSION => Ok(decoder),
            version => Err(format!(
                "is damaged or from a later asof: its format is {version}, not {VERSION}"
            )),
        }
    }

    /// The next frame, or `None` once the end has been checked.
    pub(super) fn next(&mut self) -> Result<Option<Frame>, String> {
        let start = self.offset;
        let damaged = |why: &str| format!("is damaged at byte {start}: {why}");
        let length = self.number()? as usize;
        if length > FRAME_BYTES {
            return Err(damaged("the length is impossible"));
        }
        let body = self.hashed(length)?;
        if self.take(CHECKSUM_BYTES)? != self.hasher.finalize().as_bytes()[..CHECKSUM_BYTES] {
            return Err(damaged("the checksum does not match"));
        }
        // Check the row count before decoding, since a row takes far more space in memory than in
        // the file.
        let too_many = matches!(postcard::from_bytes::<(u32, u64)>(&body), Ok((2 | 4, rows)) if rows > FULL_ROWS as u64);
        let frame = (!too_many).then(|| postcard::take_from_bytes::<Frame>(&body).ok()).flatten();
        let Some((frame, [])) = frame else { return Err(damaged("the frame cannot be read")) };
        if !self.admits(&frame) {
            return Err(damaged("the frame is out of place"));
        }
        match frame {
            Frame::End { .. } if self.take(1).is_ok() => Err(damaged("more follows its end")),
            Frame::End { .. } => Ok(None),
            frame => Ok(Some(frame)),
        }
    }

    fn admits(&mut self, frame: &Frame) -> bool {
        let started = std::mem::replace(&mut self.started, true);
        match frame {
            Frame::Start { .. } => !started,
            Frame::Cache(cache) => {
                self.last = None;
                let follows =
                    self.cache.replace(cache.clone()).is_none_or(|last| last.name < cache.name);
                started && follows && check_cache_name(&cache.name).is_ok()
            }
            Frame::Rows(_) | Frame::TypedRows(_) => {
                frame.rows().into_iter().flatten().all(|(row, code)| {
                    self.rows += 1;
                    let follows = self.last.replace(row.position()) < self.last;
                    follows
                        && usize::from(code) <= CollectionType::ALL.len()
                        && self.cache.as_ref().is_some_and(|cache| row.fits(code, cache))
                })
            }
            Frame::End { rows } => started && *rows == self.rows,
        }
    }

    fn number(&mut self) -> Result<u32, String> {
        Ok(self.hashed(4)?.iter().rev().fold(0, |number, &byte| number << 8 | u32::from(byte)))
    }

    fn hashed(&mut self, length: usize) -> Result<Vec<u8>, String> {
        self.take(length).inspect(|bytes| _ = self.hasher.update(bytes))
    }

    /// Reads `length` bytes. The buffer grows only as data arrives, so a corrupt length cannot
    /// cause a large allocation.
    fn take(&mut self, length: usize) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        let read = self.reader.by_ref().take(length as u64).read_to_end(&mut bytes);
        self.offset += read.map_err(|error| format!("cannot be read: {error}"))?;
        if bytes.len() < length {
            return Err(format!("is damaged: it is cut short after {} bytes", self.offset));
        }
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(key: &'static str) -> Row {
        Row {
            key: key.into(),
            value: Some("v".into()),
            expires_at_ms: Some(9),
            valid_from_ms: None,
        }
    }

    fn frames(rows: Vec<Row>) -> Vec<Frame> {
        let end = Frame::End { rows: rows.len() as u64 };
        let cache = Frame::Cache(Cache::new("c".into(), CacheSettings::default()));
        vec![Frame::Start { epoch: 7, closed_at_ms: 8 }, cache, Frame::Rows(rows), end]
    }

    fn encode(frames: &[Frame]) -> Vec<u8> {
        let mut encoder = Encoder::default();
        frames.iter().flat_map(|frame| encoder.encode(frame).unwrap()).collect()
    }

    fn decode(bytes: &[u8]) -> Result<Vec<Frame>, String> {
        let mut decoder = Decoder::new(bytes)?;
        std::iter::from_fn(|| decoder.next().transpose()).collect()
    }

    #[test]
    fn every_changed_bit_and_every_cut_is_caught() {
        let frames = frames(vec![row("a"), row("b")]);
        let whole = encode(&frames);
        assert_eq!(decode(&whole).unwrap(), frames[..3]);
        for bit in 0..whole.len() * 8 {
            let mut damaged = whole.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(decode(&damaged).is_err(), "bit {bit}");
        }
        assert!((0..whole.len()).all(|length| decode(&whole[..length]).is_err()));
        assert!(decode(&[&whole[..], b"x"].concat()).is_err());
    }

    #[test]
    fn sound_checksums_do_not_excuse_unsound_rows() {
        let timed = Row { valid_from_ms: Some(1), ..row("a") };
        let tombstone = Row { value: None, ..row("a") };
        let crowd =
            (0..=FULL_ROWS).map(|n| Row { key: format!("{n:05}").into(), ..row("") }).collect();
        for rows in [
            vec![row("b"), row("a")],
            vec![row("a"), row("a")],
            vec![timed],
            vec![tombstone],
            crowd,
        ] {
            assert!(decode(&encode(&frames(rows))).is_err());
        }
    }

    #[test]
    fn fuzz_backups() {
        let settings = CacheSettings { bitemporal: true, ..CacheSettings::default() };
        let ended = Row { value: None, expires_at_ms: None, valid_from_ms: Some(1), ..row("a") };
        let mut timed = frames(vec![ended]);
        timed[1] = Frame::Cache(Cache::new("d".into(), settings));
        let samples = [frames(vec![row("a"), row("b")]), timed].map(|frames| {
            asof_fuzz::join(frames.iter().map(|frame| postcard::to_stdvec(frame).unwrap()))
        });
        asof_fuzz::fuzz(&samples, 3_000, |input| {
            let start = [MAGIC, &VERSION.to_le_bytes()].concat();
            assert!(decode(&[&start, input].concat()).is_err(), "a checksum was guessed");
            // Random bytes never pass the checksum, so give each piece a valid one.
            let (mut file, mut hashed) = (start.clone(), start);
            for body in asof_fuzz::split(input) {
                let frame = [&(body.len() as u32).to_le_bytes(), body].concat();
                hashed.extend(&frame);
                file.extend(
                    frame.iter().chain(&blake3::hash(&hashed).as_bytes()[..CHECKSUM_BYTES]),
                );
            }
            let Ok(read) = decode(&file) else { return false };
            let mut rows = 0;
            for frame in &read {
                match frame {
                    Frame::Cache(c) => assert_eq!(&Cache::new(c.name.clone(), c.settings()), c),
                    other => rows += other.rows().map_or(0, |some| some.len() as u64),
                }
            }
            let again = encode(&[&read[..], &[Frame::End { rows }]].concat());
            assert_eq!(decode(&again), Ok(read));
            true
        });
    }
}
