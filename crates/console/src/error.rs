//! The error that the console returns to its caller.

/// Why the console could not run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The `[console]` table is wrong.
    #[error("in the [console] settings: {0}")]
    Settings(String),
    /// Standard input or output is not a terminal.
    #[error(
        "the console needs a terminal; `asof node` runs without one, and `asof --help` lists the commands"
    )]
    NoTerminal,
    /// The terminal could not be set up.
    #[error("the terminal failed: {0}")]
    Terminal(#[from] std::io::Error),
    /// A thread panicked. Its message is already on stderr.
    #[error("the console stopped because of the fault above, which is a bug in asof")]
    Panicked,
}
