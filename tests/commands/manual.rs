//! The manual is true: its sessions run and print what they show, its other commands parse, and
//! its links lead somewhere.
//!
//! In a `console` block, `$ cat FILE` makes that file, a line that ends in `&` starts a node,
//! `kill %1` ends the first of those, `export` lasts for the page, and `…` stands for any text.
//! Every address that is shown is swapped for one of a node started here.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::common::{
    BINARY, Node, Process, Ran, WAIT_LIMIT, asof, eventually, skip_without, words,
};

const DEFAULT_ADDRESS: &str = "127.0.0.1:7420";
const UNAVAILABLE: i32 = 5;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The README and every page under docs/, with its text.
fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = [root().join("README.md")].into_iter().chain(docs);
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(move |block| block.strip_prefix(language).filter(|b| b.starts_with('\n')))
}

fn matches(shown: &str, printed: &str) -> bool {
    match shown.split_once('…') {
        None => shown == printed,
        Some((start, rest)) => printed.strip_prefix(start).is_some_and(|tail| {
            (0..=tail.len()).any(|skip| tail.get(skip..).is_some_and(|tail| matches(rest, tail)))
        }),
    }
}

/// A reader who types one page's sessions, in the folder of a node on the default address.
struct Reader {
    node: Node,
    /// The nodes in the order of their start, each with the addresses that the page shows for it.
    started: Vec<(Process, Vec<String>)>,
    /// The real address behind each that the page shows.
    addresses: Vec<(String, String)>,
    exported: Vec<(String, String)>,
}

impl Reader {
    fn new() -> Self {
        let node = Node::in_memory("");
        let addresses = vec![(DEFAULT_ADDRESS.into(), node.address.clone())];
        Self { node, started: Vec::new(), addresses, exported: Vec::new() }
    }

    /// The line with real addresses; for one that no node has yet, port 0.
    fn localize(&self, line: &str) -> String {
        const HOST: &str = "127.0.0.1:";
        let mut pieces = line.split(HOST);
        let start = pieces.next().unwrap().to_owned();
        pieces.fold(start, |line, piece| {
            let rest = piece.trim_start_matches(|c: char| c.is_ascii_digit());
            let shown = format!("{HOST}{}", piece.strip_suffix(rest).unwrap());
            let real = self.addresses.iter().find(|(known, _)| *known == shown);
            line + real.map_or("127.0.0.1:0", |(_, real)| real) + rest
        })
    }

    fn start_node(&mut self, line: &str, shown: &str) {
        let mut command = asof();
        command.args(&words(&self.localize(line))[1..]).current_dir(self.node.path(""));
        let log = fs::File::options().append(true).open(self.node.path("node.log")).unwrap();
        let mut process = Process(command.stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let ready = process.lines().recv_timeout(WAIT_LIMIT).expect(line);
        let listed = |ready: &str| -> Vec<String> {
            ready.split_whitespace().filter_map(|w| Some(w.split_once('=')?.1.into())).collect()
        };
        self.addresses.extend(listed(shown).into_iter().zip(listed(&ready)));
        assert_eq!(ready, self.localize(shown.trim_end()), "$ {line}");
        self.started.push((process, listed(shown)));
    }

    /// Signals the jobs that a `kill` names, and waits until they have ended.
    fn kill(&mut self, arguments: &str) {
        let arguments = arguments.split(';').next().unwrap();
        let signal = if arguments.starts_with("-9 ") { Signal::KILL } else { Signal::TERM };
        for job in arguments.split(' ').filter_map(|word| word.strip_prefix('%')) {
            let (process, shown) = &mut self.started[job.parse::<usize>().unwrap() - 1];
            process.signal(signal);
            process.wait();
            self.addresses.retain(|(known, _)| !shown.contains(known));
        }
    }

    /// What a line prints, unless its program is missing.
    fn run(&self, line: &str) -> Option<String> {
        let (program, arguments) = line.split_once(' ').unwrap();
        let has = |program: &&str| Command::new(program).arg("--version").output().is_ok();
        let (found, flags) = match program {
            "asof" => (Some("\"$0\""), ""),
            "redis-cli" => (["valkey-cli", "redis-cli"].into_iter().find(has), "--no-raw"),
            "curl" | "grpcurl" => (Some(program).filter(has), ""),
            _ => (Some(program), ""),
        };
        let script = format!("exec 2>&1; {} {flags} {}", found?, self.localize(arguments));
        let mut shell = Command::new("sh");
        shell.args(["-c", &script, BINARY]).current_dir(self.node.path(""));
        shell.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        shell.env("HOME", self.node.path(""));
        shell.env("ASOF_ENDPOINT", &self.node.address).env("ASOF_TIMEOUT", "60s");
        shell.envs(self.exported.iter().cloned());
        // On a busy machine a cluster can be without a leader for a while, and nothing is applied.
        let answered = || Some(Ran::of(&mut shell, b"")).filter(|ran| ran.code != UNAVAILABLE);
        Some(eventually(line, answered).text())
    }
}

#[test]
fn every_session_prints_what_it_shows() {
    let (mut commands, mut missing) = (0, BTreeSet::new());
    for (path, page) in pages().iter().filter(|(_, page)| page.contains("```console")) {
        let mut reader = Reader::new();
        for example in blocks(page, "console").flat_map(|block| block.split("\n$ ").skip(1)) {
            let (line, shown) = example.split_once('\n').unwrap_or((example, ""));
            let program = line.split(' ').next().unwrap();
            if let Some(file) = line.strip_prefix("cat ") {
                reader.node.write(file, shown);
            } else if let Some(variables) = line.strip_prefix("export ") {
                let variables = reader.localize(variables);
                let pairs = variables.split(' ').map(|pair| pair.split_once('=').unwrap());
                reader.exported.extend(pairs.map(|(name, value)| (name.into(), value.into())));
            } else if let Some(arguments) = line.strip_prefix("kill ") {
                reader.kill(arguments);
            } else if let Some(line) = line.strip_suffix(" &") {
                reader.start_node(line, shown);
            } else if let Some(printed) = reader.run(line) {
                // grpcurl spreads its JSON over more lines than a page has room for.
                let [shown, plain] = [shown, &printed].map(|text| match program {
                    "grpcurl" => text.split_whitespace().collect(),
                    _ => text.trim_end().to_owned(),
                });
                assert!(matches(&shown, &plain), "{}: $ {line}\n{printed}", path.display());
                commands += 1;
            } else {
                missing.insert(program.to_owned());
            }
        }
    }
    assert!(commands > 40, "found only {commands} commands");
    missing.iter().for_each(|program| skip_without(&format!("{program} for some examples")));
}

#[test]
fn every_command_that_cannot_run_here_parses() {
    let mut commands = 0;
    for (_, page) in pages() {
        let script = blocks(&page, "sh").collect::<String>().replace("\\\n", "");
        for line in script.lines().filter_map(|line| line.strip_prefix("asof ")) {
            // An unknown flag or a bad value before `--help` is still an error.
            let line = line.split(" > ").next().unwrap();
            Ran::of(asof().args(words(line)).arg("--help"), b"").exits(0);
            commands += 1;
        }
    }
    assert!(commands > 5, "found only {commands} commands");
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    let anchor = |heading: &str| {
        let letters = heading.trim_start_matches('#').trim().to_lowercase();
        letters.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "").replace(' ', "-")
    };
    let pages = pages();
    for (path, page) in &pages {
        let links = page.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let leads = fs::read_to_string(target).is_ok_and(|text| {
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                section.is_empty() || headings.any(|heading| anchor(heading) == section)
            });
            assert!(leads, "{}: {link}", path.display());
        }
    }
    for (path, _) in &pages[1..] {
        let link = format!("]({}) |", path.strip_prefix(root()).unwrap().display());
        assert!(pages[0].1.contains(&link), "the README's table lacks {}", path.display());
    }
}
