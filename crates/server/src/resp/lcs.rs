//! `LCS`: the longest common subsequence of two strings.

use super::arguments::Arguments;
use super::attempt::Attempt;
use super::reply::{Answer, Failure, Reply, SYNTAX};

/// The limit on the product of the two lengths.
const CELLS: usize = 16 << 20;

/// The places in `a` and `b` of its bytes, last first.
async fn common(a: &[u8], b: &[u8]) -> Vec<(usize, usize)> {
    let width = b.len() + 1;
    let mut lengths = vec![0_u16; (a.len() + 1) * width];
    for (i, ours) in a.iter().enumerate() {
        for (j, theirs) in b.iter().enumerate() {
            let (above, here) = (i * width + j + 1, (i + 1) * width + j + 1);
            lengths[here] = if ours == theirs {
                lengths[above - 1] + 1
            } else {
                lengths[above].max(lengths[here - 1])
            };
        }
        tokio::task::coop::consume_budget().await;
    }
    let (mut i, mut j, mut places) = (a.len(), b.len(), Vec::new());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            (i, j) = (i - 1, j - 1);
            places.push((i, j));
        } else if lengths[(i - 1) * width + j] > lengths[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    places
}

pub(super) async fn lcs(attempt: &mut Attempt, mut arguments: Arguments<'_>) -> Answer {
    let no_string = |_| Failure::fixed("ERR The specified keys must contain string values");
    let a = attempt.string(&arguments.bytes()?).await.map_err(no_string)?.unwrap_or_default();
    let b = attempt.string(&arguments.bytes()?).await.map_err(no_string)?.unwrap_or_default();
    let ([mut counts, mut locates, mut with_lengths], mut least) = ([false; 3], 0);
    while let Some(option) = arguments.keyword() {
        match option.as_str() {
            "LEN" => counts = true,
            "IDX" => locates = true,
            "WITHMATCHLEN" => with_lengths = true,
            "MINMATCHLEN" => least = arguments.integer()?.max(0) as usize,
            _ => return Err(SYNTAX),
        }
    }
    if counts && locates {
        return Err(Failure::new("If you want both the length and indexes, please just use IDX."));
    }
    if (a.len() + 1) * (b.len() + 1) > CELLS {
        return Err(Failure::new(
            "the product of the two lengths is over 16 million, which is the limit",
        ));
    }
    let places = common(&a, &b).await;
    let runs = places.chunk_by(|later, earlier| *later == (earlier.0 + 1, earlier.1 + 1));
    let matches = runs.filter(|run| run.len() >= least).map(|run| {
        let ends = |last: usize| {
            Reply::Array(vec![Reply::count(last + 1 - run.len()), Reply::count(last)])
        };
        let length = with_lengths.then(|| Reply::count(run.len()));
        Reply::Array([ends(run[0].0), ends(run[0].1)].into_iter().chain(length).collect())
    });
    Ok(match (counts, locates) {
        (true, _) => Reply::count(places.len()),
        (_, true) => Reply::Map(vec![
            ("matches", Reply::Array(matches.collect())),
            ("len", Reply::count(places.len())),
        ]),
        _ => Reply::Bulk(places.iter().rev().map(|&(i, _)| a[i]).collect()),
    })
}
