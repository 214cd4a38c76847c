//! The `curl` and `grpcurl` examples in the documents, run as they are written.

use std::io::Write;
use std::path::Path;

use asof_server::Config;
use tokio::process::Command;

use crate::harness::node;

/// Each `$ command` of `tool` in a `console` block, with the output shown below it.
fn examples(document: &str, tool: &str) -> Vec<(String, String)> {
    let blocks = document.split("```console").skip(1).filter_map(|block| block.split("```").next());
    let entries = blocks.flat_map(|block| block.split("\n$ ").skip(1));
    let example = |entry: &str| {
        let entry = entry.replace("\\\n", "") + "\n";
        entry.split_once('\n').map(|(command, shown)| (command.to_owned(), shown.to_owned()))
    };
    entries.filter(|entry| entry.starts_with(&format!("{tool} "))).filter_map(example).collect()
}

/// Whether `output` is what is `shown`, where `…` stands for anything and spaces do not count.
fn matches(output: &str, shown: &str) -> bool {
    let [output, shown] = [output, shown].map(|text| text.split_whitespace().collect::<String>());
    let mut pieces = shown.split('…');
    let rest = output.strip_prefix(pieces.next().unwrap_or(""));
    let Some(last) = pieces.next_back() else { return rest == Some("") };
    let rest =
        rest.and_then(|rest| pieces.try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1)));
    rest.is_some_and(|rest| rest.ends_with(last))
}

async fn run_examples(tool: &str) {
    if Command::new(tool).arg("--version").output().await.is_err() {
        assert!(std::env::var_os("ASOF_REQUIRE_TOOLS").is_none(), "{tool} is not installed");
        // Unlike `eprintln!`, this is shown even though the test passes.
        let notice = format!("NOT RUN: the examples that need {tool}\n");
        return std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    let mut count = 0;
    for page in ["docs/protocols.md", "README.md"] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(page);
        let node = node().await;
        for (command, shown) in examples(&std::fs::read_to_string(path).unwrap(), tool) {
            assert!(
                command.contains(Config::DEFAULT_LISTEN),
                "an example is for the default address: {command}"
            );
            let local = command.replace(Config::DEFAULT_LISTEN, &node.listen().to_string());
            let run = Command::new("sh")
                .args(["-c", &format!("exec 2>&1; {local}")])
                .env("no_proxy", "*")
                .output()
                .await;
            let output = String::from_utf8(run.unwrap().stdout).unwrap();
            assert!(matches(&output, &shown), "{page}: $ {command}\n{output}\ninstead of\n{shown}");
            count += 1;
        }
    }
    assert!(count >= 5, "found only {count} examples");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_curl_examples_work() {
    run_examples("curl").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_grpcurl_examples_work() {
    run_examples("grpcurl").await;
}
