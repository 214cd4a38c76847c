//! Completions and man pages, made from the grammar.

use std::path::Path;

use asof_commands::{Failure, Result};
use clap_complete::Shell;

use crate::args::Cli;
use crate::terminal::write_stdout;

pub(crate) fn completions(shell: Shell) -> Result<()> {
    // The generator panics on a closed pipe, so it does not get to see one.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::grammar(), "asof", &mut script);
    write_stdout(&script)
}

pub(crate) fn man(folder: Option<&Path>) -> Result<()> {
    let Some(folder) = folder else {
        let mut page = Vec::new();
        let rendered = clap_mangen::Man::new(Cli::grammar()).render(&mut page);
        rendered.map_err(|error| Failure::io("make the man page", &error))?;
        return write_stdout(&page);
    };
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Cli::grammar(), folder))
        .map_err(|error| Failure::io(format_args!("write to {}", folder.display()), &error))
}
