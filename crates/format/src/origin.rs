//! The encoding of an origin. Many versions share one, so it is written in full only once.
//!
//! An origin starts with a number. Zero means that it follows in full. Any other number `n` refers
//! to the `n`th origin that the same encoder has written in full.

use std::sync::Arc;

use asof_types::{By, Cause, Changeset, ChangesetKind, Origin, limits};

use crate::codec::{Decode, Decoder, Encode, Encoder, FormatError, layout};

/// How many of the last origins an encoder compares a new one with.
const RECENT: usize = 32;

impl Encode for Arc<Origin> {
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
        if let Some(back) = to.origins.iter().rev().take(RECENT).position(|known| known == self) {
            return (to.origins.len() - back).encode(to);
        }
        to.origins.push(self.clone());
        let Origin { author, client, changeset } = &**self;
        ((0_usize, author), (client, changeset)).encode(to)
    }
}

impl Decode<'_> for Arc<Origin> {
    fn decode(from: &mut Decoder) -> Result<Self, FormatError> {
        if let Some(index) = usize::decode(from)?.checked_sub(1) {
            let known = from.origins.get(index).cloned();
            return known.ok_or(FormatError::Invalid("it refers to an unknown origin"));
        }
        let (author, (client, changeset)) = Decode::decode(from)?;
        let origin = Self::new(Origin { author, client, changeset });
        if origin.size() > 2 * limits::NAME_BYTES + limits::SUBJECT_BYTES + limits::MESSAGE_BYTES {
            return Err(FormatError::Invalid("an origin is too long"));
        }
        from.origins.push(origin.clone());
        Ok(origin)
    }
}

layout!(struct Changeset { id, kind, subject, message, time });
layout!(enum ChangesetKind {
    0 Write, 1 Batch, 2 Edit, 3 Import, 4 Revert, 5 Restore, 6 Flush, 7 Delete, 8 Load, 9 Purge,
});
layout!(enum Cause { 0 Deleted, 1 Expired, 2 Evicted });
layout!(enum By { 0 Name(name), 1 Author(name), 2 Changeset(id) });

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{FormatVersion, decode, encode};

    fn origin(number: usize) -> Arc<Origin> {
        Arc::new(Origin { author: format!("author {number}"), ..Origin::default() })
    }

    #[test]
    fn a_repeated_origin_takes_one_byte_and_every_origin_reads_back() {
        let bytes = |origins: &Vec<_>| encode(origins, FormatVersion::V2).unwrap();
        let (once, thrice) = (vec![origin(1), origin(2)], [1, 2, 1, 1].map(origin).to_vec());
        assert_eq!(bytes(&thrice).len(), bytes(&once).len() + 2);

        let many: Vec<_> = (0..200).map(|n| origin(n * n % (RECENT + 21))).collect();
        assert_eq!(decode(&bytes(&many), FormatVersion::V2), Ok(many));
        assert!(decode::<Arc<Origin>>(&[1], FormatVersion::V2).is_err());
    }
}
