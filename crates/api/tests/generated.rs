//! The generated code is committed, so that building needs no protobuf compiler.
//! After changing a `.proto` file, run this test with `ASOF_REGENERATE=1`.

use std::error::Error;
use std::fs;
use std::path::Path;

use prost::Message;

const PROTOS: [&str; 2] = ["asof.proto", "peer.proto"];

#[test]
fn generated_code_is_current() -> Result<(), Box<dyn Error>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let fresh = tempfile::tempdir()?;
    let descriptors = protox::compile(PROTOS, [root.join("proto")])?;

    // Reflection shows the public service alone, with its own comments but not those of its imports.
    let mut public = descriptors.clone();
    public.file.retain(|file| file.name() != "peer.proto");
    for import in public.file.iter_mut().filter(|file| file.name() != "asof.proto") {
        import.source_code_info = None;
    }
    fs::write(fresh.path().join("asof.v1.binpb"), public.encode_to_vec())?;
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
