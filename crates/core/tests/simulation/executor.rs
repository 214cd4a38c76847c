//! Runs tasks one at a time on simulated milliseconds, in an order that depends on nothing else.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

/// Whether a process still runs. Its tasks end with it, wherever they are.
pub(crate) type Life = Rc<Cell<bool>>;

struct Task {
    life: Option<Life>,
    future: Pin<Box<dyn Future<Output = ()>>>,
}

impl Task {
    fn is_alive(&self) -> bool {
        self.life.as_deref().is_none_or(Cell::get)
    }
}

#[derive(Default)]
pub(crate) struct Executor {
    now: Cell<u64>,
    stamps: Cell<u64>,
    current: Cell<usize>,
    /// When to poll which task.
    timers: RefCell<BinaryHeap<Reverse<(u64, u64, usize)>>>,
    tasks: RefCell<Vec<Option<Task>>>,
}

impl Executor {
    pub(crate) fn now(&self) -> u64 {
        self.now.get()
    }

    /// A number that is higher than all before it, to order what happens within a millisecond.
    pub(crate) fn stamp(&self) -> u64 {
        self.stamps.replace(self.stamps.get() + 1)
    }

    pub(crate) fn spawn(&self, life: Option<Life>, future: impl Future<Output = ()> + 'static) {
        let mut tasks = self.tasks.borrow_mut();
        self.wake(tasks.len(), self.now());
        tasks.push(Some(Task { life, future: Box::pin(future) }));
    }

    /// Ends a process. Its tasks are dropped before any time passes.
    pub(crate) fn kill(&self, life: &Life) {
        life.set(false);
        for (id, task) in self.tasks.borrow().iter().enumerate() {
            if task.as_ref().is_some_and(|task| !task.is_alive()) {
                self.wake(id, self.now());
            }
        }
    }

    /// Runs until `main` ends, and drops the other tasks.
    pub(crate) fn run(&self, main: impl Future<Output = ()> + 'static) {
        self.spawn(None, main);
        let main = self.tasks.borrow().len() - 1;
        while self.tasks.borrow()[main].is_some() {
            let Reverse((at, _, id)) = self.timers.borrow_mut().pop().unwrap();
            self.now.set(at);
            self.current.set(id);
            let task = self.tasks.borrow_mut()[id].take();
            if let Some(mut task) = task.filter(Task::is_alive)
                && task.future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending()
            {
                self.tasks.borrow_mut()[id] = Some(task);
            }
        }
        self.tasks.take();
    }

    pub(crate) async fn sleep(&self, span: u64) {
        let end = self.now() + span;
        if span > 0 {
            self.wake(self.current.get(), end);
        }
        poll_fn(|_| if self.now() >= end { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// Waits up to `span` for a condition, and says whether it came to hold.
    pub(crate) async fn until(&self, span: u64, holds: impl Fn() -> bool) -> bool {
        let start = self.now();
        while !holds() {
            if self.now() >= start + span {
                return false;
            }
            self.sleep((2 + (self.now() - start) / 4).min(25)).await;
        }
        true
    }

    fn wake(&self, task: usize, at: u64) {
        self.timers.borrow_mut().push(Reverse((at, self.stamp(), task)));
    }
}

/// A queue that one task waits on.
pub(crate) struct Mailbox<T> {
    letters: RefCell<VecDeque<T>>,
    reader: Cell<Option<usize>>,
}

impl<T> Mailbox<T> {
    pub(crate) fn new() -> Rc<Self> {
        Rc::new(Self { letters: RefCell::default(), reader: Cell::new(None) })
    }

    pub(crate) fn send(&self, time: &Executor, letter: T) {
        self.letters.borrow_mut().push_back(letter);
        if let Some(reader) = self.reader.take() {
            time.wake(reader, time.now());
        }
    }

    /// The next letter, if one comes within `span`.
    pub(crate) async fn receive(&self, time: &Executor, span: u64) -> Option<T> {
        let end = time.now() + span;
        time.wake(time.current.get(), end);
        poll_fn(|_| match self.letters.borrow_mut().pop_front() {
            None if time.now() < end => {
                self.reader.set(Some(time.current.get()));
                Poll::Pending
            }
            letter => Poll::Ready(letter),
        })
        .await
    }
}
