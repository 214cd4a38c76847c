//! Sixteen-bit versions, which lie on a circle (RFC 1982 serial numbers).
//!
//! Counting forward from 65,530, it takes 9 steps to reach 3. That is less than half the circle,
//! so 3 is *newer* than 65,530, although it is the smaller number.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The low 16 bits of a version.
///
/// "Newer" is not transitive on a circle (take 0, 20,000 and 40,000), so this type has no order:
///
/// ```compile_fail
/// # use asof_types::SmallVersion;
/// let _ = SmallVersion(3) > SmallVersion(65530);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SmallVersion(pub u16);

/// How one small version stands to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    /// The same point.
    Equal,
    /// Less than half the circle ahead.
    Newer,
    /// Exactly opposite, so neither can be called newer.
    Ambiguous,
    /// Less than half the circle behind.
    Older,
}

impl SmallVersion {
    /// Half the circle: the distance at which two versions are ambiguous.
    pub const HALF: u16 = 1 << 15;

    /// The steps forward from `other` to `self`: (self - other) mod 65,536.
    pub fn distance_from(self, other: Self) -> u16 {
        self.0.wrapping_sub(other.0)
    }

    /// How `self` stands to `other`.
    ///
    /// ```
    /// # use asof_types::{Relation, SmallVersion};
    /// assert_eq!(SmallVersion(3).relation_to(SmallVersion(65530)), Relation::Newer);
    /// ```
    pub fn relation_to(self, other: Self) -> Relation {
        match self.distance_from(other) {
            0 => Relation::Equal,
            1..Self::HALF => Relation::Newer,
            Self::HALF => Relation::Ambiguous,
            _ => Relation::Older,
        }
    }
}

impl fmt::Display for SmallVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Relation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Equal => "equal",
            Self::Newer => "newer",
            Self::Ambiguous => "ambiguous",
            Self::Older => "older",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn relation(a: u16, b: u16) -> Relation {
        SmallVersion(a).relation_to(SmallVersion(b))
    }

    #[test]
    fn newer_holds_across_the_wrap_and_reverses_to_older() {
        let pairs = [
            (1, 0),
            (256, 255),
            (65535, 65534),
            (0, 65535),
            (0, 65280),
            (255, 65535),
            (255, 65280),
        ];
        for (a, b) in pairs.into_iter().chain([(32767, 0)]) {
            assert_eq!((relation(a, b), relation(b, a)), (Relation::Newer, Relation::Older));
        }
    }

    #[test]
    fn the_same_point_is_equal_and_the_opposite_one_ambiguous() {
        assert_eq!(relation(1, 1), Relation::Equal);
        assert_eq!(relation(32768, 0), Relation::Ambiguous);
        assert_eq!(relation(0, 32768), Relation::Ambiguous);
    }
}
