//! `EVAL` and `SCRIPT`.
//!
//! A script first runs on its connection's thread, with little time and memory. If it needs more, or keeps
//! meeting keys that it must wait for, it starts again on a thread of its own. So it never holds other
//! clients up.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use asof_core::Role;
use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::{coop, spawn_blocking};
use tokio_util::sync::CancellationToken;

use super::Shared;
use super::arguments::{Arguments, Keyword, Words};
use super::attempt::Attempt;
use super::execute::for_script;
use super::reply::{Answer, Failure, Reply, unknown_subcommand};
use super::scope::Scope;
use super::script::{Interpreter, Limits, Script, Stop};

const INLINE: Limits = Limits { time: Duration::from_millis(2), bytes: 4 << 20, killed: None };
const INLINE_STARTS: usize = 8;
/// A longer source takes too long to compile inline.
const INLINE_SOURCE_BYTES: usize = 128 << 10;
/// A thread's interpreter is replaced once it holds this much.
const KEPT_BYTES: usize = 16 << 20;
pub(super) const TIME_LIMIT: Duration = Duration::from_secs(5);
/// For scripts on threads of their own: the memory of each, and how many may run at once.
const THREADS: [(usize, usize); 2] = [(16 << 20, 16), (256 << 20, 1)];

thread_local! {
    static INTERPRETER: RefCell<Option<Interpreter>> = const { RefCell::new(None) };
}

/// The scripts that run on threads of their own.
pub(super) struct LongScripts {
    turns: [Arc<Semaphore>; 2],
    killed: Mutex<CancellationToken>,
}

impl LongScripts {
    pub(super) fn new() -> Self {
        Self {
            turns: THREADS.map(|(_, count)| Semaphore::new(count).into()),
            killed: Mutex::default(),
        }
    }
}

/// A script, and what it is called with.
pub(super) struct Eval {
    script: Script,
    keys: usize,
    /// The keys, and then the other arguments.
    words: Words,
    is_read_only: bool,
}

fn stopped(stop: Stop) -> Failure {
    match stop {
        Stop::Time => Failure::fixed(
            "ERR the script ran for over 5 seconds and was stopped; nothing was written",
        ),
        Stop::Memory => Failure::fixed(
            "ERR the script needed over 256 MiB and was stopped; nothing was written",
        ),
        Stop::Failed(failure) => failure,
    }
}

fn stopping<E>(_: E) -> Failure {
    Failure::fixed("TRYAGAIN the node is stopping")
}

impl Eval {
    pub(super) async fn read(
        scope: &Scope,
        mut arguments: Arguments<'_>,
        by_sha: bool,
        is_read_only: bool,
    ) -> Result<Self, Failure> {
        let name = arguments.word()?;
        let keys = usize::try_from(arguments.integer()?)
            .map_err(|_| Failure::fixed("ERR Number of keys can't be negative"))?;
        if keys > arguments.len() {
            return Err(Failure::fixed("ERR Number of keys can't be greater than number of args"));
        }
        let script = if by_sha {
            let sha = Bytes::from(name[..name.len().min(41)].to_ascii_lowercase());
            let source = scope.caller.scripts().find(&sha).await;
            Script { sha, source: source.ok_or(Failure::fixed("NOSCRIPT No matching script."))? }
        } else {
            let script = Script::new(name);
            if scope.caller.scripts().get(&script.sha).is_none() {
                Box::pin(load(scope, &script)).await?;
            }
            script
        };
        Ok(Self {
            is_read_only: is_read_only || script.body()?.1,
            script,
            keys,
            words: arguments.collect(),
        })
    }

    /// Without a `runtime` to wait on, a command that is not ready at once stops it.
    fn run(
        &self,
        interpreter: &mut Interpreter,
        (shared, attempt): (&Shared, &mut Attempt),
        limits: &Limits,
        runtime: Option<&Handle>,
    ) -> Result<Reply, Stop> {
        let (savepoint, messages) = (attempt.transaction.savepoint(), attempt.messages.len());
        let mut values = self.words.arguments();
        let keys = values.split_off(self.keys).unwrap_or(values.clone());
        let mut host = |words: Words| {
            let command = for_script(shared, attempt, &words, self.is_read_only);
            let answer = match runtime {
                Some(runtime) => runtime.block_on(command),
                None => coop::unconstrained(command).now_or_never().ok_or(Stop::Time)?,
            };
            attempt.broken.clone().map_or(Ok(answer.into()), |failure| Err(Stop::Failed(failure)))
        };
        interpreter.run(&self.script, (keys, values), limits, &mut host).inspect_err(|_| {
            attempt.transaction.rewind(savepoint);
            attempt.messages.truncate(messages);
            attempt.message_bytes = attempt.messages.iter().map(|it| it.payload.len()).sum();
        })
    }

    /// Returns `None`, with nothing written, if it needs a thread of its own. When it meets a key that
    /// it has not declared and must wait for, that is fetched, and it starts again.
    pub(super) async fn run_inline(
        &self,
        shared: &Shared,
        attempt: &mut Attempt,
    ) -> Option<Answer> {
        (self.script.source.len() <= INLINE_SOURCE_BYTES).then_some(())?;
        for _ in 0..INLINE_STARTS {
            match with_interpreter(|it| self.run(it, (shared, attempt), &INLINE, None)) {
                Ok(reply) => return Some(Ok(reply)),
                Err(Stop::Failed(failure)) => return Some(Err(failure)),
                Err(Stop::Memory) => break,
                Err(Stop::Time) => {}
            }
            let missed = Some(attempt.transaction.take_missed()).filter(|keys| !keys.is_empty())?;
            if let Err(failure) = Box::pin(attempt.fetch(missed)).await {
                return Some(Err(failure));
            }
        }
        None
    }

    pub(super) async fn run_on_thread(
        self,
        shared: &Arc<Shared>,
        mut attempt: Attempt,
    ) -> Result<(Attempt, Answer), Failure> {
        let (eval, mut result) = (Arc::new(self), Err(Stop::Memory));
        for ((bytes, _), turns) in THREADS.into_iter().zip(&shared.long_scripts.turns) {
            if matches!(result, Err(Stop::Memory)) {
                let turn = turns.clone().acquire_owned().await.map_err(stopping)?;
                let limits = Limits {
                    time: TIME_LIMIT,
                    bytes,
                    killed: Some(shared.long_scripts.killed.lock().clone()),
                };
                let (eval, shared, runtime) = (eval.clone(), shared.clone(), Handle::current());
                let run = spawn_blocking(move || {
                    let run = |mut it| {
                        eval.run(&mut it, (&shared, &mut attempt), &limits, Some(&runtime))
                    };
                    (Interpreter::new().and_then(run), attempt, turn)
                });
                (result, attempt, _) = run.await.map_err(stopping)?;
            }
        }
        Ok((attempt, result.map_err(stopped)))
    }
}

fn with_interpreter<T>(work: impl FnOnce(&mut Interpreter) -> Result<T, Stop>) -> Result<T, Stop> {
    let mut interpreter = INTERPRETER.take().map_or_else(Interpreter::new, Ok)?;
    let result = work(&mut interpreter);
    INTERPRETER.set(Some(interpreter).filter(|it| it.bytes() < KEPT_BYTES));
    result
}

/// Makes a script known to every node, if it compiles.
async fn load(scope: &Scope, script: &Script) -> Result<(), Failure> {
    let Script { sha, source } = script;
    let limits = Limits { time: TIME_LIMIT, bytes: THREADS[1].0, killed: None };
    let compiled = if source.len() <= INLINE_SOURCE_BYTES {
        with_interpreter(|interpreter| interpreter.compile(script, &limits).map(drop))
    } else {
        let script = Script { sha: sha.clone(), source: source.clone() };
        spawn_blocking(move || Interpreter::new()?.compile(&script, &limits).map(drop))
            .await
            .map_err(stopping)?
    };
    compiled.map_err(stopped)?;
    scope.caller.scripts().add(sha.clone(), source.clone()).await;
    Ok(())
}

/// `SCRIPT`
pub(super) async fn script(shared: &Shared, scope: &Scope, mut arguments: Arguments<'_>) -> Answer {
    let (word, scripts) = (arguments.word()?, scope.caller.scripts());
    match (Keyword::new(word).as_str(), arguments.len()) {
        ("LOAD", 1) => {
            let script = Script::new(arguments.word()?);
            load(scope, &script).await.map(|()| Reply::Bulk(script.sha))
        }
        ("EXISTS", 1..) => {
            let mut known = Vec::new();
            for sha in arguments {
                let is_known =
                    sha.len() == 40 && scripts.find(&sha.to_ascii_lowercase()).await.is_some();
                known.push(Reply::Integer(is_known.into()));
            }
            Ok(Reply::Array(known))
        }
        ("FLUSH", count)
            if count == 0 || count == 1 && arguments.either("SYNC", "ASYNC").is_ok() =>
        {
            scope.caller.require(Role::Write, "script flush")?;
            scripts.flush().await;
            Ok(Reply::OK)
        }
        ("FLUSH", _) => Err(Failure::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option")),
        ("KILL", 0) => {
            scope.caller.require_cluster_admin("script kill")?;
            let LongScripts { turns, killed } = &shared.long_scripts;
            if turns
                .iter()
                .zip(THREADS)
                .all(|(turns, (_, count))| turns.available_permits() == count)
            {
                return Err(Failure::fixed("NOTBUSY No scripts in execution right now."));
            }
            std::mem::take(&mut *killed.lock()).cancel();
            Ok(Reply::OK)
        }
        (known @ ("LOAD" | "EXISTS" | "KILL"), _) => {
            Err(Failure::arity(&format!("script|{}", known.to_lowercase())))
        }
        _ => Err(unknown_subcommand("SCRIPT", word, "EXISTS, FLUSH, KILL and LOAD")),
    }
}
