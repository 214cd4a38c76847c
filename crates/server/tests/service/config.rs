//! Flags, variables and files.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use asof_client::Keep;
use asof_server::{Config, NodeArgs, Storage};
use clap::{CommandFactory, Parser};

const EXAMPLE: &str = include_str!("../../../../config.example.toml");

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    node: NodeArgs,
}

/// Loads `asof.toml` with this text from `folder`, under these flags.
fn load_in(folder: &Path, text: &str, flags: &[&str]) -> Result<Config, String> {
    let file = folder.join("asof.toml");
    std::fs::write(&file, text).unwrap();
    let line = Line::parse_from([&["asof", "--config", file.to_str().unwrap()], flags].concat());
    Config::load(&line.node).map_err(|error| error.to_string())
}

fn load(text: &str, flags: &[&str]) -> Result<Config, String> {
    load_in(tempfile::tempdir().unwrap().path(), text, flags)
}

#[test]
fn the_example_and_the_manual_have_every_setting_and_its_default() {
    let example = Config { console: serde_json::Value::Null, ..load(EXAMPLE, &[]).unwrap() };
    assert_eq!(format!("{example:?}"), format!("{:?}", Config::default()));

    let manual = include_str!("../../../../docs/configuration.md");
    for flag in Line::command()
        .get_arguments()
        .filter(|flag| !flag.is_hide_set() && flag.get_id() != "config")
    {
        let key = flag.get_id().as_str();
        let line = EXAMPLE
            .lines()
            .map(|line| line.trim_start_matches('#'))
            .find(|line| line.starts_with(&format!("{key} = ")));
        let refusal =
            load(line.unwrap_or_else(|| panic!("{key} is not in the example")), &[]).err();
        assert!(refusal.as_ref().is_none_or(|why| !why.contains("line 1")), "{refusal:?}");
        assert!(
            manual.contains(&format!("`--{}", flag.get_long().unwrap())),
            "{key} is not in the manual"
        );
        assert!(flag.get_env().is_none_or(|name| *name == *format!("ASOF_{}", key.to_uppercase())));
    }
}

#[test]
fn the_files_of_the_manual_and_the_package_load() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("tokens"), "ana admin hunter2").unwrap();
    std::fs::write(folder.path().join("cluster-secret"), "swordfish").unwrap();
    let manual = include_str!("../../../../docs/configuration.md");
    let shown = manual.split("```").find_map(|block| block.strip_prefix("toml")).unwrap();
    // With the settings that it only suggests.
    let packaged = include_str!("../../../../packaging/asof.toml").replace("\n# ", "\n## ");
    for text in [shown, &packaged.replace("\n#", "\n")] {
        let config = load_in(folder.path(), text, &[]).unwrap();
        assert_eq!(config.storage, Some(Storage::Folder("/var/lib/asof".into())));
        assert_eq!((config.tokens.len(), config.join.len()), (1, 1));
        assert!(config.tls.is_some(), "beyond loopback it would refuse to start");
    }
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    // Variables are shared by all tests of a process, so this one runs itself again with its own.
    if std::env::var_os("ASOF_TICK").is_none() {
        let mut again = Command::new(std::env::current_exe().unwrap());
        again.args(["--exact", "config::a_flag_beats_the_environment_which_beats_the_file"]);
        again.envs([
            ("ASOF_TICK", "2s"),
            ("ASOF_LEASE", "2s"),
            ("ASOF_DATA_DIR", "there"),
            ("ASOF_INSECURE", "0"),
            ("ASOF_PLAINTEXT", "no"),
        ]);
        let report = String::from_utf8(again.output().unwrap().stdout).unwrap();
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let file = "tick = '3s'\nlease = '3s'\nstall_timeout = '3s'\nin_memory = true\ninsecure = true";
    let config = load(file, &["--tick", "1s"]).unwrap();
    assert_eq!(
        [config.tick, config.lease, config.stall_timeout],
        [1, 2, 3].map(Duration::from_secs)
    );
    assert_eq!((config.storage, config.insecure), (Some(Storage::Folder("there".into())), false));
    let config = load(file, &["--in-memory", "--insecure"]).unwrap();
    assert_eq!((config.storage, config.insecure), (Some(Storage::Memory), true));
    assert!(!load("plaintext = true", &[]).unwrap().plaintext);
    assert!(load("plaintext = false", &["--plaintext"]).unwrap().plaintext);
}

#[test]
fn a_file_is_read_as_people_save_it() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("tokens"), "\u{feff}# team\r\n\r\nana\tAdmin  hunter2\r\n")
        .unwrap();
    std::fs::write(folder.path().join("secret"), "swordfish\r\n").unwrap();
    let text = "\u{feff}data_dir = 'data'\r\nhistory = 0\r\nmax_memory = '2 GiB'\r\njoin = ['a:1', 'http://b:2/']\r\n\
                allow_host = ['c:7420', ' d. ']\r\ntokens = 'tokens'\r\ncluster_secret_file = 'secret'\r\n[console]\r\nany = { thing = 1 }\r\n";
    let config = load_in(folder.path(), text, &[]).unwrap();
    assert_eq!(config.storage, Some(Storage::Folder(folder.path().join("data"))));
    assert_eq!((config.history, config.max_memory), (Keep::For(Duration::ZERO), Some(2 << 30)));
    assert_eq!([config.join.clone(), config.allow_host.clone()], [["a:1", "b:2"], ["c", "d"]]);
    assert_eq!(config.console, serde_json::json!({ "any": { "thing": 1 } }));
    assert_eq!(config.tokens[0].secret.expose(), "hunter2");
    assert_eq!(config.cluster_secrets[0].expose(), "swordfish");
    let shown = format!("{config:?}");
    assert!(shown.contains("ana") && !shown.contains("hunter2") && !shown.contains("swordfish"));
}

#[test]
fn a_fault_in_the_file_is_named_with_its_line() {
    let cases = [
        (
            "\n# note\nmax_memroy = '1GiB'",
            "line 3: unknown key \"max_memroy\"; the nearest known key is \"max_memory\"",
        ),
        ("data-dir = 'x'", "the nearest known key is \"data_dir\""),
        (
            "tick = '1s'\n[consloe]",
            "line 2: unknown key \"consloe\"; the nearest known key is \"console\"",
        ),
        ("[console]\ntick = '1s'", "line 1: tick is a setting of the node"),
        ("tick = 5", "line 1: bad value for tick: a span is a number with a unit"),
        ("tick = '0s'", "at least 1ms"),
        ("shards = 257", "bad value for shards"),
        ("listen = 7420", "HOST:PORT"),
        ("allow_host = ['*.example.com']", "a host's whole name"),
        ("\nname = 'two words'", "line 2: bad value for name: a node's name is made of"),
        ("\ntick\u{a0}= '1s'", "no-break spaces"),
        ("tick = “1s”", "curly quotes"),
        ("```toml\ntick = '1s'\n```", "remove the ``` lines"),
        ("insecure = 'no'", "insecure takes true or false"),
        ("data_dir = 'x'\nin_memory = true", "line 2: data_dir and in_memory"),
        ("name = 'a'\nname = ", "line 2"),
        ("tls_cert = 'x'", "--tls-key"),
    ];
    for (text, words) in cases {
        let refusal = load(text, &[]).unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
    }
}

#[test]
fn a_fault_among_the_tokens_is_named_without_showing_one() {
    let folder = tempfile::tempdir().unwrap();
    let cases = [
        ("hunter2", "line 1: a line is NAME ROLE TOKEN"),
        ("ana hunter2 admin", "line 1: the second word is the role"),
        ("ana read hunter2\nbo admin hunter2", "line 2: an earlier line has the same token"),
        ("# hunter2", "has no tokens"),
    ];
    for (text, words) in cases {
        std::fs::write(folder.path().join("tokens"), text).unwrap();
        let refusal = load_in(folder.path(), "tokens = 'tokens'", &[]).unwrap_err();
        assert!(refusal.contains(words) && !refusal.contains("hunter2"), "{refusal}");
    }
}

#[test]
fn a_file_in_another_encoding_is_refused_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let cases: [(&[u8], _); 5] = [
        (b"# team\r\nren\xe9 read hunter2", "line 2 has a character that is not UTF-8"),
        (b"\xef\xbb\xbf\r\rren\xe9 read hunter2", "line 3 has a character that is not UTF-8"),
        // Half of a surrogate pair.
        (b"\xff\xfe\0\xd8a\0", "line 1 has a character"),
        (b"\0a\0 \0r\0e\0a\0d\0 \0t", "UTF-16 without a byte-order mark"),
        // UTF-32.
        (b"\xff\xfe\0\0a\0\0\0", "save it as UTF-8"),
    ];
    for (bytes, words) in cases {
        std::fs::write(folder.path().join("tokens"), bytes).unwrap();
        let refusal = load_in(folder.path(), "tokens = 'tokens'", &[]).unwrap_err();
        assert!(refusal.contains(words) && !refusal.contains("hunter2"), "{refusal}");
    }
}
