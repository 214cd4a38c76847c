//! The generated code is committed, so that building needs no protobuf compiler.
//! After changing a `.proto` file, run this test with `ASOF_REGENERATE=1`.

use std::error::Error;
use std::fs;
use std::path::Path;

const PROTOS: [&str; 1] = ["peer.proto"];

#[test]
fn generated_code_is_current() -> Result<(), Box<dyn Error>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let fresh = tempfile::tempdir()?;
    let descriptors = protox::compile(PROTOS, [root.join("proto")])?;
    tonic_prost_build::configure().bytes(".").out_dir(fresh.path()).compile_fds(descriptors)?;

    for file in fs::read_dir(fresh.path())? {
        let file = file?;
        let committed = root.join("src/generated").join(file.file_name());
        if std::env::var_os("ASOF_REGENERATE").is_some() {
            fs::copy(file.path(), &committed)?;
        }
        assert!(fs::read(file.path())? == fs::read(&committed)?, "{committed:?} is out of date");
    }
    Ok(())
}
