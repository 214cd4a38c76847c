//! The Debian package, built from this binary and unpacked into a folder.

use std::fs;
use std::process::{Command, Stdio};

use crate::common::{BINARY, Process, Ran, Signal, WAIT_LIMIT, asof, skip_without, words};

#[test]
fn the_package_has_its_parts_and_the_unit_starts_a_node() {
    if Command::new("dpkg-shlibdeps").arg("--version").output().is_err() {
        return skip_without("dpkg-dev");
    }
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().join("root");
    let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/build-deb"));
    build.arg(BINARY).arg(folder.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    build.env("DEBFULLNAME", "Test build").env("DEBEMAIL", "test@example.com");
    let package = Ran::of(&mut build, b"").exits(0).text();
    Ran::of(Command::new("dpkg-deb").args(["--raw-extract", package.trim()]).arg(&root), b"")
        .exits(0);

    let read = |path: &str| fs::read_to_string(root.join(path)).expect(path);
    assert!(read("DEBIAN/control").contains("libc6 (>= "));
    assert_eq!(read("DEBIAN/conffiles"), "/etc/asof/asof.toml\n");
    assert!(read("usr/share/bash-completion/completions/asof").contains("--if-absent"));
    assert!(root.join("usr/share/man/man1/asof-node.1.gz").exists());

    let unit = read("usr/lib/systemd/system/asof.service");
    assert!(!root.join("lib").exists());
    assert!(read("DEBIAN/md5sums").contains("  usr/lib/systemd/system/asof.service\n"));
    let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let line = words(line).into_iter().map(|word| match word.strip_prefix('/') {
        Some(path) => root.join(path),
        None => word.into(),
    });
    let line: Vec<_> = line.collect();
    let mut node = Command::new(&line[0]);
    node.args(&line[1..]).env_clear().stdout(Stdio::piped()).stderr(Stdio::null());
    node.env("ASOF_LISTEN", "127.0.0.1:0").env("ASOF_DATA_DIR", folder.path().join("data"));
    let mut node = Process(node.spawn().unwrap());
    let ready = node.lines().recv_timeout(WAIT_LIMIT).unwrap();
    let address = ready.strip_prefix("ready listen=").unwrap();
    Ran::of(asof().args(["put", "k", "v", "--timeout", "60s", "--endpoint", address]), b"")
        .exits(0);
    node.signal(Signal::TERM);
    assert!(node.wait().success());
}
