//! Saved clusters.

use serde_json::json;

use crate::common::{Node, Ran, asof, words};
use crate::pick;

/// Runs a line in a node's folder, with the contexts that are kept there.
fn run(home: &Node, variables: &[(&str, &str)], line: &str) -> Ran {
    let mut command = asof();
    command.env("XDG_CONFIG_HOME", home.path("")).envs(variables.iter().copied());
    Ran::of(command.current_dir(home.path("")).args(words(line)), b"")
}

#[test]
fn a_context_names_a_cluster_and_its_token_stays_with_it() {
    let staging = Node::in_memory("");
    let mut prod = Node::stopped("--in-memory --tokens tokens");
    prod.write("tokens", "ana admin the-secret\n");
    prod.write("token", "the-secret");
    prod.start();
    prod.text("put where prod --token-file token");
    staging.text("put where staging");
    let plain = |line: &str| run(&prod, &[], line);
    let flags = "--token-file token --color red --read-only";
    plain(&format!("context add prod --endpoint {} {flags}", prod.address)).exits(0);
    plain(&format!("context add staging --endpoint {}", staging.address)).exits(0);
    plain("context use prod").exits(0);
    let saved = std::fs::read_to_string(prod.path("asof/contexts.toml")).unwrap();
    assert!(!saved.contains("the-secret"));
    let listed = plain("context list --json").objects();
    assert_eq!(
        pick(&listed[0], "name current color read_only"),
        json!(["prod", true, "red", true])
    );

    assert_eq!(plain("get where").text(), "prod");
    plain("put where else").exits(7).says("read-only");
    assert_eq!(plain("get where --context staging").text(), "staging");
    assert_eq!(run(&prod, &[("ASOF_CONTEXT", "staging")], "get where").text(), "staging");
    assert_eq!(run(&prod, &[("ASOF_ENDPOINT", &staging.address)], "get where").text(), "staging");
    // The address alone brings neither the context's token nor its other settings.
    plain(&format!("get where --endpoint {}", prod.address)).exits(7).says("needs a token");

    plain("context drop prod").exits(0);
    plain("get where --context prod").exits(2).says("no context \"prod\"");
}

#[test]
fn a_bad_context_is_refused_and_the_file_is_kept() {
    let node = Node::in_memory("");
    let plain = |line: &str| run(&node, &[], line);
    plain("context add a").exits(2).says("--endpoint");
    plain("context add a --endpoint h:1 --color blurple").exits(2).says("blurple");
    plain("context add a --endpoint h:1 --token-file missing").exits(2).says("--token-file");
    plain("context add a --endpoint h:1").exits(0);
    plain("context add a --endpoint h:2").exits(2).says("already");
    plain("get k --context a --endpoint h:1").exits(2).says("both");
    let misspelt = "[contexts.a]\nendpoints = ['h:1']\nreadonly = true\n";
    node.write("asof/contexts.toml", misspelt);
    plain("context add b --endpoint h:1").exits(2).says("readonly");
    assert_eq!(std::fs::read_to_string(node.path("asof/contexts.toml")).unwrap(), misspelt);
}
