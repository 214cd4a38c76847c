//! Runs the tasks of all simulated processes on one thread, in an order that the seed decides.
//!
//! Tokio supplies only the timers, on its paused clock: time moves when no task can run. The task to
//! poll next is drawn from those that are ready, so every order in which threads could have run them
//! is possible.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, Sleep, sleep_until};

use super::chance::{Odds, millis, some_delay};

/// A run that polls this often at one instant is in a busy loop.
const MAX_POLLS_AT_ONE_INSTANT: u64 = 500_000;

thread_local! {
    static EXECUTOR: RefCell<Option<Executor>> = const { RefCell::new(None) };
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Work {
    Task,
    /// It would have a thread of its own, and waits for the disk.
    Blocking,
}

/// One life of a node, from its start to its death.
pub(super) struct Process {
    pub(super) id: u64,
    pub(super) name: String,
    is_dead: AtomicBool,
    frozen_until: Mutex<Instant>,
}

impl Process {
    pub(super) fn new(name: String) -> Arc<Self> {
        let (id, frozen_until) = (with(Executor::next_id), Instant::now().into());
        Arc::new(Self { id, name, is_dead: false.into(), frozen_until })
    }

    /// None of its tasks is polled again. If one of them calls this, it runs on to its next `await`.
    pub(super) fn kill(&self) {
        self.is_dead.store(true, Relaxed);
        with(|executor| executor.has_dead_tasks = true);
    }

    pub(super) fn is_dead(&self) -> bool {
        self.is_dead.load(Relaxed)
    }

    pub(super) fn freeze(&self, span: Duration) {
        let mut until = self.frozen_until.lock();
        *until = (*until).max(Instant::now() + span);
    }

    pub(super) fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + 'static) {
        add(Some(self.clone()), Work::Task, task);
    }

    /// Runs `work` in this process, and cancels it if the caller goes away. `None` if the process dies.
    pub(super) fn run<T: 'static, F: Future<Output = T> + 'static>(
        self: &Arc<Self>,
        work: F,
    ) -> impl Future<Output = Option<T>> + use<T, F> {
        let (done, result) = oneshot::channel();
        self.spawn(report(work, done));
        result.map(Result::ok)
    }
}

/// How the tasks of nodes are held up.
#[derive(Clone, Copy, Default)]
pub(super) struct Stalls {
    /// That a task which is ready is not run for a while.
    pub(super) odds: Odds,
    /// The most milliseconds that a step of blocking work takes.
    pub(super) disk: u64,
}

struct Task {
    future: Pin<Box<dyn Future<Output = ()>>>,
    /// `None` for the simulation's own tasks, which never stall or die.
    process: Option<Arc<Process>>,
    work: Work,
    waker: Waker,
    stall: Option<Pin<Box<Sleep>>>,
}

#[derive(Default)]
struct Ready {
    /// Sorted, so that the order in which tasks were woken makes no difference.
    ids: Vec<u64>,
    runtime: Option<Waker>,
}

struct TaskWaker(u64, Arc<Mutex<Ready>>);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        let mut ready = self.1.lock();
        if let Err(place) = ready.ids.binary_search(&self.0) {
            ready.ids.insert(place, self.0);
        }
        if let Some(runtime) = ready.runtime.take() {
            runtime.wake();
        }
    }
}

#[derive(Default)]
struct Executor {
    tasks: BTreeMap<u64, Task>,
    ready: Arc<Mutex<Ready>>,
    ids: u64,
    current: Option<Arc<Process>>,
    has_dead_tasks: bool,
    stalls: Stalls,
    /// A hash of which task was polled when.
    schedule: u64,
}

impl Executor {
    fn next_id(&mut self) -> u64 {
        self.ids += 1;
        self.ids
    }

    fn take_ready(&mut self) -> Option<(u64, Task)> {
        let ids = &mut self.ready.lock().ids;
        while !ids.is_empty() {
            if let Some(task) = self.tasks.remove_entry(&ids.remove(fastrand::usize(..ids.len()))) {
                return Some(task);
            }
        }
        None
    }
}

fn with<T>(act: impl FnOnce(&mut Executor) -> T) -> T {
    EXECUTOR.with_borrow_mut(|executor| act(executor.as_mut().expect("a run is under way")))
}

fn add(process: Option<Arc<Process>>, work: Work, future: impl Future<Output = ()> + 'static) {
    with(|executor| {
        let id = executor.next_id();
        let waker = Waker::from(Arc::new(TaskWaker(id, executor.ready.clone())));
        waker.wake_by_ref();
        executor.has_dead_tasks |= process.as_ref().is_some_and(|process| process.is_dead());
        let task = Task { future: Box::pin(future), process, work, waker, stall: None };
        executor.tasks.insert(id, task);
    });
}

/// Starts a task of the simulation itself.
pub(super) fn spawn(task: impl Future<Output = ()> + 'static) {
    add(None, Work::Task, task);
}

/// The process whose task is being polled.
pub(super) fn current() -> Option<Arc<Process>> {
    EXECUTOR.with_borrow(|executor| executor.as_ref()?.current.clone())
}

pub(super) fn set_stalls(stalls: Stalls) {
    with(|executor| executor.stalls = stalls);
}

pub(crate) fn is_simulated() -> bool {
    EXECUTOR.with_borrow(Option::is_some)
}

/// Takes a task that a node starts. Outside a simulation, gives it back.
#[expect(clippy::disallowed_methods, reason = "only a task of tokio's has a `JoinHandle`")]
pub(crate) fn intercept<T: Send + 'static, F: Future<Output = T> + 'static>(
    work: Work,
    task: F,
) -> Result<JoinHandle<T>, F> {
    if !is_simulated() {
        return Err(task);
    }
    let (done, result) = oneshot::channel();
    add(current(), work, report(Box::pin(task), done));
    Ok(tokio::spawn(async {
        match result.await {
            Ok(output) => output,
            Err(_killed) => std::future::pending().await,
        }
    }))
}

async fn report<T>(work: impl Future<Output = T>, mut done: oneshot::Sender<T>) {
    tokio::select! {
        biased;
        () = done.closed() => {}
        output = work => drop(done.send(output)),
    }
}

impl Task {
    fn poll(&mut self, stalls: Stalls, now: Instant) -> Poll<()> {
        let context = &mut Context::from_waker(&self.waker);
        if let Some(process) = &self.process {
            let mut until = *process.frozen_until.lock();
            match &self.stall {
                Some(stall) => until = until.max(stall.deadline()),
                None if stalls.odds.hit() => until = until.max(now + some_delay()),
                None if self.work == Work::Blocking => {
                    until = until.max(now + millis(0..=stalls.disk));
                }
                None => {}
            }
            self.stall = (until > now).then(|| Box::pin(sleep_until(until)));
            if self.stall.as_mut().is_some_and(|stall| stall.poll_unpin(context).is_pending()) {
                return Poll::Pending;
            }
        }
        self.future.poll_unpin(context)
    }
}

/// Dropping a task may start another, so none is dropped while the executor is borrowed.
fn drop_tasks(is_over: impl Fn(&Task) -> bool) {
    while let Some((_, task)) =
        with(|executor| executor.tasks.extract_if(.., |_, task| is_over(task)).next())
    {
        with(|executor| executor.current.clone_from(&task.process));
        drop(task);
    }
    with(|executor| executor.has_dead_tasks = false);
}

/// Polls a few of the tasks that are ready, and then gives tokio a turn.
fn poll_some(context: &Context, origin: Instant) -> u64 {
    let (now, turn) = (Instant::now(), fastrand::u64(1..=64));
    for polls in 0..turn {
        if with(|executor| executor.has_dead_tasks) {
            drop_tasks(|task| task.process.as_ref().is_some_and(|process| process.is_dead()));
        }
        let Some((id, mut task)) = with(Executor::take_ready) else {
            with(|executor| executor.ready.lock().runtime = Some(context.waker().clone()));
            return polls;
        };
        let stalls = with(|executor| {
            let step = id ^ ((now - origin).as_millis() as u64) << 32;
            executor.schedule = (executor.schedule ^ step).wrapping_mul(0x100_0000_01b3);
            executor.current.clone_from(&task.process);
            executor.stalls
        });
        if task.poll(stalls, now).is_pending() {
            with(|executor| executor.tasks.insert(id, task));
        }
    }
    context.waker().wake_by_ref();
    turn
}

/// Runs until `main` ends, and gives a hash of the whole schedule.
pub(super) fn run<F: Future<Output = ()> + 'static>(seed: u64, main: impl FnOnce() -> F) -> u64 {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().expect("a runtime");
    let _inside = runtime.enter();
    fastrand::seed(seed);
    EXECUTOR.set(Some(Executor::default()));

    let (main, running) = (main(), Rc::new(()));
    let held = running.clone();
    spawn(main.map(move |()| drop(held)));
    let origin = Instant::now();
    let mut busy = (origin, 0);
    let drive = std::future::poll_fn(|context| {
        busy = (Instant::now(), if busy.0 == Instant::now() { busy.1 } else { 0 });
        busy.1 += poll_some(context, origin);
        assert!(busy.1 < MAX_POLLS_AT_ONE_INSTANT, "liveness: a task is in a busy loop");
        if Rc::strong_count(&running) == 1 { Poll::Ready(()) } else { Poll::Pending }
    });
    let drive = tokio::task::coop::unconstrained(drive);
    let ended = catch_unwind(AssertUnwindSafe(|| runtime.block_on(drive)));

    drop_tasks(|_| true);
    let schedule = EXECUTOR.take().map_or(0, |executor| executor.schedule);
    ended.map_or_else(|panic| resume_unwind(panic), |()| schedule)
}
