//! Mutations without guidance, the same in every run.

use fastrand::Rng;

pub(crate) fn run(
    samples: &[&[u8]],
    words: &[&[u8]],
    rounds: u32,
    target: &mut dyn FnMut(&[u8]) -> bool,
) {
    let (mut random, mut taken) = (Rng::with_seed(1), 0);
    for _ in 0..rounds {
        let mut input = Witness(samples[random.usize(..samples.len())].to_vec());
        (0..random.u8(1..4)).for_each(|_| mutate(&mut input.0, samples, words, &mut random));
        taken += u32::from(target(&input.0));
    }
    assert!(taken > rounds / 100, "only {taken} of {rounds} were taken, so little was tried");
}

fn mutate(input: &mut Vec<u8>, samples: &[&[u8]], words: &[&[u8]], random: &mut Rng) {
    let stretch = |of: &[u8], random: &mut Rng| {
        let start = random.usize(..=of.len());
        start..of.len().min(start + random.usize(..16))
    };
    let place = stretch(input, random);
    let one = place.start..place.end.min(place.start + 1);
    let sample = samples[random.usize(..samples.len())];
    let (place, with) = match random.u8(..10) {
        0 => (place, Vec::new()),
        1 => (place.start..input.len(), Vec::new()),
        2 => (place, sample[stretch(sample, random)].to_vec()),
        3 | 4 => (one, words[random.usize(..words.len())].to_vec()),
        5 | 6 => (one, vec![random.u8(..)]),
        7 => (one, vec![random.u8(b' '..=b'@')]),
        // The tags and lengths of postcard are small numbers.
        _ => (one, vec![random.u8(..6)]),
    };
    input.splice(place, with);
}

/// An input, which is shown if the target fails on it.
struct Witness(Vec<u8>);

impl Drop for Witness {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the input was b\"{}\"", self.0.escape_ascii());
        }
    }
}
