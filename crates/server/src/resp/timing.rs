//! The units in which commands accept and report expiry times.

use std::time::Duration;

use asof_core::rows::integer;
use asof_core::{Expiry, WallTime};

use super::arguments::Call;
use super::reply::{Failure, NOT_AN_INTEGER};

/// A time's unit, and whether it counts from 1970 or from now.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Timing {
    unit_ms: i64,
    absolute: bool,
}

impl Timing {
    pub(super) const EX: Self = Self { unit_ms: 1000, absolute: false };
    pub(super) const PX: Self = Self { unit_ms: 1, absolute: false };
    pub(super) const EXAT: Self = Self { unit_ms: 1000, absolute: true };
    pub(super) const PXAT: Self = Self { unit_ms: 1, absolute: true };

    pub(super) fn named(option: &str) -> Option<Self> {
        match option {
            "EX" => Some(Self::EX),
            "PX" => Some(Self::PX),
            "EXAT" => Some(Self::EXAT),
            "PXAT" => Some(Self::PXAT),
            _ => None,
        }
    }

    /// Converts an expiry time for a reply, rounded to the nearest unit.
    pub(super) fn to_number(self, at: WallTime, now: WallTime) -> i64 {
        let ms = if self.absolute { at.0 } else { at.0.saturating_sub(now.0) };
        ms.max(0).saturating_add(self.unit_ms / 2) / self.unit_ms
    }

    /// Parses the expiry of a value that is being written. The number must be positive.
    pub(super) fn positive(self, word: &[u8], call: &Call) -> Result<Expiry, Failure> {
        self.read(word, 1, call)
    }

    pub(super) fn read(self, word: &[u8], least: i64, call: &Call) -> Result<Expiry, Failure> {
        let number = integer(word).ok_or(NOT_AN_INTEGER)?;
        let invalid = || Failure::new(format!("invalid expire time in '{}' command", call.name));
        let ms =
            number.checked_mul(self.unit_ms).filter(|_| number >= least).ok_or_else(invalid)?;
        if self.absolute {
            return Ok(Expiry::At(WallTime(ms)));
        }
        let at = WallTime((call.now)().0.checked_add(ms).ok_or_else(invalid)?);
        // A relative expiry stays relative. The shard's leader resolves it with its own clock,
        // which is also the clock that expires the key.
        Ok(u64::try_from(ms).map_or(Expiry::At(at), |ms| Expiry::After(Duration::from_millis(ms))))
    }
}
