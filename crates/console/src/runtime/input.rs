//! Where the loop's events come from: the keyboard, signals and panics.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crossterm::event;
use tokio::signal::unix::{SignalKind, signal};

use super::{Event, terminal};

/// Reasons to stop. They are flags as well as events, so that a full queue cannot lose them.
#[derive(Default)]
pub(super) struct Stop {
    pub signalled: AtomicBool,
    pub panicked: AtomicBool,
    /// While another program has the terminal, Ctrl-C is meant for that.
    pub lent: AtomicBool,
}

impl Stop {
    pub(super) fn is_due(&self) -> bool {
        self.signalled.load(Ordering::Relaxed) || self.panicked.load(Ordering::Relaxed)
    }
}

/// Ends the console on SIGHUP, SIGTERM and SIGINT.
pub(super) fn watch_signals(stop: Arc<Stop>, events: SyncSender<Event>) -> io::Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = hangup.recv() => break,
                _ = terminate.recv() => break,
                _ = interrupt.recv() => if !stop.lent.load(Ordering::Relaxed) { break },
            }
        }
        stop.signalled.store(true, Ordering::Relaxed);
        let _ = events.try_send(Event::Wake);
    });
    Ok(())
}

/// Ends the console on a panic in any thread, and restores the terminal before the panic is told.
pub(super) fn watch_panics(stop: Arc<Stop>) {
    let tell = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        stop.panicked.store(true, Ordering::Relaxed);
        terminal::restore();
        tell(panic);
    }));
}

/// Reads the keyboard on a thread of its own.
///
/// Crossterm never returns from reading a terminal that has hung up. So nothing waits for this
/// thread: the loop notices the hang-up by itself, and the process ends.
pub(super) struct Keyboard {
    turn: Arc<Mutex<()>>,
}

impl Keyboard {
    pub(super) fn start(stop: Arc<Stop>, events: SyncSender<Event>) -> io::Result<Self> {
        let keyboard = Self { turn: Arc::default() };
        let turn = Arc::downgrade(&keyboard.turn);
        let pause = Duration::from_millis(100);
        std::thread::Builder::new().name("keyboard".into()).spawn(move || {
            while let Some(turn) = turn.upgrade() {
                if stop.lent.load(Ordering::Relaxed) {
                    std::thread::sleep(pause / 10);
                    continue;
                }
                let reading = turn.lock();
                let read = event::poll(pause).and_then(|ready| ready.then(event::read).transpose());
                drop(reading);
                match read.map(|read| read.map(|event| events.send(Event::Terminal(event)))) {
                    Ok(None | Some(Ok(()))) => {}
                    Ok(Some(Err(_))) => return,
                    Err(_) => return stop.signalled.store(true, Ordering::Relaxed),
                }
            }
        })?;
        Ok(keyboard)
    }

    /// Waits until the thread has stopped reading, which it does once the terminal is lent.
    pub(super) fn hold(&self) -> MutexGuard<'_, ()> {
        self.turn.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
