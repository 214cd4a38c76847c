//! Tests the request parser without a socket: against the `redis-protocol` crate, and on garbage.

use std::time::Duration;

use asof_core::Error;
use fastrand::Rng;
use redis_protocol::resp2::encode::extend_encode;
use redis_protocol::resp2::types::BytesFrame;

use super::IDLE_BUFFER_BYTES;
use super::input::{Input, Request};
use super::reply::Failure;
use crate::budget::{Account, Budget};

/// A command's arguments, or the error that refused it.
type Seen = Result<Vec<Vec<u8>>, String>;

/// Decodes `bytes`, delivered in pieces whose sizes come from `piece`.
fn decode(mut input: Input, mut bytes: &[u8], mut piece: impl FnMut() -> usize) -> Vec<Seen> {
    let mut seen = Vec::new();
    while !bytes.is_empty() {
        if let Some(space) = input.space() {
            let size = piece().min(space.capacity() - space.len()).min(bytes.len());
            space.extend_from_slice(bytes.split_off(..size).unwrap());
        }
        while let Some(request) = input.next(false) {
            match request {
                Request::Command(words) => seen.push(Ok(words.map(Vec::from).collect())),
                Request::Refused(failure) => seen.push(Err(failure.line().into())),
                Request::Broken(failure) => {
                    seen.push(Err(format!("{failure:?}")));
                    return seen;
                }
            }
        }
    }
    seen
}

fn input() -> Input {
    Input::new(Account::new(Budget::new(0, Duration::MAX)).hold())
}

pub(super) fn encode(commands: &[Vec<Vec<u8>>]) -> Vec<u8> {
    let mut bytes = bytes::BytesMut::new();
    for words in commands {
        let words = words.iter().map(|word| BytesFrame::BulkString(word.clone().into()));
        extend_encode(&mut bytes, &BytesFrame::Array(words.collect()), false).unwrap();
    }
    bytes.into()
}

fn commands(rng: &mut Rng, longest: usize) -> Vec<Vec<Vec<u8>>> {
    let word = |rng: &mut Rng| {
        let length = if rng.u8(..20) == 0 { rng.usize(..longest) } else { rng.usize(..12) };
        (0..length).map(|_| *rng.choice(b"\r\n$*01\xff").unwrap()).collect()
    };
    (0..rng.u8(1..20)).map(|_| (0..rng.u8(1..6)).map(|_| word(rng)).collect()).collect()
}

#[test]
fn commands_come_out_whole_however_they_are_cut() {
    for seed in 0..100 {
        let mut rng = Rng::with_seed(seed);
        let commands = commands(&mut rng, 3 * IDLE_BUFFER_BYTES);
        let most = rng.choice([3, 100, IDLE_BUFFER_BYTES]).unwrap();
        let seen = decode(input(), &encode(&commands), || rng.usize(1..most));
        assert!(seen.into_iter().eq(commands.into_iter().map(Ok)), "seed {seed}");
    }
}

#[test]
fn fuzz_redis_framing() {
    let mut samples = [1, 2].map(|seed| encode(&commands(&mut Rng::with_seed(seed), 30))).to_vec();
    samples.push(b"SET k \"a\\x41\\n\" 'it\\'s'\r\n*0\r\nPING\n".into());
    samples.push(b"PING\n*2\r\n$3\r\nGET\r\n$9000\r\nPOST / HTTP/1.1\r\n".into());
    asof_fuzz::fuzz(&samples, 1_000, |bytes| {
        let (whole, mut rng) = (decode(input(), bytes, || usize::MAX), Rng::with_seed(1));
        assert_eq!(decode(input(), bytes, || rng.usize(1..4)), whole);
        let commands: Vec<_> = whole.into_iter().flatten().collect();
        let again = decode(input(), &encode(&commands), || usize::MAX);
        assert!(again.iter().flatten().eq(&commands));
        !commands.is_empty()
    });
}

#[test]
fn a_command_without_room_is_refused_and_the_next_is_read() {
    let budget = Budget::new(0, Duration::MAX);
    let mut others = Account::new(budget.clone()).hold();
    others.set(1 << 30);
    let commands = [vec![b"ECHO".into(), vec![0; 1 << 20]], vec![b"PING".into()]];
    let seen = decode(Input::new(Account::new(budget).hold()), &encode(&commands), || usize::MAX);
    assert!(
        matches!(&seen[..], [Err(why), Ok(ping)] if why.starts_with("TRYAGAIN") && *ping == commands[1])
    );
}

#[test]
fn a_client_can_tell_a_lost_write_from_a_refused_one() {
    let line = |error: Error| Failure::from(error).line().to_owned();
    assert_eq!(line(Error::Unavailable("no\r\nquorum".into())), "TRYAGAIN no  quorum");
    assert!(line(Error::Unknown("silence".into())).starts_with("UNKNOWN the outcome is unknown"));
}

#[test]
fn the_manual_lists_the_commands_of_the_table() {
    let rows = super::table::GROUPS.iter().map(|(heading, commands)| {
        let names = commands.iter().map(|command| format!("`{}`", command.name.to_uppercase()));
        format!("| {heading} | {} |\n", Vec::from_iter(names).join(", "))
    });
    let table = format!("|---|---|\n{}\n", String::from_iter(rows));
    assert!(
        include_str!("../../../../docs/redis.md").contains(&table),
        "the table should be:\n{table}"
    );
}
