//! Backups to a real S3 server: SeaweedFS, started here.

use std::fs::{self, File};
use std::net::TcpListener;
use std::process::Command;

use tempfile::TempDir;

use crate::common::{Node, Process, Ran, skip_without, wait_until, words};

/// SeaweedFS cannot take port 0. No other test uses this address, so a port that is free stays so.
const HOST: &str = "127.0.0.3";
const SERVICES: [&str; 4] = ["s3", "master", "volume", "filer"];
const CREDENTIALS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "tester"), ("AWS_SECRET_ACCESS_KEY", "open-sesame")];

struct Server {
    ports: [u16; 8],
    _process: Process,
    _folder: TempDir,
}

impl Server {
    /// With one bucket, `backups`.
    fn start() -> Option<Self> {
        let ports = [(); 8]
            .map(|()| TcpListener::bind((HOST, 0)).unwrap())
            .map(|it| it.local_addr().unwrap().port());
        let (folder, mut weed) = (TempDir::new().unwrap(), Command::new("weed"));
        weed.args(words(&format!(
            "server -dir=. -ip={HOST} -ip.bind={HOST} -master.peers=none -master.telemetry=false \
             -master.volumeSizeLimitMB=16 -volume.max=32 -s3 -s3.port.iceberg=0"
        )));
        for (service, ports) in SERVICES.iter().zip(ports.chunks(2)) {
            weed.args([
                format!("-{service}.port={}", ports[0]),
                format!("-{service}.port.grpc={}", ports[1]),
            ]);
        }
        let log = File::create(folder.path().join("log")).unwrap();
        weed.envs(CREDENTIALS).current_dir(&folder).stdout(log.try_clone().unwrap()).stderr(log);
        let server = Self { ports, _process: Process(weed.spawn().ok()?), _folder: folder };
        let user = CREDENTIALS.map(|(_, value)| value).join(":");
        let line = format!(
            "-fs --noproxy * -X PUT --aws-sigv4 aws:amz:us-east-1:s3 --user {user} {}/backups",
            server.url()
        );
        wait_until("the bucket is made", || {
            Ran::of(Command::new("curl").args(words(&line)), b"").code == 0
        });
        Some(server)
    }

    fn url(&self) -> String {
        format!("http://{HOST}:{}", self.ports[0])
    }

    fn command(&self, node: &Node, line: &str) -> Command {
        let mut command = node.command(words(line));
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"AWS_"))
        {
            command.env_remove(name);
        }
        command
            .envs(CREDENTIALS)
            .env("AWS_ENDPOINT", self.url())
            .env("AWS_ALLOW_HTTP", "true")
            .env("NO_PROXY", HOST);
        command
    }
}

/// It puts sockets in `/tmp`, whatever its folder is.
impl Drop for Server {
    fn drop(&mut self) {
        for (service, ports) in SERVICES.iter().zip(self.ports.chunks(2)) {
            _ = fs::remove_file(format!("/tmp/seaweedfs-{service}-{}.sock", ports[0]));
            _ = fs::remove_file(format!("/tmp/seaweedfs-{service}-grpc-{}.sock", ports[1]));
        }
    }
}

#[test]
fn a_series_goes_to_a_bucket_is_pruned_there_and_comes_back() {
    let Some(server) = Server::start() else { return skip_without("weed, from SeaweedFS") };
    let (old, new) = (Node::in_memory(""), Node::in_memory(""));
    let run = |node: &Node, line: &str| {
        Ran::of(&mut server.command(node, &format!("--json backup {line}")), b"")
    };
    old.fill("default", 1000);
    for (price, keep) in (1..=5).zip(["1h", "1ms", "1ms", "1ms", "1ms"]) {
        old.json(&format!("put price {price}"));
        run(&old, &format!("create s3://backups/shop/cache --keep {keep}")).exits(0);
    }
    assert_eq!(run(&old, "verify s3://backups/shop/cache").exits(0).object()["backups"], 3);
    assert_eq!(run(&new, "restore s3://backups/shop/cache/").exits(0).object()["keys"], 1001);
    assert_eq!(new.objects("history price"), old.objects("history price"));

    run(&new, "create s3://backups/shop/cache").exits(2).says("another cluster");
    run(&old, "list s3://backups/shop").exits(2).says("holds no backup");
    let mut wrong = server.command(&old, "backup list s3://backups/shop/cache");
    let refused = Ran::of(wrong.env("AWS_SECRET_ACCESS_KEY", "guess"), b"").says("403");
    assert!(refused.code != 0 && !refused.stderr.contains("guess"), "{}", refused.stderr);
}
