//! The examples of the manual run, and print what they show.
//!
//! In a `console` block, `$ cat FILE` makes that file, and `…` stands for any text.

use crate::common::Node;

fn matches(shown: &str, printed: &str) -> bool {
    match shown.split_once('…') {
        None => shown == printed,
        Some((start, rest)) => printed.strip_prefix(start).is_some_and(|tail| {
            (0..=tail.len()).any(|skip| tail.get(skip..).is_some_and(|tail| matches(rest, tail)))
        }),
    }
}

fn follow(page: &str) {
    let (node, mut commands) = (Node::in_memory(""), 0);
    for block in page.split("```console").skip(1) {
        for example in block.split("```").next().unwrap().split("\n$ ").skip(1) {
            let (line, shown) = example.split_once('\n').unwrap_or((example, ""));
            if let Some(file) = line.strip_prefix("cat ") {
                node.write(file, shown);
                continue;
            }
            let ran = node.run(line.strip_prefix("asof ").unwrap());
            let printed = ran.text() + &ran.stderr;
            assert!(matches(shown.trim_end(), printed.trim_end()), "$ {line}\n{printed}");
            commands += 1;
        }
    }
    assert!(commands > 3);
}

#[test]
fn commands() {
    follow(include_str!("../../docs/commands.md"));
}

#[test]
fn files() {
    follow(include_str!("../../docs/files.md"));
}

#[test]
fn undo() {
    follow(include_str!("../../docs/undo.md"));
}
