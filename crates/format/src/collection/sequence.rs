//! A list with access by index in logarithmic time: a B-tree that counts its items. Its nodes are
//! copied on write, so a clone costs nothing.

use std::sync::Arc;

/// A node with more items or children than this is split.
const FANOUT: usize = 48;

#[derive(Clone)]
pub(super) struct Sequence<T> {
    len: usize,
    root: Arc<Node<T>>,
}

#[derive(Clone)]
enum Node<T> {
    Leaf(Vec<T>),
    /// Each child, with a copy of its first item. None is empty.
    Branch(Vec<(T, Sequence<T>)>),
}

/// The child that has the item at `index`, or else the last, and the index within it.
fn descend<T>(children: &[(T, Sequence<T>)], mut index: usize) -> (usize, usize) {
    let mut place = 0;
    while place + 1 < children.len() && index >= children[place].1.len {
        index -= children[place].1.len;
        place += 1;
    }
    (place, index)
}

impl<T: Clone> Sequence<T> {
    pub(super) fn new(items: Vec<T>) -> Self {
        if items.len() <= FANOUT {
            return Self { len: items.len(), root: Node::Leaf(items).into() };
        }
        let mut all = Self::new(Vec::new());
        items.into_iter().for_each(|item| all.insert(all.len, item));
        all
    }

    fn above(children: Vec<(T, Self)>) -> Self {
        let len = children.iter().map(|(_, child)| child.len).sum();
        Self { len, root: Node::Branch(children).into() }
    }

    fn into_child(self) -> (T, Self) {
        (self.get(0).clone(), self)
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn get(&self, index: usize) -> &T {
        match &*self.root {
            Node::Leaf(items) => &items[index],
            Node::Branch(children) => {
                let (place, index) = descend(children, index);
                children[place].1.get(index)
            }
        }
    }

    /// How many items pass the test. They must all come before those that do not.
    pub(super) fn partition_point(&self, test: &impl Fn(&T) -> bool) -> usize {
        let children = match &*self.root {
            Node::Leaf(items) => return items.partition_point(test),
            Node::Branch(children) => children,
        };
        let passed = &children[..children.partition_point(|(first, _)| test(first))];
        passed.split_last().map_or(0, |((_, last), whole)| {
            whole.iter().map(|(_, child)| child.len).sum::<usize>() + last.partition_point(test)
        })
    }

    pub(super) fn insert(&mut self, index: usize, item: T) {
        if let Some(upper) = self.insert_below(index, item) {
            *self = Self::above(vec![self.clone().into_child(), upper.into_child()]);
        }
    }

    /// Returns the upper half, if the node had to be split.
    fn insert_below(&mut self, index: usize, item: T) -> Option<Self> {
        self.len += 1;
        let upper = match Arc::make_mut(&mut self.root) {
            Node::Leaf(items) => {
                items.insert(index, item);
                Self::new(split(items)?)
            }
            Node::Branch(children) => {
                let (place, index) = descend(children, index);
                let (first, child) = &mut children[place];
                if index == 0 {
                    first.clone_from(&item);
                }
                let upper = child.insert_below(index, item)?;
                children.insert(place + 1, upper.into_child());
                Self::above(split(children)?)
            }
        };
        self.len -= upper.len;
        Some(upper)
    }

    pub(super) fn replace(&mut self, index: usize, item: T) {
        match Arc::make_mut(&mut self.root) {
            Node::Leaf(items) => items[index] = item,
            Node::Branch(children) => {
                let (place, index) = descend(children, index);
                if index == 0 {
                    children[place].0.clone_from(&item);
                }
                children[place].1.replace(index, item);
            }
        }
    }

    pub(super) fn remove(&mut self, index: usize) {
        self.remove_below(index);
        while let Node::Branch(children) = &*self.root
            && children.len() <= 1
        {
            *self =
                children.first().map_or_else(|| Self::new(Vec::new()), |(_, only)| only.clone());
        }
    }

    fn remove_below(&mut self, index: usize) {
        self.len -= 1;
        let children = match Arc::make_mut(&mut self.root) {
            Node::Leaf(items) => return drop(items.remove(index)),
            Node::Branch(children) => children,
        };
        let (place, index) = descend(children, index);
        let (first, child) = &mut children[place];
        child.remove_below(index);
        if child.len == 0 {
            return drop(children.remove(place));
        }
        if index == 0 {
            first.clone_from(child.get(0));
        }
        let lower = place.saturating_sub(1);
        if let [(_, a), (_, b), ..] = &mut children[lower..]
            && a.width() + b.width() <= FANOUT / 2
        {
            a.append(b);
            children.remove(lower + 1);
        }
    }

    fn width(&self) -> usize {
        match &*self.root {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.len(),
        }
    }

    /// `next` is of the same height, as all siblings are.
    fn append(&mut self, next: &Self) {
        self.len += next.len;
        match (Arc::make_mut(&mut self.root), &*next.root) {
            (Node::Leaf(items), Node::Leaf(more)) => items.extend_from_slice(more),
            (Node::Branch(children), Node::Branch(more)) => children.extend_from_slice(more),
            _ => unreachable!("two siblings differ in height"),
        }
    }
}

fn split<T>(items: &mut Vec<T>) -> Option<Vec<T>> {
    let upper = (items.len() > FANOUT).then(|| items.split_off(FANOUT / 2))?;
    items.shrink_to_fit();
    Some(upper)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_behaves_as_a_sorted_vector_and_its_clones_keep_their_items() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ours, mut model, mut clones) = (Sequence::new(Vec::new()), Vec::new(), Vec::new());
        for step in 0..40_000 {
            let item = random.u32(..1_000_000) * 2;
            let place = ours.partition_point(&|&other| other < item);
            assert_eq!(place, model.partition_point(|&other| other < item));
            let shrinks = random.u8(..10) < if step < 15_000 { 2 } else { 8 };
            if !shrinks || model.is_empty() {
                ours.insert(place, item);
                model.insert(place, item);
            } else if random.u8(..9) == 0 && place < model.len() {
                ours.replace(place, item);
                model[place] = item;
            } else {
                let place = [0, place.min(model.len() - 1), model.len() - 1][step % 3];
                ours.remove(place);
                model.remove(place);
            }
            clones.extend((step % 2_000 == 0).then(|| (ours.clone(), model.clone())));
        }
        for (ours, model) in clones {
            assert_eq!(Vec::from_iter((0..ours.len()).map(|place| *ours.get(place))), model);
        }
    }
}
