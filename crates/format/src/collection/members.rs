//! The members of one collection, indexed by rank and by name.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use asof_types::collection_json::{self, Pair};
use asof_types::member_op::Cut;
use asof_types::{CollectionType, Score};
use bytes::Bytes;

use super::sequence::Sequence;
use crate::codec::{Decode, Decoder, Encode, Encoder, FormatError, FormatVersion, Raw};

/// Names a member for as long as it stays. In a list, the ids are in the order of the elements.
pub type MemberId = i64;

#[derive(Debug, PartialEq, Eq)]
pub struct Member {
    pub id: MemberId,
    /// The value of its row: the length of its name, its name, and its value.
    row: Bytes,
    name: Range<u32>,
}

impl Member {
    pub fn new(id: MemberId, name: &[u8], value: &[u8]) -> Arc<Self> {
        let mut row = Encoder::new(FormatVersion::NEWEST);
        row.bytes.reserve_exact(name.len() + value.len() + 1);
        // Encoding bytes cannot fail.
        _ = Raw(name).encode(&mut row);
        let end = row.bytes.len() as u32;
        row.bytes.extend_from_slice(value);
        Self { id, row: row.bytes.into(), name: end - name.len() as u32..end }.into()
    }

    /// `None` if the row is malformed.
    pub fn from_row(id: MemberId, row: Bytes) -> Option<Arc<Self>> {
        let mut decoder = Decoder::new(FormatVersion::NEWEST, &row);
        let length = Raw::decode(&mut decoder).ok()?.0.len() as u32;
        let end = (row.len() - decoder.rest.len()) as u32;
        Some(Self { id, row, name: end - length..end }.into())
    }

    pub fn row(&self) -> &[u8] {
        &self.row
    }

    pub fn name(&self) -> &[u8] {
        &self.row[self.name.start as usize..self.name.end as usize]
    }

    pub fn value(&self) -> &[u8] {
        &self.row[self.name.end as usize..]
    }

    /// The bytes of its name and its value.
    pub fn size(&self) -> u64 {
        (self.row.len() - self.name.start as usize) as u64
    }

    pub fn pair(&self) -> Pair {
        (self.row.slice_ref(self.name()), self.row.slice_ref(self.value()))
    }

    /// Its value as the score of a sorted set.
    pub fn score(&self) -> Score {
        Score::parse(self.value()).unwrap_or(Score(0))
    }
}

/// What happens to the member with one id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub id: MemberId,
    pub before: Option<Arc<Member>>,
    pub after: Option<Arc<Member>>,
}

impl Change {
    /// Whether its sides differ in more than their ids.
    pub fn alters_a_row(&self) -> bool {
        self.before.as_ref().map(|it| it.row()) != self.after.as_ref().map(|it| it.row())
    }
}

/// A member in an index, behind a number that settles most comparisons.
type Slot = (u64, Arc<Member>);

/// A clone costs nothing, and does not see later changes.
#[derive(Clone)]
pub struct Collection {
    pub kind: CollectionType,
    /// By id or, in a sorted set, by score and name.
    by_rank: Sequence<Slot>,
    /// By the checksum of the name, which is also the cursor of a scan. It is empty in a list.
    by_name: Sequence<Slot>,
    bytes: u64,
}

fn checksum(name: &[u8]) -> u64 {
    crc32fast::hash(name).into()
}

fn rank_key(kind: CollectionType, member: &Member) -> u64 {
    match kind {
        CollectionType::SortedSet => member.score().0,
        _ => member.id.cast_unsigned() ^ 1 << 63,
    }
}

/// Where a member is in an index, or would be.
fn place(index: &Sequence<Slot>, key: u64, member: &Member) -> usize {
    let precedes = |other: &Member| (other.name(), other.id) < (member.name(), member.id);
    index.partition_point(&|(other_key, other)| {
        *other_key < key || *other_key == key && precedes(other)
    })
}

fn sorted(mut slots: Vec<Slot>) -> Sequence<Slot> {
    let rest = |a: &Member, b: &Member| (a.name(), a.id).cmp(&(b.name(), b.id));
    slots.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| rest(&a.1, &b.1)));
    Sequence::new(slots)
}

/// Takes one member out of an index and puts another in, in one step if they have the same place.
fn update(index: &mut Sequence<Slot>, change: &Change, key: impl Fn(&Member) -> u64) {
    let after = change.after.as_ref().map(|after| (key(after), after.clone()));
    if let Some(before) = &change.before {
        let (old_key, len) = (key(before), index.len());
        let at = place(index, old_key, before);
        if at < len && index.get(at).1.id == before.id {
            match after {
                Some(slot) if slot.0 == old_key && slot.1.name() == before.name() => {
                    return index.replace(at, slot);
                }
                _ => index.remove(at),
            }
        }
    }
    if let Some(slot) = after {
        index.insert(place(index, slot.0, &slot.1), slot);
    }
}

impl Collection {
    pub fn new(kind: CollectionType, members: Vec<Arc<Member>>) -> Self {
        let named = members.iter().filter(|_| kind != CollectionType::List);
        Self {
            kind,
            bytes: members.iter().map(|member| member.size()).sum(),
            by_name: sorted(named.map(|it| (checksum(it.name()), it.clone())).collect()),
            by_rank: sorted(members.into_iter().map(|it| (rank_key(kind, &it), it)).collect()),
        }
    }

    pub fn len(&self) -> usize {
        self.by_rank.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes of all names and values.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The member of this rank, which must be below the length.
    pub fn at(&self, rank: usize) -> &Arc<Member> {
        &self.by_rank.get(rank).1
    }

    pub fn iter(
        &self,
    ) -> impl DoubleEndedIterator<Item = &Arc<Member>> + ExactSizeIterator + Clone {
        (0..self.len()).map(|rank| self.at(rank))
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<Member>> {
        let wanted = checksum(name);
        let precedes = |(key, other): &Slot| *key < wanted || *key == wanted && other.name() < name;
        let at =
            Some(self.by_name.partition_point(&precedes)).filter(|&at| at < self.by_name.len());
        Some(&self.by_name.get(at?).1).filter(|found| found.name() == name)
    }

    /// The element of a list that has this id.
    pub fn element(&self, id: MemberId) -> Option<&Arc<Member>> {
        let rank = self.by_rank.partition_point(&|(_, other)| other.id < id);
        (rank < self.len()).then(|| self.at(rank)).filter(|found| found.id == id)
    }

    pub fn rank_of(&self, member: &Member) -> usize {
        place(&self.by_rank, rank_key(self.kind, member), member)
    }

    /// How many members of a sorted set lie before a cut.
    pub fn rank_at(&self, cut: &Cut) -> usize {
        let precedes =
            |order: std::cmp::Ordering, is_after| order.is_lt() || order.is_eq() && is_after;
        self.by_rank.partition_point(&|(key, member)| match cut {
            Cut::Start => false,
            Cut::End => true,
            Cut::Score { score, is_after } => precedes(key.cmp(&score.0), *is_after),
            Cut::Name { name, is_after } => precedes(member.name().cmp(name), *is_after),
        })
    }

    /// At least `count` members from a cursor on, and the next cursor, which is 0 at the end. A whole
    /// scan has each member once that stays throughout.
    pub fn scan(&self, cursor: u64, count: usize) -> (Vec<&Arc<Member>>, u64) {
        let start = self.by_name.partition_point(&|(key, _)| *key < cursor);
        let (mut page, mut last) = (Vec::new(), None);
        for (key, member) in (start..self.by_name.len()).map(|at| self.by_name.get(at)) {
            if page.len() >= count.max(1) && last != Some(key) {
                return (page, *key);
            }
            page.push(member);
            last = Some(key);
        }
        (page, 0)
    }

    pub fn apply(&mut self, change: &Change) {
        let size = |side: &Option<Arc<Member>>| side.as_ref().map_or(0, |member| member.size());
        self.bytes = (self.bytes + size(&change.after)).saturating_sub(size(&change.before));
        update(&mut self.by_rank, change, |member| rank_key(self.kind, member));
        if self.kind != CollectionType::List {
            update(&mut self.by_name, change, |member| checksum(member.name()));
        }
    }

    /// Its JSON, or if that is over `limit` bytes, at least so much of it.
    pub fn json(&self, limit: usize) -> Vec<u8> {
        collection_json::render(self.kind, self.iter().map(|it| (it.name(), it.value())), limit)
    }
}

impl PartialEq for Collection {
    fn eq(&self, other: &Self) -> bool {
        self.kind == other.kind && self.iter().eq(other.iter())
    }
}

impl Eq for Collection {}

impl fmt::Debug for Collection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

impl Encode for Collection {
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
        (self.kind, self.len()).encode(to)?;
        self.iter().try_for_each(|member| (member.id, Raw(member.row())).encode(to))
    }
}

impl Decode<'_> for Collection {
    fn decode(from: &mut Decoder) -> Result<Self, FormatError> {
        let (kind, rows) = <(CollectionType, Vec<(MemberId, Bytes)>)>::decode(from)?;
        let members = rows.into_iter().map(|(id, row)| Member::from_row(id, row));
        let members = members.collect::<Option<_>>();
        Ok(Self::new(kind, members.ok_or(FormatError::Invalid("a member is malformed"))?))
    }
}
