//! Tokens, roles, the cluster secret, TLS, and web pages.

use std::path::Path;

use asof_client::{CacheChange, Client, Error, Health, Op, Options};
use asof_core::Role;
use asof_server::{Config, Secret, Server, StartError, Tls, Token};
use prost::Message;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tonic::Code;

use crate::harness::{
    CACHE, cluster, config, framed, node, options, raw_call, request, send, value,
};

const ROLES: [(&str, Role); 3] =
    [("read", Role::Read), ("write", Role::Write), ("admin", Role::Admin)];
const SECRET: &str = "secret-of-the-cluster";

fn guarded() -> Config {
    let token = |(name, role)| Token {
        name: format!("{name}-holder"),
        role,
        secret: Secret::new(format!("{name}-token")),
        caches: Vec::new(),
    };
    Config {
        tokens: ROLES.map(token).to_vec(),
        cluster_secrets: vec![Secret::new(SECRET)],
        ..config()
    }
}

/// Each role's token, and then all that is no token.
fn callers() -> Vec<(Option<String>, Option<Role>)> {
    let known = ROLES.map(|(name, role)| (Some(format!("Bearer {name}-token")), Some(role)));
    let unknown = ["", "admin-toke", "admin-tokenadmin-token", SECRET]
        .map(|token| (Some(format!("Bearer {token}")), None));
    known.into_iter().chain(unknown).chain([(None, None)]).collect()
}

/// The role that a call takes, and a message that gets as far as the check.
fn rpc(name: &str) -> (Role, &'static [u8]) {
    const DELETE_AS_FIELD_2: &[u8] = b"\x12\x02\x22\x00";
    const REBALANCE: &[u8] = b"\x1a\x00";
    match name {
        "Get" | "History" | "Scan" | "Aggregate" | "Diff" | "Watch" | "Activity" | "Step"
        | "Resolve" | "ClosingTimes" | "Pin" | "Renew" | "Release" | "ListSnapshots" | "Verify"
        | "ListCaches" | "Status" | "Topology" | "Log" | "Authors" | "Blame" => (Role::Read, b""),
        // That is to open it. Each request in it takes its own role.
        "Exchange" => (Role::Read, b""),
        "Put" | "Delete" | "PrepareUndo" | "KeepUndo" => (Role::Write, b""),
        "ListStages" | "Unfolded" => (Role::Read, b""),
        "BeginStage" | "StageRows" | "NameStage" | "DropStage" => (Role::Write, b""),
        "Publish" => (Role::Write, b"\x10\x01"),
        "Erase" | "ConfirmErasure" => (Role::Admin, b""),
        "Write" | "Batch" => (Role::Write, DELETE_AS_FIELD_2),
        "CreateSnapshot" | "DropSnapshot" | "CreateCache" | "ChangeCache" | "DropCache"
        | "Audit" => (Role::Admin, b""),
        "HoldHistory" | "Backup" | "RecordBackup" | "BeginRestore" | "RestoreChunk"
        | "FinishRestore" => (Role::Admin, b""),
        "KeyTree" | "Top" | "ListClients" | "SlowLog" | "Decode" => (Role::Read, b""),
        "KillClient" => (Role::Admin, b""),
        "Reshape" => (Role::Admin, REBALANCE),
        _ => panic!("say here which role {name} takes"),
    }
}

/// The query and the body with which a route gets as far as the check, and gives an answer.
fn least_request(operation: &str) -> (&'static str, &'static str) {
    match operation {
        "batch" => ("", r#"{"ops":[{"op":"delete","key":"k"}]}"#),
        "erase" => ("", r#"{"keys":["gone"],"dry_run":true}"#),
        "diff" => ("from=now", ""),
        "watch" => ("until=0", ""),
        _ => ("", ""),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_call_and_route_takes_its_role() {
    let node = Server::start(guarded()).await.unwrap();
    let files = prost_types::FileDescriptorSet::decode(asof_api::v1::DESCRIPTORS).unwrap().file;
    let services = files.iter().flat_map(|file| &file.service);
    let methods: Vec<_> = services.flat_map(|s| s.method.iter().map(|m| (s.name(), m))).collect();
    let (_, description) =
        send(request(&node, "GET", "/openapi.json").bearer_auth("read-token")).await;
    let routes = description["paths"].as_object().unwrap();
    assert!(methods.len() > 20 && routes.len() > 10);

    for (token, role) in callers() {
        let headers = Vec::from_iter(token.as_deref().map(|token| ("authorization", token)));
        let code = async |path: &str, message| {
            raw_call(&node, path, &headers, framed(message), true).await.code()
        };
        for (service, method) in &methods {
            let (needed, message) = rpc(method.name());
            let code = code(&format!("/asof.v1.{service}/{}", method.name()), message).await;
            let seen = (code == Code::Unauthenticated, code == Code::PermissionDenied);
            assert_eq!(
                seen,
                (role.is_none(), role.is_some_and(|role| role < needed)),
                "{} with {token:?}: {code}",
                method.name()
            );
        }
        for version in ["v1", "v1alpha"] {
            let code = code(
                &format!("/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo"),
                b"",
            )
            .await;
            assert_eq!(code == Code::Unauthenticated, role.is_none());
        }
        assert_eq!(code("/grpc.health.v1.Health/Check", b"").await, Code::Ok);
        for call in ["Link", "Checkpoint"] {
            assert_eq!(
                code(&format!("/asof.peer.v1.Peer/{call}"), b"").await,
                Code::PermissionDenied
            );
        }

        for (route, operations) in routes {
            for (method, operation) in operations.as_object().unwrap() {
                let name = operation["operationId"].as_str().unwrap();
                let (query, body) = least_request(name);
                let cache = if name.ends_with("Cache") { "other" } else { CACHE };
                let path =
                    route.replace("{cache}", cache).replace("{number}", "0").replace("{id}", "0");
                let path = path.replace(['{', '}'], "");
                let mut call =
                    request(&node, &method.to_uppercase(), &format!("{path}?{query}")).body(body);
                if let Some(token) = &token {
                    call = call.header("authorization", token);
                }
                let needed = ROLES
                    .iter()
                    .find(|(name, _)| operation["x-role"] == *name)
                    .map(|(_, role)| *role);
                let expected: &[u16] = match role {
                    _ if role >= needed => &[200, 201, 404],
                    Some(_) => &[403],
                    None => &[401],
                };
                let (status, body) = send(call).await;
                assert!(
                    expected.contains(&status),
                    "{method} {path} with {token:?}: {status} {body}"
                );
                assert!(
                    !body.to_string().contains("-toke\"") && !body.to_string().contains(SECRET)
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_exchange_that_a_reader_opened_takes_no_write() {
    let node = Server::start(guarded()).await.unwrap();
    let token = Some("read-token".into());
    let reader = Client::new(Options { token, ..options(node.listen()) }).unwrap();
    assert_eq!(value(&reader, "k").await, None);
    assert!(matches!(reader.write(CACHE, Op::put("k", "v")).await, Err(Error::Denied(_))));
    assert_eq!(value(&reader, "k").await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_token_is_no_proof_of_membership() {
    for cluster_secrets in [vec![Secret::new(SECRET)], vec![]] {
        let node = Server::start(Config { cluster_secrets, ..guarded() }).await.unwrap();
        let proof = [("asof-cluster-secret", "admin-token")];
        for headers in [&proof[..], &[]] {
            let status =
                raw_call(&node, "/asof.peer.v1.Peer/Link", headers, framed(b""), true).await;
            assert_eq!(status.code(), Code::PermissionDenied);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_another_secret_cannot_join() {
    let node = Server::start(guarded()).await.unwrap();
    let (join, cluster_secrets) = (vec![node.listen().to_string()], vec![Secret::new("another")]);
    let error = Server::start(Config { join, cluster_secrets, ..guarded() }).await.err().unwrap();
    assert!(matches!(&error, StartError::Refused(why) if why.contains("secret")), "{error:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_web_page_cannot_reach_a_node() {
    let node =
        Server::start(Config { allow_host: vec!["Cache.test".into()], ..config() }).await.unwrap();
    let cases = [
        ("Origin", "https://page.test", 403),
        ("Origin", "null", 403),
        ("Sec-Fetch-Site", "cross-site", 403),
        ("Host", "page.test:7420", 403),
        ("Host", "localhost.page.test", 403),
        ("Host", "127.0.0.1.page.test", 403),
        ("Sec-Fetch-Site", "none", 200),
        ("Host", "LOCALHOST:7420", 200),
        ("Host", "[::1]:7420", 200),
        ("Host", "cache.test", 200),
    ];
    for (name, text, expected) in cases {
        let put = request(&node, "PUT", "/v1/caches/default/keys/k").header(name, text);
        assert_eq!(send(put).await.0, expected, "{name}: {text}");
    }
    for path in ["/asof.v1.Asof/Put", "/asof.peer.v1.Peer/Link"] {
        let status = raw_call(&node, path, &[("origin", "null")], framed(b""), true).await;
        assert_eq!(status.code(), Code::PermissionDenied);
    }
}

/// Writes a new authority, and a certificate for loopback that it signed, into `folder`.
fn certify(folder: &Path) -> Tls {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "test authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()])
        .unwrap()
        .signed_by(&key, &authority)
        .unwrap();
    let write = |name: &str, pem: String| {
        std::fs::write(folder.join(name), pem).unwrap();
        folder.join(name)
    };
    Tls {
        cert: write("node.pem", certificate.pem()),
        key: write("node.key", key.serialize_pem()),
        ca: Some(write("ca.pem", authority.pem())),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_with_tls_and_tokens_outlives_a_node_and_names_who_acted() {
    let (ours, theirs) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let tls = certify(ours.path());
    let secured =
        |options| Options { token: Some("admin-token".into()), ca_file: tls.ca.clone(), ..options };
    let mut nodes = cluster(|_| Config { tls: Some(tls.clone()), ..guarded() }, secured).await;
    let good = secured(options(nodes[0].listen()));
    let failure = async |options| Client::new(options).unwrap().status().await.unwrap_err();
    let plain = failure(Options { ca_file: None, ..good.clone() }).await;
    assert!(matches!(&plain, Error::Unavailable(why) if why.contains("TLS")), "{plain}");
    let stranger = failure(Options { ca_file: certify(theirs.path()).ca, ..good.clone() }).await;
    assert!(
        matches!(&stranger, Error::Unavailable(why) if why.contains("certificate")),
        "{stranger}"
    );
    assert!(matches!(failure(Options { token: None, ..good.clone() }).await, Error::Denied(_)));

    let client = Client::new(good).unwrap();
    client.write(CACHE, Op::put("k", "kept")).await.unwrap();
    client.create_cache("prices", CacheChange::default()).await.unwrap();
    assert_eq!(client.health(&nodes[1].listen().to_string()).await, Health::Ready);
    nodes.remove(0).abort().await;
    assert_eq!(value(&client, "k").await.unwrap(), "kept");
    let events = client.audit(100).await.unwrap();
    assert_eq!(
        events.iter().find(|event| event.action.contains("prices")).unwrap().actor,
        "admin-holder"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_certificate_is_replaced_without_a_restart() {
    let (old, new) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (old, new) = (certify(old.path()), certify(new.path()));
    let with = |tls: &Tls| Config { tls: Some(tls.clone()), ..config() };
    let node = Server::start(with(&old)).await.unwrap();
    let trusts = async |tls: &Tls| {
        let options = Options { ca_file: tls.ca.clone(), ..options(node.listen()) };
        Client::new(options).unwrap().status().await.is_ok()
    };
    node.reload(Ok(with(&Tls { key: new.key.clone(), ..old.clone() }))).unwrap_err();
    assert!(node.reload(Ok(config())).unwrap_err().contains("restart"));
    assert_eq!((trusts(&old).await, trusts(&new).await), (true, false));
    node.reload(Ok(with(&new))).unwrap();
    assert_eq!((trusts(&old).await, trusts(&new).await), (false, true));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_for_one_cache_has_no_route_to_another() {
    let mut config = guarded();
    config.tokens.iter_mut().for_each(|token| token.caches = vec!["own".into()]);
    let node = Server::start(config).await.unwrap();
    let call = |method: &str, path: &str| request(&node, method, path).bearer_auth("admin-token");
    let (_, description) = send(call("GET", "/openapi.json")).await;
    let routes = description["paths"].as_object().unwrap();
    let mut refused = 0;
    for (route, operations) in routes.iter().filter(|(route, _)| route.contains("{cache}")) {
        for (method, operation) in operations.as_object().unwrap() {
            let (query, body) = least_request(operation["operationId"].as_str().unwrap());
            let path = format!("{route}?{query}").replace("{cache}", CACHE).replace(['{', '}'], "");
            let (status, body) = send(call(&method.to_uppercase(), &path).body(body)).await;
            assert_eq!(status, 403, "{method} {path}: {body}");
            refused += 1;
        }
    }
    assert!(refused > 12, "{refused}");
}

#[tokio::test(flavor = "multi_thread")]
async fn settings_that_are_unsafe_or_cannot_work_are_refused() {
    let (node, folder) = (node().await, tempfile::tempdir().unwrap());
    let (tls, join) = (certify(folder.path()), vec![node.listen().to_string()]);
    let taken = node.listen().to_string();
    let anywhere = || "0.0.0.0:0".to_owned();
    let cases = [
        (Config { listen: anywhere(), ..config() }, "--insecure"),
        (Config { resp_listen: Some(anywhere()), ..config() }, "--insecure"),
        (Config { listen: anywhere(), ..guarded() }, "--plaintext"),
        (Config { resp_listen: Some(anywhere()), ..guarded() }, "--plaintext"),
        (Config { listen: anywhere(), insecure: true, ..guarded() }, "--plaintext"),
        (Config { listen: anywhere(), insecure: true, tokens: vec![], ..guarded() }, "--plaintext"),
        (Config { listen: anywhere(), plaintext: true, ..config() }, "--insecure"),
        (
            Config { listen: anywhere(), join: join.clone(), plaintext: true, ..guarded() },
            "--advertise",
        ),
        (Config { advertise: Some("0.0.0.0:7".into()), ..config() }, "--advertise"),
        (
            Config { listen: taken.clone(), resp_listen: Some(taken.clone()), ..config() },
            "a port each",
        ),
        (Config { join, cluster_secrets: vec![], ..guarded() }, "--cluster-secret-file"),
        (
            Config { cluster_secrets: vec![Secret::new("read-token")], ..guarded() },
            "also a client's token",
        ),
        (
            Config { tls: Some(Tls { key: tls.cert.clone(), ..tls.clone() }), ..config() },
            "no PEM private key",
        ),
        (
            Config { tls: Some(Tls { cert: tls.ca.clone().unwrap(), ..tls }), ..config() },
            "node.key",
        ),
        (Config { storage: None, ..config() }, "--in-memory"),
    ];
    for (config, words) in cases {
        let error = Server::start(config).await.err();
        assert!(
            matches!(&error, Some(StartError::Refused(why)) if why.contains(words)),
            "{words}: {error:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_tls_or_plaintext_a_node_with_tokens_serves_beyond_loopback() {
    let folder = tempfile::tempdir().unwrap();
    for tls in [Some(certify(folder.path())), None] {
        let (ca_file, plaintext) = (tls.as_ref().and_then(|tls| tls.ca.clone()), tls.is_none());
        let config = Config { listen: "0.0.0.0:0".into(), tls, plaintext, ..guarded() };
        let node = Server::start(config).await.unwrap();
        let loopback = options(([127, 0, 0, 1], node.listen().port()).into());
        let token = Some("read-token".into());
        let client = Client::new(Options { token, ca_file, ..loopback }).unwrap();
        assert_eq!(value(&client, "k").await, None);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_cannot_end_the_pin_of_another_but_an_admin_can() {
    use asof_api::v1::asof_client::AsofClient;
    use asof_api::v1::{LeaseRequest, PinRequest};

    fn of<T>(role: &str, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        let token = format!("Bearer {role}-token").parse().unwrap();
        request.metadata_mut().insert("authorization", token);
        request
    }
    let node = Server::start(guarded()).await.unwrap();
    let endpoint = tonic::transport::Endpoint::new(format!("http://{}", node.listen())).unwrap();
    let mut api = AsofClient::new(endpoint.connect().await.unwrap());
    let lease = LeaseRequest {
        id: api.pin(of("write", PinRequest::default())).await.unwrap().into_inner().id,
    };
    assert_eq!(api.release(of("read", lease)).await.unwrap_err().code(), Code::PermissionDenied);
    api.renew(of("write", lease)).await.unwrap();
    api.release(of("admin", lease)).await.unwrap();
    assert_eq!(api.renew(of("write", lease)).await.unwrap_err().code(), Code::NotFound);
}
