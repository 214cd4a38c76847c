//! The dashboard and the alert rules in `assets`, against a node's real metrics.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use crate::common::{Node, Ran, skip_without};

const DASHBOARD: &str = include_str!("../../assets/grafana-dashboard.json");
const ALERTS: &str = include_str!("../../assets/prometheus-alerts.yml");

#[test]
fn every_metric_in_the_dashboard_and_the_alerts_exists() {
    let node = Node::durable("");
    node.text("put k v");
    node.run("put k v --if-absent").exits(3);
    node.run("get k --cache missing").exits(1);
    node.text("backup create place");
    let (mut socket, mut metrics) = (TcpStream::connect(&node.address).unwrap(), String::new());
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    socket.read_to_string(&mut metrics).unwrap();
    let served = Vec::from_iter(metrics.lines().filter_map(|line| line.split([' ', '{']).next()));
    for file in [DASHBOARD, ALERTS] {
        let words = file.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        let named = Vec::from_iter(words.filter(|word| word.starts_with("asof_")));
        assert!(named.len() >= 10);
        for name in named {
            assert!(served.contains(&name), "there is no metric {name}");
        }
    }
}

#[test]
fn prometheus_accepts_the_alerts_and_the_queries_of_the_dashboard() {
    if Command::new("promtool").arg("--version").output().is_err() {
        return skip_without("promtool");
    }
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules = Vec::from_iter(queries.enumerate().map(|(number, query)| {
        let query = query["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        json!({"record": format!("query_{number}"), "expr": query})
    }));
    let rules = json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string();
    for file in [&rules, ALERTS] {
        Ran::of(Command::new("promtool").args(["check", "rules", "/dev/stdin"]), file.as_bytes())
            .exits(0);
    }
}
