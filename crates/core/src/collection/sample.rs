//! Draws ranks at random from a seed. Every replica must draw the same ones, in every release, so the
//! generator (SplitMix64) is spelled out here.

use std::collections::BTreeMap;

struct Draws(u64);

impl Draws {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        ((mixed ^ mixed >> 31) % bound as u64) as usize
    }
}

/// Ranks below `length` that may repeat, without end unless `length` is 0.
pub(super) fn repeating(seed: u64, length: usize) -> impl Iterator<Item = usize> {
    let mut draws = Draws(seed);
    std::iter::from_fn(move || (length > 0).then(|| draws.below(length)))
}

/// Every rank below `length`, shuffled as they are drawn.
pub(super) fn distinct(seed: u64, length: usize) -> impl Iterator<Item = usize> {
    let (mut draws, mut moved) = (Draws(seed), BTreeMap::new());
    (0..length).map(move |place| {
        let (drawn, own) = (place + draws.below(length - place), moved.remove(&place));
        let own = own.unwrap_or(place);
        if drawn == place { own } else { moved.insert(drawn, own).unwrap_or(drawn) }
    })
}
