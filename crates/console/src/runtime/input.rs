//! Feeds the event loop from the keyboard, and stops it on a signal or a panic.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crossterm::event;
use tokio::signal::unix::{SignalKind, signal};

use super::terminal;
use crate::model::Message;

pub(super) enum Event {
    Terminal(event::Event),
    Message(Message),
    /// Only wakes the loop, so that it checks the stop flags.
    Wake,
}

/// Reasons to stop the loop. They are flags and not events, so that a full queue cannot lose them.
#[derive(Default)]
pub(super) struct StopFlags {
    pub signalled: AtomicBool,
    pub panicked: AtomicBool,
    /// Set while the user's editor has the terminal. Ctrl-C is then meant for the editor.
    pub editor_running: AtomicBool,
}

impl StopFlags {
    pub(super) fn is_due(&self) -> bool {
        self.signalled.load(Ordering::Relaxed) || self.panicked.load(Ordering::Relaxed)
    }
}

/// Ends the console on SIGHUP, SIGTERM and SIGINT.
pub(super) fn watch_signals(stop: Arc<StopFlags>, events: SyncSender<Event>) -> io::Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = hangup.recv() => break,
                _ = terminate.recv() => break,
                _ = interrupt.recv() => if !stop.editor_running.load(Ordering::Relaxed) { break },
            }
        }
        stop.signalled.store(true, Ordering::Relaxed);
        let _ = events.try_send(Event::Wake);
    });
    Ok(())
}

/// Ends the console on a panic in any thread. The terminal is restored before the message prints.
pub(super) fn watch_panics(stop: Arc<StopFlags>) {
    let previous_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        stop.panicked.store(true, Ordering::Relaxed);
        terminal::restore();
        previous_hook(panic);
    }));
}

/// Reads the keyboard on a thread of its own.
///
/// Crossterm never returns from reading a terminal that has hung up. So nothing waits for this
/// thread: the loop notices the hang-up by itself, and the process ends.
pub(super) struct Keyboard {
    reading_lock: Arc<Mutex<()>>,
}

impl Keyboard {
    pub(super) fn start(stop: Arc<StopFlags>, events: SyncSender<Event>) -> io::Result<Self> {
        let keyboard = Self { reading_lock: Arc::default() };
        let reading_lock = Arc::downgrade(&keyboard.reading_lock);
        let pause = Duration::from_millis(100);
        std::thread::Builder::new().name("keyboard".into()).spawn(move || {
            while let Some(reading_lock) = reading_lock.upgrade() {
                if stop.editor_running.load(Ordering::Relaxed) {
                    std::thread::sleep(pause / 10);
                    continue;
                }
                let reading = reading_lock.lock();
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

    /// Waits until the thread stops reading, which it does once `editor_running` is set.
    pub(super) fn pause(&self) -> MutexGuard<'_, ()> {
        self.reading_lock.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
